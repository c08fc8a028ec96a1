"""The interface between the engine and an estimator.

To add one, subclass `Fitted`, write its `columns` and its `conclude`, and name it in
`estimators.ESTIMATORS`. estimators/weighted.py is the shortest example, and docs/development.md
has another.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from ..alerts import Alert
from ..intervals.interval import Interval, t_quantile
from ..intervals.sums import Gradient, Sums, Terms
from ..log import Log
from ..numerics.categories import Dims
from ..numerics.sampling import Rows
from ..policies.predictions import Predictions
from ..selection.slope import Selection
from .batch import ITEMS, Batch


@dataclass(frozen=True)
class Conclusion:
    """One estimator's result for one target policy."""

    value: float
    centred: Interval  # The interval about the value before any shrinkage, and without `biases`.
    #: That value's derivatives in the means of `sums`. Lifts and comparisons are paired by them.
    gradient: Gradient
    sums: Sums
    rests_on: str = "model"  # "log" if the logged items themselves support the interval.
    #: Whether the interval already allows for a direct effect, few rounds and unseen items.
    allows_for_bias: bool = False
    has_direct_effect: bool = False
    alerts: tuple[Alert, ...] = ()
    reason: str = ""  # Why the interval is wide, if that is more than noise.
    selection: Selection | None = None
    needs_list_model: bool = False
    #: How far below and above the value the truth may be, however long the log, because of items
    #: that it can never show. No pairing cancels that.
    biases: tuple[float, ...] = ()
    #: Further such biases, as the `shifts` of an alert for each thing that is unknown of lists.
    allowances: tuple[Alert, ...] = ()

    @property
    def all_biases(self) -> list[float]:
        return [*self.biases, *(shift for one in self.allowances for shift in one.shifts)]

    @property
    def interval(self) -> Interval:
        return reduce(Interval.allowing_for, self.all_biases, self.centred).at(self.value)

    def widened(self, error: float, alpha: float) -> Conclusion:
        """Return it with a further, independent standard error added to its interval."""
        before = self.centred
        if not error or not math.isfinite(before.lower):
            return self
        extra = t_quantile(alpha, self.sums.moments.n_units) * error
        lower = before.value - math.hypot(before.value - before.lower, extra)
        upper = before.value + math.hypot(before.upper - before.value, extra)
        centred = Interval(before.value, lower, upper, math.hypot(before.std_error, error))
        return replace(self, centred=centred)

    @property
    def sampling_error(self) -> float:
        """The standard error from the rounds' noise alone, with no allowance for a model."""
        is_defined = math.isfinite(self.centred.std_error)
        return self.sums.std_error(self.gradient) if is_defined else math.inf


class Estimator(Protocol):
    def fit(self, sample: Sample) -> Fitted:
        """Fit whatever it needs for the sample's target policy."""


class Fitted(ABC):
    """An estimator that is ready to score rounds.

    It must be immutable and picklable, since it is sent to threads and to Dask's workers. An
    estimator that fits no model subclasses this directly. The engine may then score the log before
    it calls `fit`, so that may add what `conclude` needs, but must not change the `columns`.
    """

    dims: Dims | None = None  # What its weights are on: see `Batch`.
    normalized: bool = False  # Whether it divides by the mean weight.
    #: A costly model behind its columns, which a long log spares wherever the weight is 0. Its
    #: further `columns` must be 0 there.
    model: object = None
    draw_error: float = 0.0  # See `Sample.draw_error`.

    def fit(self, sample: Sample) -> Fitted:
        return self

    def columns(self, batch: Batch) -> Mapping[str, np.ndarray]:
        """Return named arrays with a value for each round, which the engine sums: see `Terms`.

        "weight" is required, and must be the plain importance weight, because the checks expect its
        mean to be 1. Put clipped or shrunk terms in a further column.
        """
        return {"weight": batch.weights(self.dims)}

    def expected(self, batch: Batch) -> Mapping[str, np.ndarray]:
        """Return columns that depend only on the context, so that a sample of rounds suffices."""
        return {}

    def equations(self, batch: Batch) -> Any:
        """Sums that add up with `+`, from which `conclude` can fit a model on the whole log.

        They lack the rounds that a long log spares, which are chosen without a look at the rewards.
        """
        return None

    @abstractmethod
    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        """Return the value and its interval, given the `columns` summed over the whole log."""

    @property
    def key(self) -> Hashable:
        """A hashable value. Estimators with equal keys have equal columns, summed only once."""
        return repr(self)

    @property
    def parts(self) -> Sequence[Fitted]:
        """The estimators whose sums it needs. `conclude` gets the first's, with all in `parts`."""
        return (self,)

    def terms(self, batch: Batch, expected: Mapping[str, np.ndarray] | None = None) -> Terms:
        """Return the batch's terms. `expected` replaces this estimator's own such columns."""
        log, exposure = batch.log, batch.weighting().pair.exposure
        expected = self.expected(batch) if expected is None else expected
        columns = {**self.columns(batch), **expected}
        return Terms(
            columns, log.reward, log.group, exposure, frozenset(expected), log.count, log.is_control
        )


@dataclass(frozen=True)
class TrainingSet:
    """What reward models learn from: some `rows` of these batches, with `Inputs.weights`.

    A model that knows nothing of the targets may also learn from the `earlier` rounds, which the
    targets were trained on. They come with their exposure.

    If the sample kept more of the rewarded rounds, `thinned` has two numbers for each round: how
    many rounds it stands for, and how many it would if it had no reward. Both are relative to how
    many it would if it had one. See `Regression.thinned`.
    """

    batches: Mapping[str, Batch]
    rows: Rows
    weights: np.ndarray | None
    earlier: tuple[Log, np.ndarray] | None = None
    thinned: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Sample(Batch):
    """A bounded random sample of a log of `n_rounds`. `scan` takes a pass over all of that log."""

    n_rounds: int
    scan: Callable[[Sequence[Fitted]], Sequence[Sums]]
    training_set: Callable[[], TrainingSet]
    candidate: str = ""  # The target, or the candidate whose twin it is.
    #: The targets whose ranks no model may use: twins, and those that have seen these rounds.
    leaked: frozenset[str] = frozenset()
    predictions: Predictions | None = None  # The team's own.

    def draw_error(self, variance: Callable[[], float]) -> float:
        """Return the standard error that is due to drawing the target's items at random.

        It is 0 unless one counted round's draws stand for many rounds. Otherwise the spread between
        the rounds includes it.
        """
        n_draws = self.weighting().draws.count * self.n_rounds / self.log.most_count
        return math.sqrt(variance() / n_draws) if self.log.most_count > 1 else 0.0

    def learn(self, subsets: Sequence[Dims | None]) -> None:
        """Fit whatever the weights on these dimensions need."""
        distinct = dict.fromkeys(map(self.resolved, subsets))
        self.weighting().learn([dims for dims in distinct if dims != ITEMS])

    def weight_variance(self, dims: Dims | None) -> float:
        """What estimating these weights adds, per unit of variance in the expected reward."""
        self.learn([dims])
        weighting = self.weighting(dims)
        return weighting.estimation_variance + weighting.sampling_variance(self.resolved(dims))
