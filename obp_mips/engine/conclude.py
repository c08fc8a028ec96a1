"""The engine's last stage: from a pass's totals to each target's values and warnings."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..alerts import Alert
from ..diagnostics import extremes, logging_policy
from ..diagnostics.calibration import Misfit
from ..diagnostics.leaks import Leak
from ..diagnostics.weights import Diagnostics
from ..intervals.sums import Sums
from ..log.lost import NOTABLE
from ..numerics.threads import one_blas_thread, slices
from ..policies import PolicyRows
from ..weights.core.weighting import policies_of
from . import lifts, review
from .batch import ITEMS
from .fitting import Fit, SummarizedLog
from .lists import for_lists, ratio_of
from .protocol import Conclusion, Fitted
from .score import Totals


@dataclass(frozen=True)
class Evaluation:
    """The results for one target policy.

    `conclusions` has each estimator's. The fields from `used` on describe the first estimator.
    """

    conclusions: Mapping[str, Conclusion]
    check: Conclusion | None  # By weights on the items, wherever the log has probabilities.
    check_alerts: tuple[Alert, ...]  # Those that it would have as the first estimator.
    used: Fitted  # The part of the estimator whose sums it concluded from.
    diagnostics: Diagnostics
    alerts: tuple[Alert, ...]
    ratio: float  # Its value over the logged one, slot by slot.
    #: Concludes again at another alpha and, with a second argument, for a log that much longer.
    again: Callable[..., Conclusion]
    leak: Leak
    periods: Mapping[str, Evaluation] = field(default_factory=dict)
    twin: Evaluation | None = None  # Of the same candidate, served with production's exploration.

    @property
    def headline(self) -> Conclusion:
        return next(iter(self.conclusions.values()))

    @property
    def grave(self) -> list[Alert]:
        """The warnings whose fault could move the value by more than its interval's width."""
        return lifts.grave(self.alerts, self.headline)

    def having(self, code: str) -> list[Alert]:
        return [alert for alert in self.alerts if alert.code == code]


@one_blas_thread
def conclude(
    fit: Fit, totals: Totals, alpha: float, ratios: Mapping[str, float] | None = None
) -> dict[str, Evaluation]:
    """Turn the totals of the scoring pass into an `Evaluation` for each target.

    A cascade is corrected by each target's ratio of clicks to production's. `ratios` has those if
    this run is of another reward or of a segment.
    """
    log, summary = fit.log, fit.log.summary
    policies = policies_of(next(iter(log.sampled.values())).weightings, by_slot=True)
    singles = {k: summary.n_rounds * p.single for k, p in policies.items() if p.single is not None}
    masses: dict[str | None, np.ndarray] = singles | dict(totals.masses)
    mismatches, misfit = _mismatches(log, policies.get(None), masses.get(None), totals)
    others = [alert for alert in log.setup.alerts if alert.code != "logging_mismatch"]
    others += extremes.alerts_for(summary, log.source.place)
    evaluations = {}
    for target in fit.fitted:
        candidate = log.setup.twins.get(target, target)
        leak = log.leaks.get(candidate, Leak()).allowing_for_misfit(misfit.size if misfit else 0.0)
        unlogged = float(masses[target][summary.counts == 0].sum()) / summary.n_rounds
        bounded = mismatches
        if mismatches and misfit is not None:
            sample = log.sampled[target]
            shifts = misfit.shifts(sample.weights(ITEMS), sample.log, sample.exposure)
            sized = (logging_policy.sized(alert, misfit.size) for alert in mismatches)
            bounded = [alert._replace(shifts=shifts) for alert in sized]
        stage = _Target(fit, totals, target, leak, unlogged, (ratios or {}).get(target))
        of_the_log = [*bounded, *leak.alerts, *stage.with_losses(others)]
        evaluations[target] = stage.evaluation(alpha, of_the_log)
    for twin, candidate in log.setup.twins.items():
        if twin in evaluations:
            evaluations[candidate] = replace(evaluations[candidate], twin=evaluations.pop(twin))
    return evaluations


def _mismatches(
    log: SummarizedLog, logging: PolicyRows | None, mass: np.ndarray | None, totals: Totals
) -> tuple[list[Alert], Misfit | None]:
    """Check the logged items against the stated policy or, without one, the propensities.

    Return the warnings, and the size of the misfit if it was measured. `mass` is how often the
    stated policy would have shown each item.
    """
    summary, label, misfit = log.summary, log.source.label, None
    # A warning from the audit says where the mismatch is, which is more than that there is one.
    alerts = [alert for alert in log.setup.alerts if alert.code == "logging_mismatch"]
    if logging is not None and mass is not None:
        stated = logging, mass, totals.n_mismatches, label
        alerts = alerts or list(logging_policy.policy_alerts(summary, *stated))
        if not log.whole and (alerts or any(leak.is_found for leak in log.leaks.values())):
            misfit = Misfit.of(summary, logging, mass)
        return alerts, misfit
    alerts = alerts or list(logging_policy.propensity_alerts(summary))
    if not alerts and summary.propensities and not log.whole:
        misfit = Misfit.of_propensities(summary)
        alerts = list(logging_policy.uneven_propensities(summary, misfit.size, label))
    return alerts, misfit


