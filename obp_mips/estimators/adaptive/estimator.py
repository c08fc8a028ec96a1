"""The default's steps in order, as the engine calls them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...alerts import Alert
from ...estimation.batch import ITEMS, Batch
from ...estimation.seam import Conclusion, Fitted, Sample
from ...inference.interval import Interval
from ...inference.sums import Sums
from ...log.survey import expected_worth
from ...numerics.categories import Dims
from ...policies import PolicyRows
from ...rewards.supplied import supplied_learner
from ..modelled import average_draws, fitted_by
from .by_features import Correction, useful_dims
from .constants import Constants
from .interval import Pieces
from .model import Evidence, Model
from .strata import by_stratum, strata_of

GUESS = Alert(
    "model_guess",
    "The log holds almost no rounds of many of the items that this policy shows, and their "
    "features are not known to explain the reward. So the value is a model's guess, and the "
    "interval is wide. Log some rounds of this policy. For a candidate of your own, longer ranked "
    "lists (--target) or its factors (--factors) help too.",
)
GUESS_REASON = "the log holds too few rounds of its items, and the model cannot stand in for them"


@dataclass(frozen=True)
class Adaptive:
    """V = the sum over strata of mass x posterior mean of the level: see docs/adaptive.md."""

    dims: Dims | None = None
    reward_model: Any = None
    predictions: PolicyRows | None = None
    constants: Constants = field(default_factory=Constants)

    def fit(self, sample: Sample) -> FittedAdaptive:
        c, pair = self.constants, sample.weighting().pair
        model = sample.once(replace(self, dims=None), lambda: self._model(sample))
        dims, fine = [self.dims] * 2 if self.dims else useful_dims(model.importance, sample, c)
        sample.learn([fine])
        if variance := sample.weight_variance(dims):
            variance *= average_draws(model.draws(sample), 0).draw_variance
        pscore = pair.log.pscore if pair.known_logging is None else pair.logging.logged
        n_rounds = sample.n_rounds * min(1.0, model.rewarded_share / c.usual_share)
        return FittedAdaptive(
            dims=dims,
            fine=fine,
            model=model,
            constants=c,
            evidence=model.evidence[sample.target],
            ends=tuple(n_rounds / count for count in c.stratum_rounds),
            variance=variance,
            draw_error=sample.draw_error(
                lambda: average_draws(model.draws(sample), 0).draw_variance
            ),
            unsupported=sample.unsupported_mass(dims),
            breadth=1.0 if pscore is None else float(np.mean(1 / pscore)) / pair.log.n_actions,
        )

    def _model(self, sample: Sample) -> Model:
        given = [] if self.reward_model is None else [self.reward_model]
        learners = [supplied_learner(model, sample.log.reward) for model in given]
        return Model(sample, [self.constants.features, *learners], self.predictions, self.constants)


@dataclass(frozen=True, kw_only=True)
class FittedAdaptive(Fitted):
    dims: Dims = field()
    fine: Dims
    model: Model = field()
    constants: Constants
    evidence: Evidence
    ends: tuple[float, ...]  # The items' weights at which the strata end.
    variance: float  # What estimating the features' weights adds.
    unsupported: float  # The target's mass on features that the logging policy never shows.
    breadth: float  # The share of the items that the logging policy can show in a round.
    normalized: bool = True
    draw_error: float = 0.0

    @property
    def key(self) -> Hashable:
        return "adaptive", self.dims, self.fine, repr(self.model.constants)

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        """Without the logging policy, the logged rounds must also give each stratum's value."""
        log, is_known = batch.log, batch.weighting().pair.known_logging is not None
        omega = batch.weights(ITEMS) if is_known or log.pscore is not None else np.zeros(len(log))
        fitted = batch.exposure * fitted_by(self.model, batch)

        def parts(weight: np.ndarray, is_exact: bool = True) -> dict[str, np.ndarray]:
            """Only weights that are not estimated are known to average their mass."""
            own = {"term": weight * (log.reward - fitted), "weight": weight * batch.exposure}
            return own | ({"earned": weight * log.reward} if log.is_thinned and is_exact else {})

        columns = {"weight": batch.weights(self.dims), "fitted": fitted}
        if self.fine != self.dims:
            fine = parts(batch.weights(self.fine), is_known)
            columns |= {f"{name} fine": own for name, own in fine.items()}
        value = {} if is_known else {"value": omega * fitted}
        return columns | by_stratum(omega, self.ends, **parts(omega), **value)

    def expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        return batch.latest(self.model, lambda: self._expected(batch))

    def _expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        """With the logging policy, the target's draws give each stratum's mass and value."""
        pair, actions = batch.weighting().pair, batch.weighting().draws.actions
        draws, count = self.model.draws(batch), actions.shape[1]
        direct = batch.exposure * average_draws(draws, fitted_by(self.model, batch).mean()).values
        if pair.known_logging is None:
            return {"direct": direct}
        with np.errstate(divide="ignore", invalid="ignore"):
            omega = (pair.target.probabilities(actions) / pair.logging.probabilities(actions)).T
        mass = np.isfinite(omega) * batch.exposure / count
        parts = by_stratum(omega, self.ends, mass=mass, value=mass * [q for q, _ in draws[:count]])
        return {"direct": direct} | {name: part.sum(axis=0) for name, part in parts.items()}

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        link, c, (low, high) = self.model.link, self.constants, sums.reward_range
        low, high = (0.0, max(link.unit, high)) if link.is_logit else (low, high)
        if sums.moments.n_units < 2 or not sums.mean("weight"):
            value = float(np.clip(sums.mean("direct"), low, high))
            anything = Interval(value, low, high, (high - low) / 4)
            return Conclusion(value, anything, {}, sums, allows_for_bias=True, alerts=(GUESS,))

        evidence = self.evidence if sums.scale is None else self._planned(sums)
        correction, strata = Correction.of(sums, self.variance, alpha, c), strata_of(sums, link, c)
        correction = correction.refined(sums, link, c)
        pieces = Pieces(sums, link, evidence, correction, strata, alpha, c)
        widths = pieces.possible_widths(self.breadth)
        interval, gradient = pieces.interval(widths)
        no_model, by_items = pieces.interval([math.inf] * len(strata))
        if suffices := pieces.suffices(no_model, interval):
            interval, gradient = no_model.reaching(interval), by_items
        for reward in () if suffices else (low, high):
            interval = interval.allowing_for(self.unsupported * (reward - interval.value))

        numbers = [pieces.value(), interval.value, interval.lower, interval.upper]
        value, centre, lower, upper = np.clip(numbers, low, high).tolist()
        if not np.ptp(sums.reward_range):  # Only the prior could move it.
            value = centre = sums.reward_range[0]
        is_thin = sum(s.mass for s in strata if s.rounds < c.min_rounds) > c.max_thin_mass
        is_guess = bool(is_thin and max(widths) > c.guess_width)
        return Conclusion(
            value,
            Interval(centre, lower, upper, interval.std_error).at(centre),
            gradient,
            sums,
            rests_on="log" if suffices and not is_thin else "model",
            allows_for_bias=True,
            has_direct_effect=evidence.log_odds > c.clear_odds,
            alerts=(GUESS,) * is_guess,
            reason=GUESS_REASON * is_guess,
        )

    def _planned(self, sums: Sums) -> Evidence:
        """What the sample of a log of that length is expected to give."""
        now, today = self.evidence, sums.count / (sums.scale or 1)
        share = sums.n_nonzero_rewards / today
        factor = expected_worth(sums.count, share) / expected_worth(today, share)
        error = min(now.error / math.sqrt(factor), max(now.error, self.constants.prior_error))
        log_odds = now.log_odds * (factor if now.log_odds > 0 else min(factor, 1))
        return replace(now, log_odds=log_odds, error=error)
