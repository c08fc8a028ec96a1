"""From the merged scores to a `Report`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..columns import Dims
from ..estimation.candidates import path_frame
from ..inference import diagnostics, direct_effect
from ..inference.diagnostics import Diagnostics
from ..inference.interval import Interval
from ..inference.tally import WEIGHT
from ..report.report import Comparison, PolicyReport, Report
from ..selection.mse import reward_aware
from ..selection.slope import Candidate
from ..weights.action import ActionWeighting
from ..weights.catalog import CatalogWeighting
from . import logging_check
from .scoring import Scorer, Scores, kind_of
from .spread import Reading, Spread
from .survey import Sample

MIN_CLUSTERS = 30
# Beyond these, an interval that excludes zero still gives no verdict.
MAX_UNSUPPORTED_MASS = 0.05
MAX_MEAN_WEIGHT_GAP = 0.25


@dataclass
class Conclusions:
    scorer: Scorer
    scores: Scores
    sample: Sample | None
    estimators: Sequence[str]  # The first is the headline.
    alpha: float

    def __post_init__(self) -> None:
        self.layout = layout = self.scorer.layout
        self.spread = Spread(self.scores, self.alpha, list(layout.targets))
        self.dims = layout.items.catalog.features.dims
        self.contradictions: list[str] = []
        if layout.logging is not None:
            expected = layout.logging.mass(self.scores.usage[None])
            found = (self.scores.counts, expected, self.scores.n_mismatches)
            self.contradictions = list(logging_check.contradictions(layout, *found))

    def report(self, notes: Sequence[str]) -> Report:
        names = list(self.layout.targets)
        policies = {name: self._policy(name) for name in names}
        headline = {name: self._read(name, self.estimators[0]) for name in names}
        comparisons = []
        for first, second in itertools.combinations(names, 2):
            gap = self.spread.difference(headline[first], headline[second])
            verdict = _verdict(gap, policies[first].doubt or policies[second].doubt)[0]
            comparisons.append(Comparison(first, second, gap, verdict))
        return Report(
            policies=policies,
            comparisons=tuple(comparisons),
            logged=self.spread.logged().interval,
            n_rounds=self.spread.n_rounds,
            n_items=len(self.layout.items),
            alpha=self.alpha,
            assumptions=tuple(logging_check.assumptions(self.layout)),
            notes=tuple(notes),
        )

    def _read(self, name: str, estimator: str) -> Reading:
        kind = kind_of(estimator, self.dims)
        return self.spread.read((name, kind), estimator not in ("mips", "ips"), estimator == "mdr")

    def _policy(self, name: str) -> PolicyReport:
        readings = {e: self._read(name, e) for e in self.estimators if e != "mips_mse"}
        estimates = {estimator: reading.interval for estimator, reading in readings.items()}
        headline, features = readings[self.estimators[0]], self.layout.items.features
        tally = self.scores.tallies[headline.key]
        if tally.mean(WEIGHT) == 0:
            raise ValueError(
                f"The log holds no item like those that {name!r} shows, so it cannot estimate "
                "that policy's value. Use fewer or coarser `features`"
            )
        path = path_frame(None)
        if "mips_mse" in self.estimators:
            selection = reward_aware(
                lambda subsets: [self._candidate(name, dims) for dims in subsets],
                self.scorer.paths[name],
                estimates["mdr"].value,
                quantile=1.96,
            )
            chosen = self.spread.read((name, selection.dims), self_normalized=False)
            estimates["mips_mse"] = chosen.interval.reaching(estimates["mdr"])
            path = path_frame(selection)
            path["dims"] = [tuple(features[dim] for dim in dims) for dims in path["dims"]]

        weighting, is_ips = self._on_sample(name), headline.key[1] == "ips"
        mass = self.layout.targets[name].mass(self.scores.usage[name]) / self.spread.n_rounds
        unsupported = self._unsupported(mass, weighting, is_ips)
        figures = Diagnostics.of(tally, unsupported, float(mass[self.scores.counts == 0].sum()))
        direct = [] if is_ips else list(self._direct_effect(weighting))
        lift = self.spread.lift(headline)
        doubt = self._doubt(figures)
        if direct and not doubt and not self._ips_agrees(name, lift):
            doubt = "items differ in ways that their features miss, and IPS cannot confirm the lift"
        verdict, reason = _verdict(lift, doubt)
        if verdict != "cannot tell" and self._is_blind:
            reason += ", if the assumption about the logging policy holds"
        warnings = [*self.contradictions, *diagnostics.warnings_for(figures, tally), *direct]
        return PolicyReport(
            estimator=self.estimators[0],
            estimates=estimates,
            lift=lift,
            verdict=verdict,
            reason=reason,
            doubt=doubt,
            features=() if is_ips else features,
            selection_path=path,
            diagnostics=figures,
            warnings=(*warnings, *self._general_warnings()),
            sample_weights=self._sample_weights(weighting),
        )

    @property
    def _is_blind(self) -> bool:
        return self.layout.logging is None and self.layout.propensity is None

    def _candidate(self, name: str, dims: Dims) -> Candidate:
        found = self.spread.read((name, dims), self_normalized=False).interval
        return Candidate(dims, found.value, 1.96 * found.std_error)

    def _on_sample(self, name: str) -> CatalogWeighting | None:
        if self.sample is None:
            return None
        rounds, scorer = self.sample.rounds, self.scorer
        target = scorer.targets_at(rounds)[list(self.layout.targets).index(name)]
        x = self.sample.inputs.x if self.layout.context else None
        return scorer.weighting(rounds, target, scorer.logging_at(rounds), x)

    def _sample_weights(self, weighting: CatalogWeighting | None) -> np.ndarray | None:
        if weighting is None or self.sample is None:
            return None
        sample, stand_in = self.sample, self.scorer.stand_in
        to_shared = stand_in.weights(sample.rounds, sample.inputs, sample.folds) if stand_in else 1
        return weighting.weights([self.dims])[0] * to_shared

    def _unsupported(
        self, mass: np.ndarray, weighting: CatalogWeighting | None, is_ips: bool
    ) -> float:
        logging = self.scorer.logging
        if not logging.has_zeros:
            return 0.0
        if logging.keys is not None:
            assert weighting is not None
            problem = weighting.problem
            return (ActionWeighting(problem) if is_ips else weighting).unsupported_mass(self.dims)
        catalog, reached = self.layout.items.catalog, logging.probs[0]
        if not is_ips:
            reached = catalog.shared_mass(logging.probs, self.dims)[0][catalog.cell]
        return float(mass[reached == 0].sum())

    def _direct_effect(self, weighting: CatalogWeighting | None) -> Iterator[str]:
        sample, model = self.sample, self.scorer.reward_model
        if weighting and sample and model and self.layout.logging is not None:
            residual = sample.rounds.reward - model(sample.inputs, sample.folds)
            yield from direct_effect.warnings_for(weighting, residual, thorough=True)

    def _ips_agrees(self, name: str, lift: Interval) -> bool:
        if (name, "ips") not in self.scores.tallies:
            return False
        other = self.spread.lift(self._read(name, "snips"))
        return other.lower > 0 if lift.value > 0 else other.upper < 0

    def _doubt(self, figures: Diagnostics) -> str:
        if self.contradictions:
            return "the log contradicts the stated logging policy"
        if figures.unsupported_mass > MAX_UNSUPPORTED_MASS:
            return f"the log says nothing of {figures.unsupported_mass:.0%} of what it would show"
        if abs(figures.mean_weight - 1) > MAX_MEAN_WEIGHT_GAP:
            return f"the weights average {figures.mean_weight:.2f}, and should average 1"
        if figures.effective_sample_size < diagnostics.MIN_EFFECTIVE_SIZE:
            return f"the log is worth only {figures.effective_sample_size:.0f} rounds of it"
        return ""

    def _general_warnings(self) -> Iterator[str]:
        if self._is_blind:
            yield logging_check.unknown_logging(self.layout)
        if self.layout.cluster and self.spread.n_units < MIN_CLUSTERS:
            yield (
                f"Column {self.layout.cluster!r} has only {self.spread.n_units} clusters, below "
                f"{MIN_CLUSTERS}, so the intervals are rough. Cluster by a finer column."
            )


def _verdict(gap: Interval, doubt: str) -> tuple[str, str]:
    if doubt:
        return "cannot tell", doubt
    # Rounding error must not make a policy differ from itself.
    if gap.lower > 1e-12:
        return "better", "the whole interval of the lift is above zero"
    if gap.upper < -1e-12:
        return "worse", "the whole interval of the lift is below zero"
    return "cannot tell", "the interval of the lift includes zero"
