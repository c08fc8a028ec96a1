"""The team's own prediction as a control variate, for the estimate by the log alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine.batch import ITEMS, Batch
from ..log import Log
from ..policies.pair import Draws, Pair
from ..policies.predictions import Predictions


@dataclass(frozen=True)
class Calibrated:
    """q is the least-squares line of the reward on the prediction, less its mean.

    So a useless model has a `slope` of 0, and changes nothing. q is kept within its `ends`.
    """

    predictions: Predictions
    centre: float
    slope: float
    ends: tuple[float, float]

    @classmethod
    def of(cls, predictions: Predictions, log: Log) -> Calibrated:
        predicted = predictions(log, log.action[:, None])[:, 0]
        centre = float(np.nanmean(predicted)) if np.isfinite(predicted).any() else 0.0
        gaps = np.nan_to_num(predicted - centre)
        slope = max(0.0, gaps @ (log.reward - log.reward.mean()) / (gaps @ gaps or 1))
        return cls(predictions, centre, slope, ends=(slope * gaps.min(), slope * gaps.max()))

    def __call__(self, log: Log, actions: np.ndarray) -> np.ndarray:
        gaps = np.nan_to_num(self.predictions(log, actions) - self.centre)
        return np.clip(self.slope * gaps, *self.ends)

    def control(self, batch: Batch) -> np.ndarray:
        """Return each round's control variate, whose mean is 0 whatever q is.

            d q(x, a) - (q(x, pi) - q(x, pi_0)),  or  w q(x, a) - q(x, pi) if pi_0 is not stated

        What the logging policy never shows is left out of q(x, pi), as it is of the first term.
        """
        log, weighting = batch.log, batch.weighting()
        draws = weighting.draws
        q_logged = self(log, log.action[:, None])[:, 0]
        q_target = self(log, draws.actions)
        control = batch.weights(ITEMS) * q_logged
        if (logging := draws.pair.known_logging) is not None:
            q_target *= weighting.pair.logging.probabilities(draws.actions) > 0
            # The same uniforms give the same draws where the two policies agree.
            drawn = batch.once(
                "logging draws",
                lambda: Draws(Pair(log, logging, None), draws.count, draws.seed).actions,
            )
            control += self(log, drawn).mean(axis=1) - q_logged
        return batch.exposure * (control - q_target.mean(axis=1))
