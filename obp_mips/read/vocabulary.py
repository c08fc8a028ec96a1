"""The distinct values of an id or a key, and finding them in other tables."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .labels import as_id, as_text, canonical, is_numeric, is_text, whole_numbers

_MAX_INTEGER = 10**18  # Longer identifiers, such as 64-bit hashes, match as text.
_INTEGER = r"^-?\d{1,18}$"


class Vocabulary:
    """Numbers the distinct values of a column, in order of first appearance.

    If all are whole numbers, and no two are the same number, then 7, "7", "007" and 7.0 match.
    Otherwise text matches its own spelling and, failing that, the one value that it equals. With
    `is_label`, text matches only its own spelling.
    """

    def __init__(self, values: pa.Array, is_label: bool = False) -> None:
        self._is_typed = is_numeric(values)
        self._is_label = is_label
        distinct = pc.unique(values if pa.types.is_integer(values.type) else as_text(values))
        distinct = distinct.drop_null()
        integers = _as_integers(distinct[:1])  # The first is enough to show that they are words.
        if not integers.null_count:
            integers = _as_integers(distinct)
        self._is_integer = len(integers) > 0 and not integers.null_count and not is_label
        if self._is_integer:
            ids = integers.to_numpy()
            fits = ids.min() > -_MAX_INTEGER and ids.max() < _MAX_INTEGER
            self._is_integer = fits and (self._is_typed or len(pc.unique(integers)) == len(ids))
        self.values = integers if self._is_integer else distinct.cast(pa.string())
        self._table: np.ndarray | None = None
        if self._is_integer and ids.min() >= 0 and ids.max() < 8 * len(ids) + 2**20:
            self._table = np.full(ids.max() + 1, -1, np.int32)
            self._table[ids] = np.arange(len(ids))
        self._spellings: dict[bool, pa.Array] = {}

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, number: int) -> object:
        return self.values[number].as_py()

    def find(self, values: pa.Array) -> np.ndarray:
        """Return each value's number, or -1 if it has none."""
        if self._is_integer:
            codes = self._find_integers(_as_integers(values))
        elif is_numeric(values):  # A number has no spelling to choose between "7" and "007".
            return _places(as_text(values), self._canonical(of_numbers=True))
        else:
            text = values.cast(pa.string()) if is_text(values) else as_text(values)
            codes = _places(text, self.values)
        if codes.min(initial=0) >= 0:
            return codes
        codes = codes.copy()
        is_unmatched = codes < 0
        codes[is_unmatched] = self._find_respelled(values.filter(pa.array(is_unmatched)))
        return codes

    def _find_respelled(self, values: pa.Array) -> np.ndarray:
        """Look values up as trimmed text and, failing that, by their canonical spelling."""
        text = as_text(values)
        if self._is_integer:
            return self._find_integers(_as_integers(canonical(text, of_numbers=True)))
        exact = _places(text, self.values)
        if self._is_label and is_text(values):
            return exact
        respelled = canonical(text, of_numbers=self._is_typed)
        equal = _places(respelled, self._canonical(of_numbers=self._is_typed))
        return np.where(exact < 0, equal, exact)

    def _find_integers(self, integers: pa.Array) -> np.ndarray:
        if self._table is not None and len(integers) and not integers.null_count:
            ids = integers.to_numpy()
            if ids.min() >= 0 and ids.max() < len(self._table):
                return self._table.take(ids)
        return _places(integers, self.values)

    def _canonical(self, of_numbers: bool) -> pa.Array:
        """Return each value's canonical spelling, or null where several values share one."""
        if of_numbers not in self._spellings:
            text = canonical(self.values, of_numbers=of_numbers)
            code = text.dictionary_encode().indices.to_numpy()
            self._spellings[of_numbers] = pc.if_else(np.bincount(code)[code] > 1, None, text)
        return self._spellings[of_numbers]


def _places(values: pa.Array, among: pa.Array) -> np.ndarray:
    return pc.index_in(values, among, skip_nulls=True).fill_null(-1).to_numpy()


def _as_integers(array: pa.Array) -> pa.Array:
    """Return cells as int64, with null for whatever is not a whole number."""
    if is_numeric(array):
        try:
            return array.cast(pa.int64())
        except pa.ArrowException:
            pass
    is_digits = is_text(array) and pc.all(pc.ascii_is_decimal(array)).as_py()
    if is_digits and pc.max(pc.binary_length(array)).as_py() <= 18:
        return array.cast(pa.int64())
    text = whole_numbers(as_id(array))
    return pc.if_else(pc.match_substring_regex(text, _INTEGER), text, None).cast(pa.int64())
