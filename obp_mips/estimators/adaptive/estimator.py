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
CLEAR = 0.99  # The probability from which a direct effect is reported.


@dataclass(frozen=True)
class Adaptive:
    """V = mean q(x, pi) + mean u (r - q(x, a)) + the regression's step on the whole log."""

    dims: Dims | None = None
    reward_model: Any = None
    predictions: PolicyRows | None = None
    constants: Constants = field(default_factory=Constants)

    def fit(self, sample: Sample) -> FittedAdaptive:
        c, pair = self.constants, sample.weighting().pair
        model = sample.once(replace(self, dims=None), lambda: self._model(sample))
        dims = self.dims or _steady_dims(model.feature_skills, sample, c.min_effective_share)
        sample.learn([dims])
        rows = sample.log.sample(PROFILED_ROUNDS)
        slopes = sample.once((model, sample.target), lambda: model.slopes(sample, rows) / len(rows))
        n_events = sample.n_rounds * slopes[LEVEL] / model.dispersion
        pscore = pair.log.pscore if pair.known_logging is None else pair.logging.logged
        breadth = 1.0 if pscore is None else np.mean(1 / pscore) / pair.log.n_actions
        return FittedAdaptive(
            dims=dims,
            model=model,
            constants=c,
            slopes=slopes,
            cap=model.scale * n_events / c.half_trust,
            log_only=None if pscore is None else LogOnly().fit(sample),
            unsupported=sample.unsupported_mass(dims),
            unseen_error=max(model.scale, c.scales[-1] * (1 / float(breadth) - 1)),
            direct_error=sample.draw_error(
                lambda: average_draws(model.draws(sample), 0).draw_variance
            ),
        )

    def _model(self, sample: Sample) -> Model:
        learner = None
        if self.reward_model is not None:
            learner = supplied_learner(self.reward_model, sample.log.reward)
        return Model(sample, learner, self.predictions, self.constants)


def _steady_dims(skills: list[float], sample: Sample, min_share: float) -> Dims:
    """Of fixed features: from the most skilful, each that keeps the weights steady."""
    bayes, log = sample.weighting().bayes, sample.log
    if bayes is None or not bayes.is_deterministic:
        return sample.weighting().dims

    def share(*dims: int) -> float:
        return effective_size(bayes.weights([tuple(sorted(dims))])[0], log.group) / len(log)

    # Past the sample's length, the weights get both finer and steadier as the log grows.
    min_share *= math.sqrt(len(log) / sample.n_rounds)
    ranked = np.argsort(np.negative(skills), kind="stable").tolist()
    kept: list[int] = []
    for dim in ranked:
        if skills[dim] > 1 and share(*kept, dim) >= min_share:
            kept.append(dim)
    return tuple(sorted(kept or [max(ranked, key=share)]))


