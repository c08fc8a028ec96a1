"""How production seems to have served its ranker, from the first rows of its log."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..options import Options
from ..policies.base import PolicyRows
from ..policies.recommenders import Factors, Ranked
from ..prepare.inputs import id_columns, with_policies
from ..prepare.log.roles import Roles
from ..prepare.opening import Opened
from ..prepare.rounds import Rounds
from ..read.ledger import Ledger
from ..read.sources import Reader
from .files import Files

USUAL_SHARES = np.array([0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 1])
USUAL_TOP_K = (2, 3, 5, 10, 20, 25, 50, 100)


class _Fit(NamedTuple):
    """How well a uniform draw among the `top_k` best, with some exploration, explains the log."""

    log_likelihood: float
    top_k: int
    shares: pd.Series  # Of random items, by slot.


def _prepared(
    files: Files, job: dict[str, Any], ids: dict[str, str], reader: Reader, rule: dict[str, Any]
) -> Rounds:
    """Prepare the log's first rows, with production served by this rule and a uniform candidate."""
    reader = replace(reader, ledger=Ledger())
    paths = [file.path for file in files.production]
    policy = Ranked(paths[0], **rule) if len(paths) == 1 else Factors(paths[0], paths[1], **rule)
    parts = [part.with_constants({"(none)": "0"}) for part in files.log.rows.parts]
    rewards = tuple(name for name in job.get("reward", ()) if name not in job.get("events", ()))
    columns: dict[str, Any] = {k: job.get(k) for k in ("propensity", "position", "request")}
    roles = Roles(ids["logs"], rewards or ("(none)",), **columns)
    logs = reader.table(files.log.rows.name, parts, ids["logs"])
    settings: dict[str, Any] = {k: job.get(k) for k in ("items", "pool", "time")}
    options = Options(logs=logs, logging=policy, **settings)
    ids = id_columns(ids, [])
    opened = Opened.of(options, roles, ids, reader)
    inputs = with_policies(opened, {"uniform": "uniform"}, options, ids, reader)
    return Rounds.of(inputs, reader.spool)


def guessed_rule(
    files: Files, job: dict[str, Any], ids: dict[str, str], reader: Reader
) -> dict[str, Any] | None:
    """Return the arguments of `Ranked` that explain the log and any propensities, or None."""
    rule = _likeliest_rule(_prepared(files, job, ids, reader, {}))
    if rule is None or "propensity" not in job:
        return rule
    return None if _prepared(files, job, ids, reader, rule).anomalies else rule


def _likeliest_rule(rounds: Rounds) -> dict[str, Any] | None:
    """Fit `top_k` and `epsilon` to rounds whose logging policy always shows its best item."""
    inputs = rounds.inputs
    log = rounds.scan(lambda log: log)
    greedy = inputs.loggers[""].policy.at(log, "logging")
    uniform = inputs.targets["uniform"].policy.at(log, "uniform")
    slot = np.zeros(len(log)) if log.slot is None else log.slot
    is_distinct = False
    if log.slot is not None:
        is_distinct = not pd.DataFrame({0: log.request, 1: log.action}).duplicated().any()
    n_eligible = 1 / uniform.logged.clip(1 / log.n_actions)
    n_in_other_slots = len(set(slot)) - 1 if is_distinct else 0
    chance = 1 / np.maximum(n_eligible - n_in_other_slots, 1)

    fits = [_fit(greedy.logged > 0, 1, chance, slot)]
    if inputs.pools is None and greedy.ranking is not None:
        rank = greedy.ranking.ranks(log.action[:, None])[:, 0]
        sizes = (k for k in USUAL_TOP_K if k <= greedy.ranking.longest and k < log.n_actions)
        fits += [_fit((rank >= 0) & (rank < k), k, chance, slot) for k in sizes]
    best = max(fits, key=lambda fit: fit.log_likelihood)

    random_items = uniform.sample(log.uniforms(0, "check")[:, None])[:, 0]
    if _favours_better_ranks(greedy, np.column_stack([log.action, random_items]), best.top_k):
        return None
    exploration = _exploration(best.shares, len(log))
    if exploration is None:
        return None
    rule = {"top_k": best.top_k, **exploration} if best.top_k > 1 else exploration
    if is_distinct and rule:
        rule["distinct"] = True
    return rule


def _favours_better_ranks(greedy: PolicyRows, items: np.ndarray, top_k: int) -> bool:
    """Whether logged items rank better than uniform draws would, as they do under a softmax.

    `items` has each round's logged item and a random one. Those among the `top_k` best are tested
    apart from the others.
    """
    if greedy.ranking is None:
        return False
    ranks = greedy.ranking.ranks(items)
    ranks = np.where(ranks < 0, greedy.ranking.longest, ranks)
    is_top = ranks < top_k if top_k > 1 else greedy.probabilities(items) > 0
    if top_k > 1 and _is_lower(ranks[is_top[:, 0], 0], np.arange(top_k).repeat(1000)):
        return True
    return _is_lower(ranks[~is_top[:, 0], 0], ranks[~is_top[:, 1], 1])


def _exploration(shares: pd.Series, n_rounds: int) -> dict[str, Any] | None:
    """Return `epsilon` and `explore_slots` from each slot's share of random items.

    Return None if the slots that explore differ in that share, or if nearly everything is random.
    """
    explored = shares[shares > USUAL_SHARES[0] / 2]
    if not len(explored):
        return {}
    share = explored.mean()
    margin = 4 * np.sqrt(share * len(shares) / n_rounds)
    if np.ptp(explored.to_numpy()) > 2 * margin or shares.min() > 0.9:
        return None
    usual = float(USUAL_SHARES[np.argmin(np.abs(USUAL_SHARES - share))])
    rule: dict[str, Any] = {"epsilon": usual if abs(usual - share) < margin else round(share, 3)}
    if len(explored) < len(shares):
        rule["explore_slots"] = [int(slot) for slot in explored.index]
    return rule


def _fit(is_top: np.ndarray, top_k: int, chance: np.ndarray, slot: np.ndarray) -> _Fit:
    """Estimate each slot's share of random items from how often its item is not among the best.

    `chance` is that of any one item in a round's random draw.
    """
    sums = pd.DataFrame({"outside": ~is_top, "if_random": 1 - top_k * chance}).groupby(slot).sum()
    shares = (sums["outside"] / sums["if_random"].clip(1e-9)).clip(0, 1)
    epsilon = shares.reindex(slot).to_numpy()
    likelihood = (1 - epsilon) * is_top / top_k + epsilon * chance + 1e-300
    return _Fit(float(np.log(likelihood).sum()), top_k, shares)


def _is_lower(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the first sample's mean is below the second's by over four standard errors."""
    if min(len(first), len(second)) < 2:
        return False
    error = np.sqrt(first.var() / len(first) + second.var() / len(second))
    return bool(second.mean() - first.mean() > 4 * error)
