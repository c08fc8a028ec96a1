"""A candidate's twin: its own scores, served with production's exploration.

A candidate that explores less than production gains by that alone. Its twin's lift is the part that
is due to its ranking.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, softmax

from ...policies.recommenders import Factors, Ranked
from ..items.catalogue import Items
from ..log.table import LogTable
from .scores import Scores
from .serving import PolicyTable, served

SAMPLED_LISTS = 200
MAX_LOG_RATIO = 30.0


def twin_of(
    candidate: PolicyTable, production: PolicyTable, items: Items, log: LogTable
) -> PolicyTable | None:
    """Return the twin, or None if the two explore alike or it is not known how either explores."""
    scores, rule = candidate.stated[0]
    production_scores, wanted = production.stated[0]
    is_ranker = production_scores.lists is not None
    if scores.is_uniform or production_scores.is_uniform or not (is_ranker or wanted.epsilon):
        return None
    twin = replace(rule, epsilon=wanted.epsilon, explore_slots=wanted.explore_slots, fallback=None)
    can_draw = is_ranker and _can_draw(scores, wanted, production.policy.n_slots)
    if can_draw:
        twin = replace(twin, top_k=wanted.top_k, temperature=wanted.temperature)
    if _exploration(twin) == _exploration(rule):
        return None
    if can_draw and wanted.temperature:
        ratio = _relative_scale(scores, production_scores, wanted.temperature, wanted.top_k)
        twin = replace(twin, temperature=wanted.temperature * ratio)
    stated = [(scores, replace(twin, distinct=wanted.distinct)), *candidate.stated[1:]]
    try:
        return served(stated, candidate.policy.filters, candidate.history, items, log)
    except ValueError:  # Its table is by slot, say, and production's rule needs one list.
        return None


def _exploration(rule: Ranked | Factors) -> tuple:
    top_k = None if rule.top_k == 1 and not rule.temperature else rule.top_k
    return rule.epsilon, rule.explore_slots, top_k, rule.temperature


def _can_draw(scores: Scores, rule: Ranked | Factors, n_slots: int) -> bool:
    """Whether `scores` has the ranks and values that the rule's `top_k` and `temperature` need."""
    if scores.lists is None or scores.towers is not None:
        return scores.towers is not None
    is_long = np.diff(scores.lists.starts).min() >= max(rule.top_k or 1, n_slots)
    return bool(is_long and (rule.temperature is None or scores.lists.scores is not None))


def _relative_scale(
    scores: Scores, production_scores: Scores, temperature: float, top_k: int | None
) -> float:
    """Return the factor on the temperature that gives `scores` production's mean softmax entropy.

    Models score on scales of their own, such as logits or probabilities.
    """
    candidate, production = _sampled_lists(scores), _sampled_lists(production_scores)
    medians = [np.median(list(map(len, lists))) for lists in (candidate, production)]
    length = min(top_k or np.inf, *medians)

    def entropy(lists: list[np.ndarray], log_ratio: float) -> float:
        scale = temperature * np.exp(log_ratio)
        return float(np.mean([entr(softmax(row[: int(length)] / scale)).sum() for row in lists]))

    def excess(log_ratio: float) -> float:
        return entropy(candidate, log_ratio) - wanted

    wanted = entropy(production, 0)
    if not excess(-MAX_LOG_RATIO) < 0 < excess(MAX_LOG_RATIO):  # The scores are mostly ties.
        return 1.0
    ratio = np.exp(brentq(excess, -MAX_LOG_RATIO, MAX_LOG_RATIO, xtol=1e-5))
    return float(f"{ratio:.3g}")


def _sampled_lists(scores: Scores) -> list[np.ndarray]:
    """Return some keys' scores, in descending order. The order of the rows plays no part."""

    def evenly(keys: np.ndarray, by: np.ndarray) -> np.ndarray:
        return keys[np.argsort(by)][:: 1 + len(keys) // SAMPLED_LISTS]

    if (towers := scores.towers) is not None:
        keys = evenly(np.arange(len(towers.users)), np.linalg.norm(towers.users, axis=1))
        rows = [towers.all_scores(key[None], 1)[0] for key in keys]
    else:
        lists = scores.lists
        assert lists is not None and lists.scores is not None
        keys = np.flatnonzero(np.diff(lists.starts))
        keys = evenly(keys, np.maximum.reduceat(lists.scores, lists.starts[keys]))
        rows = [lists.scores[lists.starts[key] : lists.starts[key + 1]] for key in keys]
    return [-np.sort(-row[np.isfinite(row)].astype(float)) for row in rows]
