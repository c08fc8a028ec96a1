"""Has the team's reward model seen the log?

One that has pulls its prediction for each logged pair towards that round's reward. Its predictions
then spread more at the logged items than at fresh draws from the logging policy, though the two are
exchangeable for any model that was fixed beforehand. Every round takes part in this test.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..alerts import Alert
from ..log import Log, Summary
from ..policies.predictions import Predictions
from .reference import reweighting
from .setup import Setup

MIN_Z = 3.2
QUANTILES = (0.1, 0.9, 0.99)


def with_checked_model(setup: Setup, summary: Summary) -> Setup:
    """Return the setup. If the team's predictions cannot be relied on, a warning replaces them."""
    if (predictions := setup.predictions) is None:
        return setup
    log = summary.sample.take(summary.sample.sample(setup.most_rounds))
    _check_range(predictions, log)
    if not (why := _fault(predictions, setup, log)):
        return setup
    text = (
        f"The reward model in {predictions.name} was not used: {why}. Train it on earlier rounds "
        "only, and predict every item that could have been shown (--reward-model)."
    )
    alert = Alert("reward_model_unused", text)
    return replace(setup, predictions=None, alerts=(*setup.alerts, alert))


def _check_range(predictions: Predictions, log: Log) -> None:
    scores = np.asarray(predictions.lists.scores)
    if np.isin(log.reward, (0, 1)).all() and not 0 <= scores.min() <= scores.max() <= 1:
        raise ValueError(
            "`reward_model` must predict the chance of a reward, from 0 to 1, but those in "
            f"{predictions.name} run from {scores.min():.3g} to {scores.max():.3g}"
        )


def _fault(predictions: Predictions, setup: Setup, log: Log) -> str:
    """Say why the predictions cannot be used, or return "" if they can."""
    if setup.logging is None and log.pscore is None:
        return "without the logging policy or its propensities, it cannot be checked"
    uniforms = log.uniforms(0, "predictions")[:, None]
    if policy := setup.logging or setup.reference:
        drawn = policy.at(log, "logging").sample(uniforms)
        weights = reweighting(setup.reference, log)
    else:  # So weighted, the log is as if every item had been as likely as any other.
        drawn = (uniforms * log.n_actions).astype(np.int32)
        weights = 1 / np.asarray(log.pscore)
        weights /= weights.mean()
    both = predictions(log, np.column_stack([log.action, drawn]))
    if np.isnan(both[:, 0]).mean() > 0.5:
        return "it has no prediction for most of the items that were shown"
    if _differ(np.isnan(both), weights, log):
        return "whether it has a prediction depends on whether the item was shown"
    both = np.nan_to_num(both, nan=np.nanmean(both))
    probes = [both, np.square(both - both.mean())]
    probes += [both > quantile for quantile in np.quantile(both, QUANTILES)]
    if any(_differ(probe, weights, log) for probe in probes):
        return "its predictions show which items were logged, so it has seen these rounds"
    return ""


def _differ(probe: np.ndarray, weights: np.ndarray, log: Log) -> bool:
    """Whether the first column's weighted mean is other than the second's mean."""
    logged, drawn = (probe - probe[:, 1].mean()).T
    gaps = weights * logged - drawn
    gaps = gaps if log.group is None else pd.Series(gaps).groupby(log.group).sum().to_numpy()
    return bool(abs(gaps.sum()) > MIN_Z * np.linalg.norm(gaps) > 0)
