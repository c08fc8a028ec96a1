"""Context columns as numbers, encoded the same way for every part of the log."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .rounds import Rounds

MAX_WORDS = 30
MAX_NUMERIC_LEVELS = 12


class ContextEncoder:
    """Common words, and numbers with few values, are one-hot. Other numbers stay numbers."""

    def __init__(self, sample: Rounds) -> None:
        self._words = [_commonest(words) for words in sample.context_words]
        self._numbers = [np.unique(n[~np.isnan(n)]) for n in sample.context_numbers]
        self._numbers = [
            # The range and the middle of a column with many values.
            seen if len(seen) <= MAX_NUMERIC_LEVELS else (seen[0], seen[len(seen) // 2], seen[-1])
            for seen in self._numbers
        ]

    def __call__(self, rounds: Rounds) -> np.ndarray:
        parts = [np.empty((len(rounds), 0))]
        for numbers, seen in zip(rounds.context_numbers, self._numbers, strict=True):
            if isinstance(seen, tuple):
                low, middle, high = seen
                missing = np.isnan(numbers)
                parts.append(np.c_[np.where(missing, middle, numbers.clip(low, high)), missing])
            else:
                parts.append(numbers[:, None] == seen)
        for words, levels in zip(rounds.context_words, self._words, strict=True):
            if len(levels):
                code = pc.index_in(words, levels).fill_null(-1).to_numpy()
                parts.append(code[:, None] == np.arange(len(levels)))
        return np.hstack(parts)


def _commonest(words: pa.Array) -> pa.Array:
    counts = pc.value_counts(words.drop_null())
    order = np.argsort(-counts.field("counts").to_numpy(), kind="stable")
    return counts.field("values").take(order[:MAX_WORDS])
