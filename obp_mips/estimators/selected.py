"""An estimator on the dimensions that SLOPE++, or their part in the reward, chooses."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ..engine.protocol import Conclusion, Fitted, Sample
from ..intervals.interval import t_quantile
from ..intervals.sums import Sums
from ..numerics.categories import Dims
from ..selection.mse import ranked_path, reward_aware
from ..selection.slope import Candidate, Selection, check_exact_is_feasible, slope
from ..validation import check_integer, check_number
from .adaptive import Adaptive
from .doubly_robust import DoublyRobust
from .weighted import Weighted

METHODS = (None, "greedy", "exact", "mse")
MAX_PREFETCHED_DIMS = 6


@dataclass(frozen=True)
class Selected:
    """The `base` estimator on a subset of the embedding's dimensions.

    The `method` "mse" chooses by a reward model, and "greedy" and "exact" choose by SLOPE++.
    """

    base: Weighted | DoublyRobust | Adaptive
    method: str | None
    min_dims: int = 1
    delta: float = 0.05

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(
                f"`embedding_selection_method` must be one of {METHODS}, but it is {self.method!r}"
            )
        check_integer(self.min_dims, "min_emb_dim", 1)
        check_number(self.delta, "delta", 0, 1)

    def fit(self, sample: Sample) -> Fitted:
        dims = sample.weighting().dims
        check_integer(self.min_dims, "min_emb_dim", 1, len(dims))
        if self.method != "mse":
            selection = self._slope(sample)
            fitted = self._fit_on(sample, [selection.dims, dims])
            return _Choice(fitted, [selection.dims], dims, self.delta, selection)
        modelled = self.base if isinstance(self.base, DoublyRobust) else DoublyRobust()
        path = ranked_path(modelled.gains(sample), self.min_dims)
        reference = modelled if isinstance(self.base, Weighted) else replace(self.base, dims=dims)
        fitted = [*self._fit_on(sample, path), reference.fit(sample)]
        return _Choice(fitted, path, dims, self.delta)

    def _fit_on(self, sample: Sample, subsets: Sequence[Dims]) -> list[Fitted]:
        sample.learn(subsets)
        return [replace(self.base, dims=dims).fit(sample) for dims in subsets]

    def _slope(self, sample: Sample) -> Selection:
        """Choose by SLOPE++. Each size of subset that is tried takes a pass over the log."""
        weighting = sample.weighting()
        dims, pair = weighting.dims, weighting.pair
        known: dict[Dims, Candidate] = {}

        def candidates(subsets: Sequence[Dims]) -> list[Candidate]:
            if new := [subset for subset in subsets if subset not in known]:
                fitted = self._fit_on(sample, new)
                known.update(_candidates(new, fitted, sample.scan(fitted), self.delta))
            return [known[subset] for subset in subsets]

        if self.method == "exact":
            cost = weighting.cost * sample.n_rounds / len(sample.log)
            check_exact_is_feasible(len(dims), self.min_dims, cost)
        # If a pass over the policies is costly, cover all subsets of a few dimensions in one.
        is_costly = any(p and p.is_computed for p in (pair.target, pair.known_logging))
        if is_costly and len(dims) <= MAX_PREFETCHED_DIMS:
            sizes = range(len(dims), self.min_dims - 1, -1)
            candidates([subset for size in sizes for subset in itertools.combinations(dims, size)])
        return slope(candidates, dims, self.min_dims, greedy=self.method == "greedy")


@dataclass(frozen=True)
class _Choice(Fitted):
    """`fitted` has an estimator for each subset of `path`, and then the reference on `all_dims`.

    SLOPE++ has made its `selection` already. Otherwise it is made from the whole log's sums.
    """

    fitted: Sequence[Fitted]
    path: Sequence[Dims]
    all_dims: Dims
    delta: float
    selection: Selection | None = None

    @property
    def parts(self) -> Sequence[Fitted]:
        return self.fitted

    def conclude(self, sums: Sums, alpha: float) -> Conclusion:
        reference = self.fitted[-1].conclude(sums.parts[-1], alpha)
        selection = self.selection
        if selection is None:
            known = _candidates(self.path, self.fitted, sums.parts, self.delta)
            quantile = t_quantile(self.delta, sums.moments.n_units)
            selection = reward_aware(list(known.values()), reference.value, quantile)
        place = self.path.index(selection.dims)
        chosen = self.fitted[place].conclude(sums.parts[place], alpha)
        if selection.dims != self.all_dims:
            # Dropping dimensions adds a bias that the chosen estimator's spread does not show.
            chosen = replace(chosen, centred=chosen.centred.reaching(reference.interval))
        return replace(chosen, selection=selection)


def _candidates(
    subsets: Sequence[Dims], fitted: Iterable[Fitted], all_sums: Iterable[Sums], delta: float
) -> dict[Dims, Candidate]:
    candidates = {}
    for dims, estimator, sums in zip(subsets, fitted, all_sums, strict=False):
        conclusion = estimator.conclude(sums, delta)
        half_width = t_quantile(delta, sums.moments.n_units) * conclusion.sampling_error
        candidates[dims] = Candidate(dims, conclusion.value, half_width)
    return candidates