@dataclass(frozen=True, kw_only=True)
class FittedAdaptive(Fitted):
    dims: Dims = field()
    model: Model = field()
    constants: Constants
    slopes: np.ndarray  # Of the model's value in its coefficients, in the sample.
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
        """Plain and shrunk. Mass that the two policies share is never shrunk."""
        weight = batch.weights(ITEMS) if self.log_only else np.zeros(len(batch.log))
        excess = np.maximum(weight - 1, 0)
        return weight, weight - excess**2 / (self.cap + excess)

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        weight, shrunk = self._item_weights(batch)
        reward, fitted = batch.log.reward, batch.exposure * fitted_by(self.model, batch)
        return {
            "weight": batch.weights(self.dims),
            "fitted": fitted,
            "item weight": weight * batch.exposure,
            "item term": weight * reward,
            "shrunk term": shrunk * (reward - fitted),
            **(self.log_only.control(batch) if self.log_only else {}),
        }

    def expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        return batch.latest(self.model, lambda: self._expected(batch))

    def _expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        link, draws = self.model.link, list(self.model.draws(batch))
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
        return replace(equations, slopes=self.model.slopes(batch, np.arange(len(batch.log))))

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        """The model's result, if it adds enough to that of the log alone."""
        found = self.by_model(sums, alpha)
        if self.log_only is None:
            return found
        alone = self.log_only.of_columns(sums, alpha, "item ", sums.equations.heaviest)
        narrow, wide = lifts.lift(found, alpha), lifts.lift(alone, alpha)
        # A plan is for reaching a verdict.
        adds_verdict = sums.scale is not None or (wide.holds(0) and not narrow.holds(0))
        if narrow.width * (1 if adds_verdict else self.constants.min_narrowing) < wide.width:
            return found
        noise = math.hypot(lifts.sampling_error(found), self.direct_error)
        noise *= 2 * t_quantile(alpha, sums.moments.n_units)
        value, baseline = alone.value if wide.width < noise else found.value, sums.baseline[0]
        value = np.clip(value, baseline + wide.lower, baseline + wide.upper)
        value = float(np.clip(value, alone.interval.lower, alone.interval.upper))
        alone = replace(alone, value=value, has_direct_effect=found.has_direct_effect)
        return replace(alone, alerts=found.alerts, reason=found.reason) if wide.holds(0) else alone

    def by_model(self, sums: Sums, alpha: float) -> Conclusion:
        """The regression's value, with an interval that is built on the link's scale."""
        low, high = sums.reward_bounds
        is_untrained = sums.has_a_handful or not np.ptp(sums.reward_range)
        if is_untrained or sums.moments.n_units < 2 or not sums.mean("weight"):
            value = float(np.clip(sums.mean("direct"), *sums.reward_range))
            anything = Interval(value, low, high, (high - low) / 4)
            alerts = () if is_untrained else (GUESS,)
            return Conclusion(value, anything, {}, sums, allows_for_bias=True, alerts=alerts)

        link, quantile = self.model.link, t_quantile(alpha, sums.moments.n_units)
        value, gradient, std_error, unreached = self._estimate(sums)
        eta = self.model.eta(value)
        margin = quantile * std_error / link.unit / link.variance(link.mean(eta))
        # A model shrinks every effect, so the end away from the logged value reaches further.
        gain = np.clip(eta - self.model.eta(sums.mean("reward")), -1, 1)
        missed = quantile * self.constants.error * unreached * gain
        lower = float(link.reward(eta - margin + min(missed, 0)))
        upper = float(link.reward(eta + margin + max(missed, 0)))
        interval = Interval(value, lower, upper, std_error).within(low, high).at(value)

        unseen = self.log_only.unseen_mass(sums, "item ", quantile) if self.log_only else 0.0
        is_guess = margin + unseen * quantile * self.unseen_error > 1
        has_direct_effect, shift = self.model.p_direct_effect > CLEAR, 0.0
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
        """The value, its gradient and standard error, and the share that is left to the model.

        The `feature_prior` is the spread of the coefficient of f, by default the model's error.
        """
        model, link = self.model, self.model.link
        error = self.constants.error * (1 + model.scale)
        whole, unit = sums.whole or sums, link.unit
        slopes = self.slopes if sums.equations.slopes is None else sums.equations.slopes
        slopes = slopes * sums.mean("direct slope") / slopes[LEVEL]
        thinning = max(sums.thinning(), sums.thinning("shrunk term"))
        dispersion = model.dispersion * thinning / (sums.scale or 1)
        n_rounds = whole.count / (sums.scale or 1)
        step = sums.equations.step(model, slopes, n_rounds, dispersion, feature_prior or error)

        usual = link.variance(link.mean(model.eta(whole.mean("reward"))))
        by_level = (step.unreached - step.by_features * step.feature_slope) / usual
        by_residuals = {"shrunk term": 1, "term": step.by_features, "residual": by_level}
        gradient = by_residuals | {"direct": 1}
        value = sums.mean("direct") + sums.mean("shrunk term")
        # A long step overshoots on one of the two scales, so it is taken on the other.
        eta = model.eta(value)
        on_link = link.reward(eta + step.shift / link.variance(link.mean(eta))) - value
        value += min(unit * step.shift, on_link, key=abs)
        # A period shares the whole log's step, and departs from it by its own residuals.
        value += sum(gradient[k] * (sums.mean(k) - whole.mean(k)) for k in ("term", "residual"))

        variance = sums.std_error(gradient) ** 2 + self.direct_error**2 / (sums.scale or 1)
        # Rounds that happen to lack a heavy click spread less than the model expects them to.
        variance += max(0.0, unit**2 * step.variance - sums.std_error(by_residuals) ** 2)
        variance += (unit * error * step.unreached) ** 2
        value = float(np.clip(value, *sums.reward_bounds))
        return value, gradient, math.sqrt(variance), abs(step.unreached) / slopes[LEVEL]

    def _biases(
        self,
        interval: Interval,
        unseen: float,
        shift: float,
        quantile: float,
        bounds: tuple[float, float],
    ) -> tuple[float, ...]:
        """For the `unseen` items, a `shift`, and unsupported features, which can earn anything."""
        if not (unseen or shift or self.unsupported):
            return ()
        eta = self.model.eta(interval.value) + quantile * self.unseen_error * np.array([-1, 1])
        biases = unseen * (self.model.link.reward(eta) - interval.value)
        biases += self.unsupported * (np.array(bounds) - interval.value)
        biases += np.sort([shift, 0])
        return tuple(biases.clip(bounds[0] - interval.lower, bounds[1] - interval.upper).tolist())
