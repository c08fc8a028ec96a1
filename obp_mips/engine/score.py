"""From a batch to sums that merge."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from ..diagnostics.logging_policy import count_mismatches
from ..intervals.sketch import Sketch
from ..intervals.sums import Means, Sums, Terms
from ..log import Log
from ..log.times import Periods
from ..numerics.moments import Moments
from ..numerics.threads import slices
from ..progress import Progress
from ..weights.core.weighting import policies_of
from .batch import Batch
from .protocol import Fitted
from .setup import Setup

CODED_ROUNDS = 2**17  # Covariates can be hundreds of columns wide, and histories as long.
MANY_JOBS = 50
MAX_EXACT_PAIRED = 8

#: A target's name, and a fitted estimator's key.
Key = tuple[str, Hashable]
Joint = Any  # `Means`, or a `Sketch` if they are very many.


@dataclass(frozen=True)
class Totals:
    """What a pass over the log adds up."""

    sums: Mapping[Key, Sums]
    joint: Joint | None = None  # Several targets' columns together, by their key and name.
    masses: Mapping[str | None, np.ndarray] = field(default_factory=dict)  # By policy and item.
    n_mismatches: int = 0  # Of propensities that are not the stated logging policy's.

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            {key: sums + other.sums[key] for key, sums in self.sums.items()},
            self.joint and other.joint and self.joint + other.joint,
            {name: mass + other.masses[name] for name, mass in self.masses.items()},
            self.n_mismatches + other.n_mismatches,
        )


@dataclass(frozen=True)
class Scorer:
    """All that a worker needs to score its rounds. With `checks`, it also sums the policies."""

    setup: Setup
    jobs: Mapping[Key, Fitted]
    paired: tuple[Key, ...] = ()
    checks: bool = False
    expected: Callable[[Fitted, Batch], Mapping[str, np.ndarray]] | None = None  # Or their own.
    periods: Periods | None = None
    timed: frozenset[Key] = frozenset()  # The jobs that are also summed by period.

    @classmethod
    def of(cls, setup: Setup, fitted: Mapping[str, Iterable[Fitted]]) -> Scorer:
        """The first of each target's estimators is paired with those of the other targets."""
        jobs: dict[Key, Fitted] = {}
        paired = []
        for target, (first, *others) in fitted.items():
            jobs |= {(target, part.key): part for one in (first, *others) for part in one.parts}
            if target not in setup.twins:
                paired += [(target, p.key) for p in first.parts if p.model is first.parts[0].model]
        has_pairs = len({target for target, _ in paired}) > 1
        return cls(setup, jobs, tuple(dict.fromkeys(paired)) if has_pairs else (), checks=True)

    def __call__(self, log: Log) -> Totals:
        is_wide = log.context is not None or log.time is not None
        is_coded = is_wide or any(job.model for job in self.jobs.values())
        size = min(CODED_ROUNDS if is_coded else len(log), self.setup.most_rounds)
        parts = map(log.take, slices(len(log), size))
        return reduce(operator.add, (self.totals(self.setup.batches(part)) for part in parts))

    def totals(self, batches: Mapping[str, Batch]) -> Totals:
        sums, columns = {}, {}
        with Progress(len(self.jobs), "subsets", quiet=len(self.jobs) < MANY_JOBS) as progress:
            for target, batch in batches.items():
                jobs = [(key, job) for key, job in self.jobs.items() if key[0] == target]
                for dims in batch.weighted([job.dims for _, job in jobs]):
                    for key, job in (pair for pair in jobs if batch.resolved(pair[1].dims) == dims):
                        expected = self.expected(job, batch) if self.expected else None
                        terms = job.terms(batch, expected)
                        summed = terms.sums(self.period(key, batch.log.time))
                        sums[key] = replace(summed, equations=job.equations(batch))
                        if key in self.paired:
                            columns[key] = self.paired_columns(key, terms)
                        progress.advance(1)
        joint = self.joint(columns, batch.log.group, batch.log.count)
        if not self.checks:
            return Totals(sums, joint)
        policies = policies_of(batch.weightings, by_slot=True)
        masses = {
            k: policy.mass_of(batch.log) for k, policy in policies.items() if policy.single is None
        }
        logging = policies.get(None)
        return Totals(sums, joint, masses, count_mismatches(batch.log, logging) if logging else 0)

    def period(self, key: Key, time: np.ndarray | None) -> np.ndarray | None:
        """Return each round's period, if this job is summed by period."""
        if not self.periods or key not in self.timed or time is None:
            return None
        return self.periods.of(time)

    def paired_columns(
        self, key: Key, terms: Terms, more: Mapping[str, np.ndarray] | None = None
    ) -> Mapping[Hashable, np.ndarray] | Sketch:
        """Return what `joint` needs of one job: its columns or, of many jobs, a sketch of them."""
        columns = {**terms.paired(), **(more or {})}
        named: dict[Hashable, np.ndarray] = {(key, name): row for name, row in columns.items()}
        is_counted = terms.count is not None and terms.count.dtype.kind != "f"
        if len(self.paired) <= MAX_EXACT_PAIRED or is_counted:
            return named
        unit = np.arange(len(terms.reward)) if terms.group is None else terms.group
        return Sketch.of(named, unit, terms.count)

    def joint(
        self, columns: Mapping[Key, Any], group: np.ndarray | None, count: np.ndarray | None = None
    ) -> Joint | None:
        if not (parts := [columns[key] for key in self.paired if key in columns]):
            return None
        if isinstance(parts[0], Sketch):
            return Sketch({k: v for part in parts for k, v in part.sums.items()}, parts[0].sizes)
        named = {name: row for part in parts for name, row in part.items()}
        return Means(tuple(named), Moments.of(np.vstack([*named.values()]), group, count))
