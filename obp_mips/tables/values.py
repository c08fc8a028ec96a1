"""Cells as numbers and as identifiers, whatever type each table stored them in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"])
_TRUE, _FALSE = (
    pa.array(["true", "t", "yes", "y", "wahr", "vrai"]),
    pa.array(["false", "f", "no", "n", "falsch", "faux"]),
)
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$"
_MAX_INTEGER = 10**18  # Longer identifiers, such as 64-bit hashes, match as text.
_INTEGER = r"^-?\d{1,18}(\.0*)?$"


def _mask(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def is_text(array: pa.Array) -> bool:
    return pa.types.is_string(array.type) or pa.types.is_large_string(array.type)


def as_text(array: pa.Array) -> pa.Array:
    """Trimmed text, with null for an empty cell."""
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), None, array)
    try:
        text = array.cast(pa.string())
    except pa.ArrowException:  # Lists, say.
        text = pa.array([None if v is None else str(v) for v in array.to_pylist()], pa.string())
    text = pc.utf8_trim_whitespace(text)
    if not _mask(pc.string_is_ascii(text)).all():
        text = pc.utf8_normalize(text, "NFC")
    return pc.if_else(pc.equal(text, ""), None, text)


def joined(pieces: Sequence[pa.Array]) -> pa.Array:
    """One column as stored, or as text if its pieces differ in type."""
    if len({piece.type for piece in pieces}) > 1:
        pieces = [as_text(piece) for piece in pieces]
    return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)


def hashed(text: pa.Array) -> np.ndarray:
    """A 64-bit hash of each cell that is the same in every process, and 0 for an empty one."""
    if text.null_count == len(text):
        return np.zeros(len(text), np.uint64)
    coded = text.dictionary_encode()
    distinct = pd.util.hash_array(coded.dictionary.to_numpy(zero_copy_only=False), categorize=False)
    return np.append(distinct, np.uint64(0))[coded.indices.fill_null(-1).to_numpy()]


def as_numbers(array: pa.Array, decimal: str | None) -> np.ndarray:
    """Floats, with NaN for whatever is not a number. Text may be true/false or a percentage.

    `decimal` settles what "1,234" and "1.234" mean: "." or ","; "" if only the second is safe to
    read as a decimal; None if only the first is.
    """
    if not is_text(array):
        if pa.types.is_integer(array.type) and not array.null_count:
            return array.to_numpy().astype(np.float64)
        try:
            return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            return np.full(len(array), np.nan)
    if decimal in (".", ""):
        try:
            return array.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    coded = array.fill_null("").dictionary_encode()
    return _parse(coded.dictionary, decimal)[coded.indices.to_numpy()]


def _parse(cells: pa.Array, decimal: str | None) -> np.ndarray:
    def matches(pattern: str) -> np.ndarray:
        return _mask(pc.match_substring_regex(text, pattern))

    text = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), "\u2212", "-")
    scale = np.where(matches("%$"), 100.0, 1.0)
    text = pc.replace_substring_regex(text, "[ '\u00a0\u202f]*%$", "")
    text = pc.replace_substring_regex(text, r"(\d)[ '" + "\u00a0\u202f" + r"](\d\d\d)", r"\1\2")
    unclear = np.zeros(len(text), bool)
    for mark, other, is_decimal, groups in (
        (",", r"\.", decimal in (",", None), decimal == "."),
        (r"\.", ",", decimal in (".", ""), decimal == ","),
    ):
        either = matches(rf"^[-+]?[1-9]\d{{0,2}}{mark}\d{{3}}$")
        grouped = matches(rf"^[-+]?[1-9]\d{{0,2}}({mark}\d{{3}})+({other}\d*)?$")
        unclear |= either & (not is_decimal and not groups)
        bare = pc.replace_substring_regex(text, mark, "")
        text = pc.if_else(grouped & (~either | groups), bare, text)
    text = pc.replace_substring(text, ",", ".")
    numbers = pc.if_else(matches(_NUMBER) & ~unclear, pc.utf8_ltrim(text, "+"), None)
    values = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False) / scale
    values[_mask(pc.is_in(text, _TRUE))], values[_mask(pc.is_in(text, _FALSE))] = 1, 0
    return values


def numbers_and_words(array: pa.Array, decimal: str | None) -> tuple[np.ndarray, pa.Array]:
    """Each cell as a finite number or as text. A missing one is NaN and null."""
    numbers = as_numbers(array, decimal)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return numbers, pa.nulls(len(array), pa.string())
    text = as_text(array)
    is_word = np.isnan(numbers) & ~_mask(pc.is_in(pc.utf8_lower(text), _MISSING))
    return numbers, pc.if_else(is_word, text, None)


def _as_integers(array: pa.Array) -> pa.Array:
    """int64, with null for whatever is not a whole number."""
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        try:
            return array.cast(pa.int64())
        except pa.ArrowInvalid:
            pass
    is_digits = is_text(array) and pc.all(pc.ascii_is_decimal(array)).as_py()
    if is_digits and pc.max(pc.binary_length(array)).as_py() <= 18:
        return array.cast(pa.int64())
    text = as_text(array)
    whole = pc.if_else(pc.match_substring_regex(text, _INTEGER), text, None)
    return pc.replace_substring_regex(whole, r"\.0*$", "").cast(pa.int64())


class Vocabulary:
    """Numbers the distinct values of an identifier, and finds them in other tables.

    If all are whole numbers, and no two are the same number, then 7, "7", "007" and 7.0 match.
    Otherwise identifiers match as text.
    """

    def __init__(self, values: pa.Array) -> None:
        is_typed = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
        distinct = pc.unique(values if is_typed else as_text(values)).drop_null()
        integers = _as_integers(distinct)
        self._is_integer = len(integers) > 0 and not integers.null_count
        if self._is_integer:
            ids = integers.to_numpy()
            fits = ids.min() > -_MAX_INTEGER and ids.max() < _MAX_INTEGER
            self._is_integer = fits and (is_typed or len(pc.unique(integers)) == len(ids))
        self._values = integers if self._is_integer else as_text(distinct).drop_null()
        self._table: np.ndarray | None = None
        if self._is_integer and ids.min() >= 0 and ids.max() < 8 * len(ids) + 2**20:
            self._table = np.full(ids.max() + 1, -1, np.int32)
            self._table[ids] = np.arange(len(ids))

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, number: int) -> object:
        return self._values[number].as_py()

    def find(self, values: pa.Array) -> np.ndarray:
        """Each value's number, or -1."""
        if not self._is_integer:
            if is_text(values):
                found = pc.index_in(values.cast(pa.string()), self._values)
                if not found.null_count:
                    return found.to_numpy()
            values = as_text(values)
            if len(self) <= 2:
                return self._find_flags(values)
        else:
            values = _as_integers(values)
            if self._table is not None and not values.null_count:
                ids = values.to_numpy()
                if ids.min() >= 0 and ids.max() < len(self._table):
                    return self._table.take(ids)
        return pc.index_in(values, self._values.cast(values.type)).fill_null(-1).to_numpy()

    def _find_flags(self, text: pa.Array) -> np.ndarray:
        """Libraries write a boolean key as true, True or TRUE."""

        def folded(array: pa.Array) -> pa.Array:
            lower = pc.utf8_lower(array)
            return pc.if_else(pc.is_in(lower, pa.array(["true", "false"])), lower, array)

        return pc.index_in(folded(text), folded(self._values)).fill_null(-1).to_numpy()
