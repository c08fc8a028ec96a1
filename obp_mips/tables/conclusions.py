"""From the merged scores to a `Report`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..columns import Dims
from ..estimation.candidates import path_frame
from ..inference import diagnostics, direct_effect
from ..inference.diagnostics import Diagnostics
from ..inference.interval import Interval, difference
from ..inference.tally import WEIGHT
from ..report.report import Comparison, PolicyReport, Report
from ..selection.mse import reward_aware
from ..selection.slope import Candidate
from ..weights.action import ActionWeighting
from ..weights.catalog import CatalogWeighting
from . import logging_check, verdicts
from .scoring import Scorer, Scores, kind_of
from .spread import Reading, Spread
from .survey import Sample

MIN_CLUSTERS = 30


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
        self._has_direct_effect: set[str] = set()
        self.dims = layout.items.catalog.features.dims
        self.contradictions = self.scorer.stand_in.warnings if self.scorer.stand_in else []
        if layout.logging is not None:
            expected = layout.logging.mass(self.scores.usage[None])
            found = (self.scores.counts, expected, self.scores.n_mismatches)
            self.contradictions = list(logging_check.contradictions(layout, *found))

    def report(self, notes: Sequence[str]) -> Report:
        names = list(self.layout.targets)
        policies = {name: self._policy(name) for name in names}
        comparisons = [self._compare(*pair, policies) for pair in itertools.combinations(names, 2)]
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

    def _compare(self, first: str, second: str, policies: Mapping[str, PolicyReport]) -> Comparison:
        pair = (first, second)
        gap = self.spread.difference(*(self._read(name, self.estimators[0]) for name in pair))
        for sign, name in zip((1, -1), pair, strict=True):
            gap = self._allowing_for_unsupported(gap, name, policies[name].diagnostics, sign)
        doubt = policies[first].doubt or policies[second].doubt
        if not doubt and self._has_direct_effect & set(pair):
            doubt = verdicts.UNCONFIRMED
            if self.scorer.with_ips:
                one, other = (self._read(name, "snips").interval for name in pair)
                unpaired = difference(one, other, math.hypot(one.std_error, other.std_error))
                doubt = "" if verdicts.agree(gap, unpaired) else doubt
        return Comparison(first, second, gap, verdicts.verdict(gap, doubt)[0])

    def _allowing_for_unsupported(
        self, gap: Interval, name: str, figures: Diagnostics, sign: int = 1
    ) -> Interval:
        """What the log cannot show may earn any reward in its range. Pairing does not cancel it."""
        tally, value = (
            self.scores.tallies[name, self.dims],
            self._read(name, "snmips").interval.value,
        )
        for reward in (tally.lowest_outcome, tally.highest_outcome):
            gap = gap.allowing_for(sign * figures.unsupported_mass * (reward - value))
        return gap

    def _read(self, name: str, estimator: str) -> Reading:
        kind = kind_of(estimator, self.dims)
        return self.spread.read((name, kind), self_normalized=estimator not in ("mips", "ips"))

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
        direct = (
            []
            if is_ips
            else [*self._direct_effect(weighting), *self._ips_differs(name, headline.interval)]
        )
        lift = self._allowing_for_unsupported(self.spread.lift(headline), name, figures)
        doubt = verdicts.doubt(figures, bool(self.contradictions))
        if direct:
            self._has_direct_effect.add(name)
            if not (
                self.scorer.with_ips
                and verdicts.agree(lift, self.spread.lift(self._read(name, "snips")))
            ):
                doubt = doubt or verdicts.UNCONFIRMED
        verdict, reason = verdicts.verdict(lift, doubt)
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

    def _ips_differs(self, name: str, found: Interval) -> Iterator[str]:
        if self.scorer.with_ips:
            ips = self._read(name, "snips").interval
            yield from verdicts.ips_warnings(self.scores.tallies[name, "ips"], ips, found)

    def _general_warnings(self) -> Iterator[str]:
        if self._is_blind:
            yield logging_check.unknown_logging(self.layout)
        if self.layout.cluster and self.spread.n_units < MIN_CLUSTERS:
            yield (
                f"Column {self.layout.cluster!r} has only {self.spread.n_units} clusters, below "
                f"{MIN_CLUSTERS}, so the intervals are rough. Cluster by a finer column."
            )
