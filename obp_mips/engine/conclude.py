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
from ..weights.core.weighting import policies_of
from . import lifts, review
from .batch import ITEMS
from .fitting import Fit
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
    #: At another alpha and, if given, for a log some times as long.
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
    # Where the mismatch is says more than that there is one.
    mismatches = [alert for alert in log.setup.alerts if alert.code == "logging_mismatch"]
    others = [alert for alert in log.setup.alerts if alert not in mismatches]
    others += extremes.alerts_for(summary, log.source.place)
    misfit = None
    if None in policies:
        stated = (policies[None], masses[None], totals.n_mismatches, log.source.label)
        mismatches = mismatches or list(logging_policy.policy_alerts(summary, *stated))
        if not log.whole and (mismatches or any(leak.is_found for leak in log.leaks.values())):
            misfit = Misfit.of(summary, policies[None], masses[None])
    else:
        mismatches = mismatches or list(logging_policy.propensity_alerts(summary))
        if not mismatches and summary.propensities and not log.whole:
            misfit = Misfit.of_propensities(summary)
            uneven = logging_policy.uneven_propensities(summary, misfit.size, log.source.label)
            mismatches = list(uneven)
    evaluations = {}
    for target in fit.fitted:
        candidate = log.setup.twins.get(target, target)
        leak, sample = log.leaks.get(candidate, Leak()), log.sampled[target]
        leak = leak.given(misfit.size if misfit else 0.0)
        unlogged = float(masses[target][summary.counts == 0].sum()) / summary.n_rounds
        known = mismatches
        if mismatches and misfit is not None:
            shifts = misfit.shifts(sample.weights(ITEMS), sample.log, sample.exposure)
            sized = (logging_policy.sized(alert, misfit.size) for alert in mismatches)
            known = [alert._replace(shifts=shifts) for alert in sized]
        stage = _Target(fit, totals, target, leak, unlogged, (ratios or {}).get(target))
        evaluations[target] = stage.evaluation(
            alpha, [*known, *leak.alerts, *stage.with_losses(others)]
        )
    for twin, candidate in log.setup.twins.items():
        if twin in evaluations:
            evaluations[candidate] = replace(evaluations[candidate], twin=evaluations.pop(twin))
    return evaluations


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
        parts, sample = [], self.fit.log.sampled[self.name]
        for part in fitted.parts:
            sums = self.totals.sums.get((self.name, part.key)) or part.terms(sample).sums()
            if self.period is not None:
                sums = replace(sums.periods[self.period], equations=sums.equations, whole=sums)
            parts.append(replace(sums, key=(self.name, part.key)))
        return replace(parts[0], parts=tuple(parts))

    def conclusion(self, fitted: Fitted, alpha: float, scale: float = 0) -> Conclusion:
        sums, lists = self.sums(fitted), self.fit.log.lists
        by_slot = fitted.conclude(sums.planned(scale) if scale else sums, alpha)
        by_slot = by_slot.widened(fitted.draw_error / math.sqrt(scale or 1), alpha)
        return for_lists(by_slot, lists, self.name, alpha, self.ratio) if lists else by_slot

    def evaluation(
        self, alpha: float, known: Sequence[Alert], later: Sequence[Alert] = ()
    ) -> Evaluation:
        """Conclude with every estimator, and gather the warnings.

        `known` are warnings about the log itself. A period uses only the first estimator, and gets
        as `later` the warnings that came from the whole log's sample.
        """
        fit, is_whole = self.fit, self.period is None
        sample, fitted = fit.log.sampled[self.name], list(fit.fitted[self.name].items())
        conclusions = {
            k: self.conclusion(one, alpha) for k, one in fitted[: None if is_whole else 1]
        }
        first, headline = fitted[0][1], conclusions[fitted[0][0]]
        check = self.conclusion(fit.checks[self.name], alpha) if fit.checks else None
        used = next(part for part in first.parts if (self.name, part.key) == headline.sums.key)
        diagnostics = Diagnostics.of(
            headline.sums, sample.unsupported_mass(used.dims), self.unlogged
        )
        later = list(review.of_the_sample(headline, check, used, sample)) if is_whole else later
        alerts = (*known, *review.of_the_sums(headline, diagnostics, used, sample), *later)
        alerts = (*review.of_the_lists(fit.log.lists, diagnostics, sample.log), *alerts)
        ratio = ratio_of(first.conclude(self.sums(first), alpha)) if fit.log.lists else 1.0
        numbers = sorted(headline.sums.periods)
        periods = {
            fit.periods.label(k): replace(self, period=k).evaluation(
                alpha / len(numbers), known, later
            )
            for k in numbers
            if fit.periods
        }
        # A leak explains whatever else looks wrong, but how the tables were read may explain it.
        alerts = (*self.leak.alerts, *fit.log.setup.alerts) if self.leak.is_found else alerts
        again = partial(self.conclusion, first)
        of_check = (*known, *self.alerts_of(check)) if check and not fit.log.whole else ()
        return Evaluation(
            conclusions,
            check,
            of_check,
            used,
            diagnostics,
            alerts,
            ratio,
            again,
            self.leak,
            periods,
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
            weights = [np.empty(0)]
            for rows in slices(len(found.rounds), log.setup.most_rounds):
                batch = log.coded.batches(found.rounds.take(rows))[self.name]
                weights.append(batch.weights(fitted.dims))
            sums = self.sums(fitted)
            alert = found.alert(np.concatenate(weights), sums.heaviest.max(), log.summary.n_rounds)
            lost = abs(np.concatenate(weights) @ found.rounds.reward) / log.summary.n_rounds
            if not found.lost.is_slight or lost > NOTABLE * sums.mean("weighted size"):
                bounded[alert.text] = alert
        return [*(alert for alert in alerts if alert.text not in bounded), *bounded.values()]