@dataclass(frozen=True)
class _Target:
    """Concludes for one target, on the whole log or in one `period`."""

    fit: Fit
    totals: Totals
    name: str
    leak: Leak
    unlogged: float
    ratio: float | None
    period: int | None = None

    def sums(self, fitted: Fitted) -> Sums:
        """Return an estimator's sums: over the whole log if it was scored, or else the sample."""
        parts, sample = [], self.fit.log.sampled[self.name]
        for part in fitted.parts:
            sums = self.totals.sums.get((self.name, part.key)) or part.terms(sample).sums()
            if self.period is not None:
                sums = replace(sums.periods[self.period], equations=sums.equations, whole=sums)
            parts.append(replace(sums, key=(self.name, part.key)))
        return replace(parts[0], parts=tuple(parts))

    def conclusion(self, fitted: Fitted, alpha: float, scale: float = 0) -> Conclusion:
        """Conclude with one estimator. With a `scale`, it is for a log so many times as long."""
        sums, lists = self.sums(fitted), self.fit.log.lists
        by_slot = fitted.conclude(sums.planned(scale) if scale else sums, alpha)
        by_slot = by_slot.widened(fitted.draw_error / math.sqrt(scale or 1), alpha)
        return for_lists(by_slot, lists, self.name, alpha, self.ratio) if lists else by_slot

    def evaluation(
        self, alpha: float, of_the_log: Sequence[Alert], of_the_sample: Sequence[Alert] = ()
    ) -> Evaluation:
        """Conclude with every estimator, and add each one's warnings to those `of_the_log`.

        A period uses only the first estimator, and is given the warnings `of_the_sample`, since it
        has no sample of its own.
        """
        fit, log = self.fit, self.fit.log
        sample, fitted = log.sampled[self.name], list(fit.fitted[self.name].items())
        if self.period is not None:
            fitted = fitted[:1]
        conclusions = {name: self.conclusion(one, alpha) for name, one in fitted}
        first, headline = fitted[0][1], conclusions[fitted[0][0]]
        check = self.conclusion(fit.checks[self.name], alpha) if fit.checks else None
        used = next(part for part in first.parts if (self.name, part.key) == headline.sums.key)
        unsupported = sample.unsupported_mass(used.dims)
        diagnostics = Diagnostics.of(headline.sums, unsupported, self.unlogged)
        if self.period is None:
            of_the_sample = list(review.of_the_sample(headline, check, used, sample))
        of_the_sums = list(review.of_the_sums(headline, diagnostics, used, sample))
        of_the_check = list(self.alerts_of(check)) if check and not log.whole else []
        if headline.rests_on == "log" and used.dims != ITEMS:
            lift = lifts.lift(headline, alpha)
            of_the_sums = review.with_item_weights(of_the_sums, of_the_check, lift)
        alerts = (
            *review.of_the_lists(log.lists, diagnostics, sample.log),
            *of_the_log,
            *of_the_sums,
            *of_the_sample,
        )
        # A leak explains whatever else looks wrong, but how the tables were read may explain it.
        if self.leak.is_found:
            alerts = (*self.leak.alerts, *log.setup.alerts)
        periods = {}
        if fit.periods:
            for number in sorted(headline.sums.periods):
                level = alpha / len(headline.sums.periods)
                within = replace(self, period=number).evaluation(level, of_the_log, of_the_sample)
                periods[fit.periods.label(number)] = within
        return Evaluation(
            conclusions=conclusions,
            check=check,
            check_alerts=(*of_the_log, *of_the_check) if check and not log.whole else (),
            used=used,
            diagnostics=diagnostics,
            alerts=alerts,
            ratio=ratio_of(first.conclude(self.sums(first), alpha)) if log.lists else 1.0,
            again=partial(self.conclusion, first),
            leak=self.leak,
            periods=periods,
        )

    def alerts_of(self, check: Conclusion) -> Iterator[Alert]:
        fitted, sample = self.fit.checks[self.name], self.fit.log.sampled[self.name]
        figures = Diagnostics.of(check.sums, sample.unsupported_mass(ITEMS), self.unlogged)
        return review.of_the_sums(check, figures, fitted, sample)

    def with_losses(self, alerts: Sequence[Alert]) -> list[Alert]:
        """Return the `alerts`, with each loss of rewards bounded for this target's lift."""
        log, bounded = self.fit.log, {}
        fitted = self.fit.checks.get(self.name) or next(iter(self.fit.fitted[self.name].values()))
        for found in log.lost:
            parts = [np.empty(0)]
            for rows in slices(len(found.rounds), log.setup.most_rounds):
                batch = log.coded.batches(found.rounds.take(rows))[self.name]
                parts.append(batch.weights(fitted.dims))
            weights, sums = np.concatenate(parts), self.sums(fitted)
            alert = found.alert(weights, sums.heaviest.max(), log.summary.n_rounds)
            lost = abs(weights @ found.rounds.reward) / log.summary.n_rounds
            if not found.lost.is_slight or lost > NOTABLE * sums.mean("weighted size"):
                bounded[alert.text] = alert
        return [*(alert for alert in alerts if alert.text not in bounded), *bounded.values()]
