"""Context columns as numbers, encoded the same way for every part of the log."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .rounds import Rounds

MAX_WORDS = 30
MAX_NUMERIC_LEVELS = 12
MAX_WIDTH = 400  # Roughly, over all columns.


class ContextEncoder:
    def __init__(self, sample: Rounds) -> None:
        pairs = list(zip(sample.context_numbers, sample.context_words, strict=True))
        self._columns = [_Column(*pair, max(2, MAX_WIDTH // len(pairs))) for pair in pairs]

    def __call__(self, rounds: Rounds) -> np.ndarray:
        found = zip(self._columns, rounds.context_numbers, rounds.context_words, strict=True)
        parts = (part for column, *pair in found for part in column.encode(*pair))
        return np.hstack([np.empty((len(rounds), 0)), *parts])


class _Column:
    """Common words, and numbers with few values, are one-hot. Other numbers stay numbers."""

    def __init__(self, numbers: np.ndarray, words: pa.Array, max_levels: int) -> None:
        counts = pc.value_counts(words.drop_null())
        order = np.argsort(-counts.field("counts").to_numpy(), kind="stable")
        self._words = counts.field("values").take(order[: min(MAX_WORDS, max_levels)])
        seen = np.unique(numbers[~np.isnan(numbers)])
        self._is_continuous = len(seen) > min(MAX_NUMERIC_LEVELS, max_levels)
        self._numbers = seen[[0, len(seen) // 2, -1]] if self._is_continuous else seen

    def encode(self, numbers: np.ndarray, words: pa.Array) -> list[np.ndarray]:
        code = pc.index_in(words, self._words).fill_null(-1).to_numpy()
        one_hot = code[:, None] == np.arange(len(self._words))
        if not self._is_continuous:
            return [numbers[:, None] == self._numbers, one_hot]
        (low, middle, high), missing = self._numbers, np.isnan(numbers)
        return [np.c_[np.where(missing, middle, numbers.clip(low, high)), missing], one_hot]
