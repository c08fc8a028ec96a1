"""How production seems to have served its ranker, from the first rows of its log."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..options import Options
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


def _prepared(
    files: Files, job: dict[str, Any], ids: dict[str, str], reader: Reader, rule: dict[str, Any]
) -> Rounds:
    """The log's first rows, with production served by this rule and a uniform candidate."""
    paths, reader = [one.path for one in files.production], replace(reader, ledger=Ledger())
    policy = Ranked(paths[0], **rule) if len(paths) == 1 else Factors(paths[0], paths[1], **rule)
    rows = [part.with_constants({"(none)": "0"}) for part in files.log.rows.parts]
    rewards = tuple(name for name in job.get("reward", ()) if name not in job.get("events", ()))
    named: dict[str, Any] = {role: job.get(role) for role in ("propensity", "position", "request")}
    roles = Roles(ids["logs"], rewards or ("(none)",), **named)
    given: dict[str, Any] = {name: job.get(name) for name in ("items", "pool", "time")}
    logs = reader.table(files.log.rows.name, rows, ids["logs"])
    options, ids = Options(logs=logs, logging=policy, **given), id_columns(ids, [])
    opened = Opened.of(options, roles, ids, reader)
    inputs = with_policies(opened, {"uniform": "uniform"}, options, ids, reader)
    return Rounds.of(inputs, reader.spool)


def guessed_rule(
    files: Files, job: dict[str, Any], ids: dict[str, str], reader: Reader
) -> dict[str, Any] | None:
    """The arguments of `Ranked` that explain the log and any propensities, or None."""
    rule = _likeliest_rule(_prepared(files, job, ids, reader, {}))
    if rule is None or "propensity" not in job:
        return rule
    return None if _prepared(files, job, ids, reader, rule).anomalies else rule


def _likeliest_rule(rounds: Rounds) -> dict[str, Any] | None:
    inputs, log = rounds.inputs, rounds.scan(lambda log: log)
    shown = inputs.loggers[""].policy.at(log, "logging")
    slot = np.zeros(len(log)) if log.slot is None else log.slot
    is_distinct = bool(
        log.slot is not None
        and not pd.DataFrame({0: log.request, 1: log.action}).duplicated().any()
    )
    uniform = inputs.targets["uniform"].policy.at(log, "uniform")
    drawn = uniform.sample(log.uniforms(0, "check")[:, None])[:, 0]
    n_eligible = 1 / uniform.logged.clip(1 / log.n_actions)
    chance = 1 / np.maximum(n_eligible - is_distinct * (len(set(slot)) - 1), 1)
    fits = [_fit(shown.logged > 0, 1, chance, slot)]
    if inputs.pools is None and shown.ranking is not None:
        rank = shown.ranking.ranks(log.action[:, None])[:, 0]
        sizes = (k for k in USUAL_TOP_K if k <= shown.ranking.longest and k < log.n_actions)
        fits += [_fit((rank >= 0) & (rank < k), k, chance, slot) for k in sizes]
    _, top_k, shares = max(fits, key=lambda fit: fit[0])
    if shown.ranking is not None:
        ranks = shown.ranking.ranks(np.column_stack([log.action, drawn]))
        ranks = np.where(ranks < 0, shown.ranking.longest, ranks)
        is_own = (
            ranks < top_k
            if top_k > 1
            else shown.probabilities(np.column_stack([log.action, drawn])) > 0
        )
        even = np.arange(top_k).repeat(1000) if top_k > 1 else ranks[is_own[:, 0], 0]
        others = (ranks[~is_own[:, k], k] for k in (0, 1))
        if _is_lower(ranks[is_own[:, 0], 0], even) or _is_lower(*others):  # As under a softmax.
            return None
    explored = shares[shares > USUAL_SHARES[0] / 2]
    rule: dict[str, Any] = {"top_k": top_k} if top_k > 1 else {}
    if len(explored):
        margin = 4 * np.sqrt(explored.mean() * len(shares) / len(log))
        if np.ptp(explored.to_numpy()) > 2 * margin or shares.min() > 0.9:
            return None
        usual = float(USUAL_SHARES[np.argmin(np.abs(USUAL_SHARES - explored.mean()))])
        rule["epsilon"] = (
            usual if abs(usual - explored.mean()) < margin else round(explored.mean(), 3)
        )
        rule |= (
            {"explore_slots": [int(k) for k in explored.index]}
            if len(explored) < len(shares)
            else {}
        )
    return rule | ({"distinct": True} if is_distinct and rule else {})


def _fit(
    is_own: np.ndarray, top_k: int, chance: np.ndarray, slot: np.ndarray
) -> tuple[float, int, pd.Series]:
    """The log likelihood, `top_k`, and each slot's share of random items."""
    sums = pd.DataFrame({"seen": ~is_own, "if_random": 1 - top_k * chance}).groupby(slot).sum()
    shares = (sums["seen"] / sums["if_random"].clip(1e-9)).clip(0, 1)
    epsilon = shares.reindex(slot).to_numpy()
    return (
        float(np.log((1 - epsilon) * is_own / top_k + epsilon * chance + 1e-300).sum()),
        top_k,
        shares,
    )


def _is_lower(first: np.ndarray, second: np.ndarray) -> bool:
    """In their means, by four standard errors."""
    if min(len(first), len(second)) < 2:
        return False
    return bool(
        second.mean() - first.mean()
        > 4 * np.sqrt(first.var() / len(first) + second.var() / len(second))
    )
