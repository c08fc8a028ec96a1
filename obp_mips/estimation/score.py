"""The second stage: from a batch to sums that merge."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..inference.logging_policy import count_mismatches
from ..inference.strata import N_STRATA
from ..inference.tally import N_COLUMNS, N_LINEAR, Tally, Terms
from ..log import Log
from ..numerics.categories import Dims
from ..numerics.moments import Moments
from ..numerics.threads import slices
from ..progress import Progress
from ..weights.core.action import ActionWeighting
from ..weights.core.weighting import Weighting, policies_of
from .baseline import Baseline, Predictions, RewardModel
from .fit import Weigher

# Weights for this many (subset, round) pairs are computed in one pass over the policies.
BATCH_ELEMENTS = 2**24
CODED_ROUNDS = 2**17  # Covariates can be hundreds of columns wide.
MANY_KEYS = 50
ACTIONS: Dims = ()


def linear_part(columns: np.ndarray) -> np.ndarray:
    """Of an array with an entry for each of a tally's columns, those that a difference needs."""
    return np.concatenate([columns[:N_LINEAR], columns[N_COLUMNS : N_COLUMNS + 2 * N_STRATA]])


class Key(NamedTuple):
    """Names a tally. `dims` is what the weights use: None for all dimensions, or `ACTIONS`."""

    target: str
    dims: Dims | None = None
    model: str | None = None  # The name of the reward model, if there is one.


@dataclass(frozen=True)
class Sums:
    tallies: Mapping[Key, Tally]
    joint: Moments | None = None  # Of the linear columns of each paired key in turn.
    masses: Mapping[str | None, np.ndarray] = field(default_factory=dict)
    n_mismatches: int = 0

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            {key: tally + other.tallies[key] for key, tally in self.tallies.items()},
            self.joint and other.joint and self.joint + other.joint,
            {name: mass + other.masses[name] for name, mass in self.masses.items()},
            self.n_mismatches + other.n_mismatches,
        )

    def mass(self, name: str | None, sample: Scorer, n_rounds: int) -> np.ndarray:
        """Each action's probability, summed over the log. A single distribution needs no sums."""
        single = sample.policies[name].single
        return self.masses[name] if single is None else n_rounds * single


class Scorer:
    """One batch's terms. It keeps the reward model's, and as many weights as fit."""

    def __init__(
        self, weightings: Mapping[str, Weighting], rewards: Mapping[str, RewardModel]
    ) -> None:
        self.weightings, self._rewards = weightings, rewards
        self.policies, self.log = (
            policies_of(weightings, by_slot=True),
            next(iter(weightings.values())).batch.log,
        )
        self._predictions: dict[str, Predictions] = {}
        # Only the last: a batch of many candidates would otherwise hold all their columns at once.
        self._last: tuple[tuple[str, str], Baseline] | None = None
        self._unsupported: dict[tuple[str, Dims], float] = {}
        self._weights: dict[tuple[str, Dims], np.ndarray] = {}

    def weighting(self, key: Key) -> Weighting:
        found = self.weightings[key.target]
        return ActionWeighting(found.batch, found.draws) if key.dims == ACTIONS else found

    def dims(self, key: Key) -> Dims:
        return self.weightings[key.target].dims if key.dims is None else key.dims

    def unsupported_mass(self, key: Key) -> float:
        if (which := (key.target, self.dims(key))) not in self._unsupported:
            self._unsupported[which] = self.weighting(key).unsupported_mass(which[1])
        return self._unsupported[which]

    def predictions(self, model: str) -> Predictions:
        if model not in self._predictions:
            self._predictions[model] = self._rewards[model](self.weightings)
        return self._predictions[model]

    def baseline(self, model: str, name: str) -> Baseline:
        if self._last is None or self._last[0] != (model, name):
            self._last = (model, name), self.predictions(model).baseline(name)
        return self._last[1]

    def weights(self, key: Key) -> np.ndarray:
        kept = self._weights.get((key.target, self.dims(key)))
        return self.weighting(key).weights([self.dims(key)])[0] if kept is None else kept

    def terms(self, key: Key) -> Terms:
        exposure = self.weightings[key.target].batch.exposure
        terms = Terms(self.weights(key), self.log.reward, group=self.log.group, exposure=exposure)
        if key.model is None:
            return terms
        found, predictions = self.baseline(key.model, key.target), self.predictions(key.model)
        direct, further = found.direct, found.further
        if predictions.correction is not None:
            own = predictions.correction(key.target)
            direct = direct + own.direct
            further = np.vstack([part for part in (own.further, further) if part is not None])
        return replace(terms, direct=direct, fitted=predictions.fitted, further=further)

    def _weighted(self, keys: Sequence[Key]) -> Iterator[Key]:
        """The keys, each once its weights are at hand: several subsets come from one sweep."""
        size = max(1, BATCH_ELEMENTS // len(self.log))
        for name, weighting in self.weightings.items():
            own = [key for key in keys if key.target == name]
            subsets = list(dict.fromkeys(self.dims(key) for key in own if key.dims != ACTIONS))
            for part in (subsets[rows] for rows in slices(len(subsets), size)):
                if len(self._weights) + len(part) > size:
                    self._weights.clear()
                found = zip(part, weighting.weights(part), strict=True)
                self._weights.update(((name, dims), weights) for dims, weights in found)
                yield from (key for key in own if self.dims(key) in part)
            yield from (key for key in own if key.dims == ACTIONS)

    def sums(self, keys: Sequence[Key], paired: Sequence[Key] | None) -> Sums:
        """The first pass over a log gives `paired`, and also gets the sums for its checks."""
        tallies, linear, log = {}, {}, self.log
        with Progress(
            len(keys), "subsets", quiet=paired is not None and len(keys) < MANY_KEYS
        ) as progress:
            for key in self._weighted(keys):
                terms = self.terms(key)
                tallies[key] = terms.tally()
                if paired and key in paired:
                    linear[key] = linear_part(terms.columns())
                progress.advance(1)
        if paired is None:
            return Sums(tallies)
        joint = Moments.of(np.vstack([linear[k] for k in paired]), log.group) if paired else None
        logging = self.policies.get(None)
        masses = {name: p.mass for name, p in self.policies.items() if p.single is None}
        return Sums(tallies, joint, masses, count_mismatches(log, logging) if logging else 0)


@dataclass(frozen=True)
class Scoring:
    """All that a worker needs to score its batches."""

    weigher: Weigher
    rewards: Mapping[str, RewardModel]
    keys: Sequence[Key]
    paired: Sequence[Key] | None

    def __call__(self, log: Log) -> Sums:
        size = CODED_ROUNDS if self.rewards or log.context is not None else len(log)
        scorers = (Scorer(self.weigher(log.take(r)), self.rewards) for r in slices(len(log), size))
        return reduce(operator.add, (scorer.sums(self.keys, self.paired) for scorer in scorers))
