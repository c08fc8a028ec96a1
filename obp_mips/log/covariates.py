"""The context and the position as numbers, coded the same way for every part of a log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..numerics.categories import representatives

MAX_NUMERIC_LEVELS = 12
MAX_LEVELS = 64  # In one context column.
MAX_WIDTH = 400  # For all one-hot context columns together, and again for the position.
MIN_UNUSUAL_UNITS = 20
POSITION = -1


@dataclass(frozen=True)
class Pooled:
    """A column's rarer values, which the covariates do not tell apart."""

    column: int  # A column of the context, or POSITION.
    n_kept: int
    n_values: int
    share: float  # The share of the rounds that have such a value.


class Coding:
    """Words, positions and numbers with few values are one-hot. Other numbers stay numbers.

    A cell of `context` that is not a number is NaN. `words` then has its label, by column, or 0
    if the cell is empty. A column that follows from the action describes the item, and is left out:
    a model would credit the context with what the item does. So are those in `left_out`.
    """

    def __init__(
        self,
        context: np.ndarray,
        words: Mapping[int, np.ndarray],
        position: np.ndarray | None,
        action: np.ndarray,
        unit: np.ndarray,
        left_out: Sequence[int] = (),
    ) -> None:
        context = np.ascontiguousarray(context, np.float64)
        self.of_the_item = sorted({*_set_by_action(context, words, action, unit), *left_out})
        n_distinct, ranges = _describe(context)
        discrete = [j for j, count in enumerate(n_distinct) if count <= MAX_NUMERIC_LEVELS]
        if sum(n_distinct[j] - 1 for j in discrete) > MAX_WIDTH:
            discrete = [j for j in discrete if n_distinct[j] <= 2]
        numeric = sorted(set(range(context.shape[1])) - {*discrete, *self.of_the_item})
        self._numeric = np.array(numeric, np.int64)
        self._ranges = ranges[self._numeric]
        with_gaps = self._numeric[self._ranges[:, 3] < len(context)].tolist()

        self.pooled: list[Pooled] = []
        self._levels: dict[int, np.ndarray] = {}  # By column, the labels that get an indicator.
        self._seen: dict[int, np.ndarray] = {}  # By column, every label, unless some are pooled.
        n_with_words = sum(1 for column in words.values() if column.any())
        most = min(MAX_LEVELS, max(MAX_NUMERIC_LEVELS + 1, MAX_WIDTH // max(1, n_with_words)))
        for j in sorted({*discrete, *with_gaps} - {*self.of_the_item}):
            self._choose_levels(j, self._labels(j, context, words), most)
        if position is not None:
            self._choose_levels(POSITION, position, MAX_WIDTH)

    @property
    def sources(self) -> np.ndarray:
        """For each covariate, its column of the context, or `POSITION`."""
        coded = [j for j, levels in self._levels.items() for _ in levels]
        return np.array([*self._numeric, *coded], np.int64)

    def _labels(self, j: int, context: np.ndarray, words: Mapping[int, np.ndarray]) -> np.ndarray:
        word = words.get(j, 0)
        if j in self._numeric:  # All its numbers are then one level.
            return labels(context[:, j] * 0, word * np.isnan(context[:, j]))
        return labels(context[:, j], word)

    def _choose_levels(self, column: int, cells: np.ndarray, most: int) -> None:
        """Give indicators to the `most` commonest labels among a column's `cells`.

        Levels are in order of first appearance, so how they are spelled does not matter.
        """
        code, levels = pd.factorize(cells)
        if len(levels) <= most:
            self._levels[column] = levels[1:]  # The first is the baseline.
            self._seen[column] = levels
            return
        counts = np.bincount(code)
        kept = np.sort(np.argsort(-counts, kind="stable")[:most])
        self._levels[column] = levels[kept]
        self.pooled.append(Pooled(column, most, len(levels), 1 - counts[kept].sum() / len(code)))

    def unseen(self, context: np.ndarray, words: Mapping[int, np.ndarray]) -> dict[int, int]:
        """Count the cells unlike any that the coding was fitted on, in each column with any."""
        is_new = {j: np.isnan(context[:, j]) for j in self._numeric if j not in self._levels}
        for j in self._seen.keys() - {POSITION}:
            is_new[j] = ~np.isin(self._labels(j, context, words), self._seen[j])
        return {j: int(cells.sum()) for j, cells in is_new.items() if cells.any()}

    def __call__(
        self, context: np.ndarray, words: Mapping[int, np.ndarray], position: np.ndarray | None
    ) -> np.ndarray:
        least, mean, greatest, _ = self._ranges.T
        numbers = np.clip(context.take(self._numeric, axis=1), least, greatest)
        np.copyto(numbers, mean, where=np.isnan(numbers))
        parts = [numbers]
        for j, levels in self._levels.items():
            cells = position if j == POSITION else self._labels(j, context, words)
            parts.append(np.equal.outer(np.asarray(cells), levels))
        return np.hstack(parts) if self._levels else numbers


def labels(numbers: np.ndarray, words: np.ndarray | int) -> np.ndarray:
    """Return one integer for each distinct number, each distinct word, and the empty cell."""
    bits = (numbers.astype(np.float64) + 0.0).view(np.int64)  # Adding 0 turns -0.0 into 0.0.
    return np.where(np.isnan(numbers) | (words != 0), words, ~bits)


def _set_by_action(
    context: np.ndarray, words: Mapping[int, np.ndarray], action: np.ndarray, unit: np.ndarray
) -> list[int]:
    """Return the columns that never differ between rounds of one action, where chance would."""
    # Each round is compared with its action's first round, if that is of another unit.
    first = representatives(action, int(action.max()) + 1)[action]
    later = np.flatnonzero(unit != unit[first])
    if not len(later):
        return []
    head = later[:256]  # Most columns differ here already.
    differs = (np.abs(context[head] - context[first[head]]) > 0).any(axis=0)
    columns = []
    for j in np.flatnonzero(~differs):
        cells = labels(context[:, j], words.get(j, 0))
        if (cells[later] == cells[first[later]]).all():
            code = pd.factorize(cells[later])[0]
            unusual = later[code != np.bincount(code).argmax()]
            if len(np.unique(unit[unusual])) >= MIN_UNUSUAL_UNITS:
                columns.append(int(j))
    return columns


def _describe(context: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's count of distinct numbers, and their least, mean, greatest and count.

    The first count is exact only up to `MAX_NUMERIC_LEVELS`.
    """
    counts = []
    ranges = np.tile([np.inf, 0, -np.inf, 0], (context.shape[1], 1))
    for column, figures in zip(context.T, ranges, strict=True):
        known = column[~np.isnan(column)]
        is_many = len(pd.unique(known[:1000])) > MAX_NUMERIC_LEVELS
        counts.append(MAX_NUMERIC_LEVELS + 1 if is_many else len(pd.unique(known)))
        if len(known):
            figures[:] = known.min(), known.mean(), known.max(), len(known)
    return np.array(counts, np.int64), ranges
