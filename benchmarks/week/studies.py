"""Each study gives rows of a `variant`, a `candidate` and a named `figure` with its `value`."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingClassifier

from .world import TOP_K, World

Rows = Iterator[tuple[str, str, str, float]]
N_ROUNDS, N_DAYS, ROUNDS_A_DAY, N_SETTINGS = 20_000, 30, 1000, 40
SEPARATION = 2.0  # Of the good model's signal between liked items and others, in its own spread.
SIGNS = {"better": 1, "worse": -1, "cannot tell": 0}


def _table(predictions: np.ndarray) -> pd.DataFrame:
    user, item = np.divmod(np.arange(predictions.size), predictions.shape[1])
    return pd.DataFrame({"user_id": user, "item_id": item, "prediction": predictions.ravel()})


def _good_model(world: World) -> np.ndarray:
    """It sees each real interaction through noise, as long feedback would show it."""
    top, is_liked = world.appeal.max(), world.appeal > 0
    evidence = SEPARATION * (SEPARATION * (is_liked - 0.5) + world.noise(1))
    return top * expit(logit(is_liked.mean()) + evidence)


def _variance_left(world: World, predicted: np.ndarray, score: np.ndarray) -> float:
    """Return the share of the variance in a ranking's clicks that the predictions leave."""
    best = np.argsort(-score, axis=1, kind="stable")[:, :TOP_K]
    rate, predicted = (np.take_along_axis(one, best, 1) for one in (world.appeal, predicted))
    squares = rate * (1 - rate) + (rate - predicted) ** 2
    value = rate.mean(axis=1) @ world.shop.visits
    return squares.mean(axis=1) @ world.shop.visits / (value * (1 - value))


def _models(world: World, log: pd.DataFrame) -> dict[str, Any]:
    good = _good_model(world)
    useless = 2 * world.logged * np.random.default_rng(2).random(good.shape)
    pairs, memorized = (log["user_id"], log["item_id"]), good.copy()
    memorized[pairs] += 0.3 * (log["click"] - good[pairs])

    def features(user: Any, item: Any) -> np.ndarray:
        return np.c_[world.shop.context.to_numpy()[user], world.score[user, item], item, user]

    boosted = HistGradientBoostingClassifier(early_stopping=False, random_state=0)
    boosted.fit(features(*pairs), log["click"])
    return {
        "none": None,
        "good": _table(good),
        "perfect": _table(world.appeal),
        "useless": _table(useless),
        "good, and then trained on the log": _table(memorized),
        "boosted on the log": lambda rows: boosted.predict_proba(
            features(rows["user_id"], rows["item_id"])
        )[:, 1],
    }


def click_models(world: World, seed: int) -> Rows:
    log = world.log(N_ROUNDS, np.random.default_rng(seed))
    scores = {
        "svd": world.score,
        "noisy": world.score + 3 * world.noise(3),
        "random": world.noise(4),
    }
    ranked = {name: world.ranked(score) for name, score in scores.items()}
    for name, score in scores.items():
        yield "good", name, "variance left", _variance_left(world, _good_model(world), score)
    for variant, model in _models(world, log).items():
        report = world.evaluate(log, {k: own[0] for k, own in ranked.items()}, reward_model=model)
        for name, policy in report.policies.items():
            lift, alone = ranked[name][1] * world.logged, policy.log_only
            assert alone is not None
            figures = {
                "squared error": ((policy.lift.value - lift) / world.logged) ** 2,
                "squared error of the log alone": ((alone.lift.value - lift) / world.logged) ** 2,
                "covers": policy.lift.holds(lift),
                "the log alone covers": alone.lift.holds(lift),
                "wrong": SIGNS[policy.verdict] == -np.sign(lift),
                "refused": "reward_model_unused" in policy.warning_codes,
            }
            yield from ((variant, name, figure, value) for figure, value in figures.items())


def daily_looks(world: World, seed: int) -> Rows:
    """Five candidates are no better than production, and one is 20% better."""
    log = world.log(N_DAYS * ROUNDS_A_DAY, np.random.default_rng(seed))
    targets = {f"equal {k}": world.with_lift(0, 10 * seed + k) for k in range(5)}
    targets["better"] = world.with_lift(0.2, seed)
    for variant in ("sequential", "plain"):
        first = dict.fromkeys(targets, 0)
        for day in range(1, N_DAYS + 1):
            so_far = log[: day * ROUNDS_A_DAY]
            report = world.evaluate(so_far, targets, sequential=variant == "sequential")
            for name, policy in report.policies.items():
                first[name] = first[name] or day * (policy.verdict != "cannot tell")
        yield variant, "better", "days to its verdict", first.pop("better") or N_DAYS + 1
        yield from ((variant, name, "any false verdict", day > 0) for name, day in first.items())


def sweeps(world: World, seed: int) -> Rows:
    """Eight weights of popularity, and five of a second signal."""
    log, popularity = world.log(N_ROUNDS, np.random.default_rng(seed)), world.score.mean(axis=0)
    popularity, signal = popularity / popularity.std(), world.noise(5) + world.appeal
    ranked = {
        f"{a:.2f}, {b:.2f}": world.ranked(world.score + a * popularity + b * signal)
        for a in np.linspace(0, 1, 8)
        for b in np.linspace(0, 0.8, N_SETTINGS // 8)
    }
    targets, seconds = {name: own[0] for name, own in ranked.items()}, []
    first = dict([next(iter(targets.items()))])
    for asked, estimator in ((first, "adaptive"), (targets, "log_only"), (targets, "adaptive")):
        start = time.process_time()
        report = world.evaluate(log, asked, estimators=estimator)
        seconds.append(time.process_time() - start)
    ranking, best = report.ranking, max(ranked, key=lambda name: ranked[name][1])
    winner = ranking.index[0]
    figures = {
        "the shortlist holds the best": ranking["could_be_best"][best],
        "the winner's lower end holds": ranking["lower"][winner]
        <= ranked[winner][1] * world.logged,
        "shortlisted": ranking["could_be_best"].sum(),
        "lines": len(str(report).splitlines()),
        "time, over one candidate's": seconds[2] / seconds[0],
        "time by the log alone, over that": seconds[1] / seconds[0],
    }
    yield from (("", "", figure, value) for figure, value in figures.items())


def guardrails(world: World, seed: int) -> Rows:
    """The guardrail is -5%."""
    log = world.log(N_ROUNDS, np.random.default_rng(seed))
    lifts = {"just broken": -0.0501, "kept by 25 points": 0.2}
    for variant, lift in lifts.items():
        targets = {str(k): world.with_lift(lift, 10 * seed + k) for k in range(4)}
        report = world.evaluate(log, targets, guardrails={"click": "-5%"})
        for name, policy in report.policies.items():
            yield variant, name, "holds", policy.guardrails["click"] == "holds"
