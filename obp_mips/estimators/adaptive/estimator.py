"""The default estimator, as the engine calls it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...alerts import Alert
from ...engine import lifts
from ...engine.batch import ITEMS, Batch
from ...engine.protocol import Conclusion, Fitted, Sample
from ...intervals.interval import Interval, t_quantile
from ...intervals.sums import Gradient, Sums
from ...numerics.categories import Dims
from ...numerics.moments import effective_size
from ...policies import PolicyRows
from ...rewards.supplied import supplied_learner
from ..log_only import LogOnly
from ..modelled import average_draws, fitted_by
from .constants import Constants
from .equations import LEVEL, Equations
from .model import Model

GUESS = Alert(
    "model_guess",
    "The log holds almost no rounds of many of the items that this policy shows, and their "
    "features are not known to explain the reward. So the value is a model's guess, and the "
    "interval is wide. Log some rounds of this policy. For a candidate of your own, longer ranked "
    "lists (--target) or its factors (--factors) help too.",
)
GUESS_REASON = "the log holds too few rounds of its items, and the model cannot stand in for them"
PROFILED_ROUNDS = 4096  # The columns are averaged over a candidate's choices in this many.
MIN_P_DIRECT_EFFECT = 0.99  # A direct effect is reported above this posterior probability.


@dataclass(frozen=True)
class Adaptive:
    """V = mean q(x, pi) + mean u (r - q(x, a)) + the regression's step on the whole log.

    q is the `Model`, and `Equations.step` is the step. u is the item's weight w, capped smoothly:

        u = w - d^2 / (cap + d),    d = max(0, w - 1)
    """

    dims: Dims | None = None
    reward_model: Any = None
    predictions: PolicyRows | None = None
    constants: Constants = field(default_factory=Constants)

    def fit(self, sample: Sample) -> FittedAdaptive:
        constants = self.constants
        model = sample.once(replace(self, dims=None), lambda: self._model(sample))
        dims = self.dims or _select_dims(model, sample, constants.min_effective_share)
        sample.learn([dims])
        rows = sample.log.sample(PROFILED_ROUNDS)
        profile = sample.once(
            (model, sample.target), lambda: model.profile(sample, rows, sample.candidate)
        )
        slopes = profile.slopes / len(rows)
        n_events = sample.n_rounds * slopes[LEVEL] / model.dispersion
        pair = sample.weighting().pair
        pscore = pair.log.pscore if pair.known_logging is None else pair.logging.logged
        breadth = 1.0 if pscore is None else np.mean(1 / pscore) / pair.log.n_actions

        def draw_variance() -> float:
            return average_draws(model.draws(sample), 0).draw_variance

        return FittedAdaptive(
            dims=dims,
            model=model,
            constants=constants,
            slopes=slopes,
            gain_alone=profile.gain_alone,
            cap=model.scale * n_events / constants.half_trust,
            log_only=None if pscore is None else LogOnly().fit(sample),
            unsupported=sample.unsupported_mass(dims),
            unseen_error=max(model.scale, constants.scales[-1] * (1 / float(breadth) - 1)),
            direct_error=sample.draw_error(draw_variance),
        )

    def _model(self, sample: Sample) -> Model:
        learner = None
        if self.reward_model is not None:
            learner = supplied_learner(self.reward_model, sample.log.reward)
        return Model(sample, learner, self.predictions, self.constants)


def _select_dims(model: Model, sample: Sample, min_share: float) -> Dims:
    """Return the features to weight on. A stochastic embedding keeps them all.

    From the most skilful, each is kept if the effective sample size stays `min_share` of the log.
    """
    bayes, log = sample.weighting().bayes, sample.log
    if bayes is None or not bayes.is_deterministic:
        return sample.weighting().dims

    def effective_share(*dims: int) -> float:
        weights = bayes.weights([tuple(sorted(dims))])[0]
        return effective_size(weights, log.group) / len(log)

    # Past the sample's length, the weights get both finer and steadier as the log grows.
    min_share *= math.sqrt(len(log) / sample.n_rounds)
    ranked = np.argsort(np.negative(model.feature_skills), kind="stable").tolist()
    kept: list[int] = []
    for dim in ranked:
        if model.feature_skills[dim] > 1 and effective_share(*kept, dim) >= min_share:
            kept.append(dim)
    return tuple(sorted(kept or [max(ranked, key=effective_share)]))


@dataclass(frozen=True, kw_only=True)
class FittedAdaptive(Fitted):
    dims: Dims = field()
    model: Model = field()
    constants: Constants
    slopes: np.ndarray  # The derivatives of the model's value in its coefficients, in the sample.
    gain_alone: float  # See `Profile`.
    cap: float  # The most by which a shrunk weight exceeds 1.
    log_only: LogOnly | None  # None if the log has no probabilities.
    unsupported: float  # The candidate's mass on features that the logging policy never shows.
    #: The model's error on items that are never shown. It is more if the log holds few of the
    #: items, since it then cannot reveal a direct effect.
    unseen_error: float
    direct_error: float  # See `Sample.draw_error`. The log alone has none.

    normalized = True

    @property
    def key(self) -> Hashable:
        return "adaptive", self.dims, repr(self.constants)

    def _item_weights(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return w and the shrunk weight u. Mass that the two policies share is never shrunk."""
        weight = batch.weights(ITEMS) if self.log_only else np.zeros(len(batch.log))
        excess = np.maximum(weight - 1, 0)
        return weight, weight - excess**2 / (self.cap + excess)

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        weight, shrunk = self._item_weights(batch)
        reward = batch.log.reward
        fitted = batch.exposure * fitted_by(self.model, batch)
        columns = {
            "weight": batch.weights(self.dims),
            "fitted": fitted,
            "item weight": weight * batch.exposure,
            "item term": weight * reward,
            "shrunk term": shrunk * (reward - fitted),
        }
        if self.log_only:
            columns.update(self.log_only.control(batch))
        return columns

    def expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        return batch.latest(self.model, lambda: self._expected(batch))

    def _expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        link = self.model.link
        draws = list(self.model.draws(batch))
        direct = average_draws(draws, fitted_by(self.model, batch).mean()).values
        slope = sum(share * link.variance(link.scaled(reward)) for reward, share in draws)
        return {"direct": batch.exposure * direct, "direct slope": batch.exposure * slope}

    def equations(self, batch: Batch) -> Equations:
        weight, shrunk = self._item_weights(batch)
        weights = np.array([batch.weights(self.dims), shrunk])
        equations = Equations.of(self.model, batch, weights, weight.max())
        if batch.log.count is None:
            return equations
        # Counted rows are few, and so is their sample. Its step is long, and needs exact slopes.
        profile = self.model.profile(batch, np.arange(len(batch.log)))
        return replace(equations, slopes=profile.slopes)

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        """Return the model's result if it adds enough to that of the log alone, or else that."""
        by_model = self.by_model(sums, alpha)
        if self.log_only is None:
            return by_model
        by_log = self.log_only.of_columns(sums, alpha, "item ", sums.equations.heaviest)
        model_lift, log_lift = lifts.lift(by_model, alpha), lifts.lift(by_log, alpha)
        is_planned = sums.scale is not None  # A plan is for reaching a verdict.
        adds_verdict = is_planned or (log_lift.holds(0) and not model_lift.holds(0))
        min_narrowing = 1 if adds_verdict else self.constants.min_narrowing
        if model_lift.width * min_narrowing < log_lift.width:
            return by_model

        # The interval is the log's. So is the value, if that is surer than the model's noise.
        noise = math.hypot(lifts.sampling_error(by_model), self.direct_error)
        noise *= 2 * t_quantile(alpha, sums.moments.n_units)
        value = by_log.value if log_lift.width < noise else by_model.value
        baseline, _ = sums.baseline
        value = np.clip(value, baseline + log_lift.lower, baseline + log_lift.upper)
        value = float(np.clip(value, by_log.interval.lower, by_log.interval.upper))
        by_log = replace(by_log, value=value, has_direct_effect=by_model.has_direct_effect)
        if log_lift.holds(0):
            return replace(by_log, alerts=by_model.alerts, reason=by_model.reason)
        return by_log

    def by_model(self, sums: Sums, alpha: float) -> Conclusion:
        """Return the regression's value, with an interval that is built on the link's scale."""
        is_untrained = sums.has_few_rewards or not np.ptp(sums.reward_range)
        if is_untrained or sums.moments.n_units < 2 or not sums.mean("weight"):
            low, high = sums.reward_bounds
            value = float(np.clip(sums.mean("direct"), *sums.reward_range))
            whole_range = Interval(value, low, high, (high - low) / 4)
            alerts = () if is_untrained else (GUESS,)
            return Conclusion(value, whole_range, {}, sums, allows_for_bias=True, alerts=alerts)

        quantile = t_quantile(alpha, sums.moments.n_units)
        value, gradient, std_error, unreached = self._estimate(sums)
        interval, margin = self._interval(sums, value, std_error, unreached, quantile)
        unseen = self.log_only.unseen_mass(sums, "item ", quantile) if self.log_only else 0.0
        is_guess = margin + unseen * quantile * self.unseen_error > 1
        has_direct_effect = self.model.p_direct_effect > MIN_P_DIRECT_EFFECT
        shift = 0.0
        if has_direct_effect and self.log_only and not self.log_only.is_stated:
            # The model lacks production's ranks, so the residuals under f may be due to those.
            shift = self._estimate(sums, feature_prior=1e-6)[0] - value
        return Conclusion(
            value,
            interval,
            gradient,
            sums,
            allows_for_bias=True,
            has_direct_effect=has_direct_effect,
            alerts=(GUESS,) if is_guess else (),
            reason=GUESS_REASON if is_guess else "",
            biases=self._biases(interval, unseen, shift, quantile, sums.reward_bounds),
        )

    def _estimate(
        self, sums: Sums, feature_prior: float | None = None
    ) -> tuple[float, Gradient, float, float]:
        """Return the value, its gradient and standard error, and the share left to the model.

        The `feature_prior` is the spread of the coefficient of f, by default the model's error.
        """
        model, link = self.model, self.model.link
        whole_log = sums.whole or sums
        scale = sums.scale or 1
        error = self.constants.error * (1 + model.scale)
        slopes = self.slopes if sums.equations.slopes is None else sums.equations.slopes
        slopes = slopes * sums.mean("direct slope") / slopes[LEVEL]
        thinning = max(sums.thinning(), sums.thinning("shrunk term"))
        dispersion = model.dispersion * thinning / scale
        n_rounds = whole_log.count / scale
        step = sums.equations.step(model, slopes, n_rounds, dispersion, feature_prior or error)

        logged_slope = link.slope(model.eta(whole_log.mean("reward")))
        by_level = (step.unreached - step.by_features * step.feature_slope) / logged_slope
        by_residuals = {"shrunk term": 1, "term": step.by_features, "residual": by_level}
        gradient = by_residuals | {"direct": 1}

        value = sums.mean("direct") + sums.mean("shrunk term")
        # A long step overshoots on one of the two scales, so it is taken on the other.
        eta = model.eta(value)
        on_link = link.reward(eta + step.shift / link.slope(eta)) - value
        value += min(link.unit * step.shift, on_link, key=abs)
        # A period shares the whole log's step, and departs from it by its own residuals.
        value += sum(gradient[k] * (sums.mean(k) - whole_log.mean(k)) for k in ("term", "residual"))
        value = float(np.clip(value, *sums.reward_bounds))

        variance = sums.std_error(gradient) ** 2 + self.direct_error**2 / scale
        # Rounds that happen to lack a heavy click spread less than the model expects them to.
        variance += max(0.0, link.unit**2 * step.variance - sums.std_error(by_residuals) ** 2)
        variance += (link.unit * error * step.unreached) ** 2
        return value, gradient, math.sqrt(variance), abs(step.unreached) / slopes[LEVEL]

    def _interval(
        self, sums: Sums, value: float, std_error: float, unreached: float, quantile: float
    ) -> tuple[Interval, float]:
        """Return the interval about `value`, and its margin on the link's scale."""
        link = self.model.link
        eta = self.model.eta(value)
        margin = quantile * std_error / link.unit / link.slope(eta)
        # A model shrinks every effect, so the end away from the logged value reaches further.
        gain = np.clip(eta - self.model.eta(sums.mean("reward")), -1, 1)
        missed = quantile * self.constants.error * unreached * gain
        # Another candidate may have seen the rewards, so one end allows for a model without them.
        alone = min(unreached, 1) * self.gain_alone
        lower = float(link.reward(eta - margin + min(missed, 0) + min(alone, 0)))
        upper = float(link.reward(eta + margin + max(missed, 0) + max(alone, 0)))
        interval = Interval(value, lower, upper, std_error)
        return interval.within(*sums.reward_bounds).at(value), margin

    def _biases(
        self,
        interval: Interval,
        unseen: float,
        shift: float,
        quantile: float,
        bounds: tuple[float, float],
    ) -> tuple[float, ...]:
        """Return how far below and above the interval the truth may be, within the `bounds`.

        That is due to the `unseen` share of items, to a possible `shift` of the value, and to
        unsupported features, which can earn anything.
        """
        if not (unseen or shift or self.unsupported):
            return ()
        eta = self.model.eta(interval.value) + quantile * self.unseen_error * np.array([-1, 1])
        biases = unseen * (self.model.link.reward(eta) - interval.value)
        biases += self.unsupported * (np.array(bounds) - interval.value)
        biases += np.sort([shift, 0])
        return tuple(biases.clip(bounds[0] - interval.lower, bounds[1] - interval.upper).tolist())
