"""Candidates that have seen the log, clean ones, and the four ways to judge the former rightly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

from .shop import N_WEEKS, START, WEEK, Serving, Shop, table_of, versions_of

TOP_K = 10
LEAKING = ("trained", "trained on half", "trained on it alone", "filtered", "trained and filtered")
CLEAN = ("clean", "clean, poor", "clean, beside those")
CURED = ("trained_until", "valid_from", "skip", "Retrained")


@dataclass(frozen=True)
class Candidate:
    policy: Any
    lists: np.ndarray  # For each round of the log: its best items then.


def passing_over(lists: np.ndarray, is_skipped: np.ndarray) -> np.ndarray:
    """The items that are left move up, and -1 takes the last places."""
    order = np.argsort(is_skipped, axis=1, kind="stable")
    return np.take_along_axis(np.where(is_skipped, -1, lists), order, 1)


def studies(
    shop: Shop, log: pd.DataFrame, serving: Serving
) -> Iterator[tuple[dict[str, Candidate], pd.Timestamp, dict]]:
    """Each call's candidates, the time from which it judges them, and its further options."""
    user, time, top_k = log["user_id"].to_numpy(), log["timestamp"], top_k_of(serving)
    week, everyone = ((time - START) // WEEK).to_numpy(), np.arange(len(shop.users))[:, None]
    first_click = np.full(shop.appeal.shape, np.inf, np.float32)
    seconds, clicked = (time - START).dt.total_seconds().to_numpy(), log["click"].to_numpy() > 0
    np.minimum.at(
        first_click, (user[clicked], log["item_id"].to_numpy()[clicked]), seconds[clicked]
    )

    @cache
    def trained(n_weeks: int) -> Any:
        return shop.model((shop.history + shop.clicks(log[week < n_weeks])).sign())

    def fixed(best: np.ndarray) -> Candidate:
        return Candidate(om.Ranked(table_of(best), top_k), best[user])

    def filtered(best: np.ndarray) -> Candidate:
        return fixed(passing_over(best, first_click[everyone, best] < np.inf))

    def unclicked(lists: np.ndarray) -> np.ndarray:
        return passing_over(lists, first_click[user[:, None], lists] < seconds[:, None])

    def train(past: pd.DataFrame) -> om.Ranked:
        model = trained((past["timestamp"].max() - START) // WEEK + 1)
        return om.Ranked(table_of(model.best("ranks")), top_k, skip="clicked")

    clean, whole, half = (trained(n).best("ranks") for n in (0, N_WEEKS, N_WEEKS // 2))
    rare = shop.svd.items / (shop.items[["popularity"]].to_numpy() + 2)
    skipping = om.Ranked(table_of(clean), top_k, skip="clicked")
    candidates = {
        "clean": fixed(clean),
        "clean, poor": fixed(replace(shop.svd, items=rare, _best={}).best("ranks")),
        "skip": Candidate(skipping, unclicked(clean[user])),
    }
    yield candidates, START, {}
    candidates = {
        "trained": fixed(whole),
        "trained on half": fixed(half),
        "trained on it alone": fixed(shop.model(shop.clicks(log)).best("ranks")),
        "filtered": filtered(clean),
        "trained and filtered": filtered(whole),
        "clean, beside those": fixed(clean),
    }
    yield candidates, START, {}
    middle = START + N_WEEKS // 2 * WEEK
    yield {"trained_until": fixed(half)}, middle, {"trained_until": middle}
    weeks = np.array([trained(n).best("ranks") for n in range(N_WEEKS)])
    dated = Candidate(om.Ranked(versions_of(weeks[1:], 1), top_k), weeks[week, user])
    retrained = Candidate(om.Retrained(train, "7d"), unclicked(dated.lists))
    yield {"valid_from": dated, "Retrained": retrained}, START + WEEK, {}


def top_k_of(serving: Serving) -> int | None:
    return TOP_K if serving.n_slots == 1 else None


def rows(
    shop: Shop, serving: Serving, n_rounds: int, seed: int, forms: list[str], estimators: list[str]
) -> Iterator[dict[str, Any]]:
    """The truth is each policy's click rate in the requests that were judged."""
    log = shop.log(serving, n_rounds, seed)
    columns = {"position": "position", "request": "request"} if serving.n_slots > 1 else {}
    for candidates, start, options in studies(shop, log, serving):
        judged, targets = log["timestamp"] >= start, {k: c.policy for k, c in candidates.items()}
        options |= {"users": shop.context, "estimators": estimators, **columns}
        for form in forms:
            logging = shop.stated(serving) if form == "stated" else None
            report = om.evaluate(
                log, shop.items, targets, logging, propensity="propensity", **options
            )
            assert report.n_rounds == judged.sum()
            for name, policy in report.policies.items():
                values = shop.values(log, candidates[name].lists, serving, top_k_of(serving))
                yield {
                    **{"form": form, "candidate": name, "truth": values[judged].mean()},
                    **{
                        "logged": log["expected"][judged].mean(),
                        "snips": policy.estimates["snips"].value,
                    },
                    **{
                        k: getattr(policy, k)
                        for k in ("estimator", "value", "lower", "upper", "verdict", "leak")
                    },
                    "codes": " ".join(policy.warning_codes),
                }
