"""A candidate's twin: its own scores, served with production's exploration.

A candidate that explores less than production gains by that alone. Its twin's lift is the part that
is due to its ranking.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..policies.recommenders import Factors, Ranked
from .items import Items
from .log import LogTable
from .scores import Scores
from .serving import PolicyTable, served


def twin_of(
    candidate: PolicyTable, production: PolicyTable, items: Items, log: LogTable
) -> PolicyTable | None:
    """None if it explores as production does, or if it is not known how either does."""
    (scores, rule), (of_production, wanted) = candidate.stated[0], production.stated[0]
    is_ranker = of_production.lists is not None
    if scores.is_uniform or of_production.is_uniform or not (is_ranker or wanted.epsilon):
        return None
    twin = replace(rule, epsilon=wanted.epsilon, explore_slots=wanted.explore_slots, fallback=None)
    if is_ranker and _can_draw(scores, wanted, production.policy.n_slots):
        twin = replace(twin, top_k=wanted.top_k, temperature=wanted.temperature)
    if _exploration(twin) == _exploration(rule):
        return None
    stated = [(scores, replace(twin, distinct=wanted.distinct)), *candidate.stated[1:]]
    try:
        return served(stated, candidate.policy.filters, candidate.history, items, log)
    except ValueError:  # Its table is by slot, say, and production's rule needs one list.
        return None


def _exploration(rule: Ranked | Factors) -> tuple:
    top_k = None if rule.top_k == 1 and not rule.temperature else rule.top_k
    return rule.epsilon, rule.explore_slots, top_k, rule.temperature


def _can_draw(scores: Scores, rule: Ranked | Factors, n_slots: int) -> bool:
    """Whether it has the ranks and the scores that the rule's `top_k` and `temperature` need."""
    if scores.lists is None or scores.towers is not None:
        return scores.towers is not None
    is_long = np.diff(scores.lists.starts).min() >= max(rule.top_k or 1, n_slots)
    return bool(is_long and (rule.temperature is None or scores.lists.scores is not None))
