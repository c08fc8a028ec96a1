"""Cells as numbers, however each table spelled them."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .labels import as_text, is_numeric, is_text, mask, matching

EXACT_INTEGERS = 2**53  # From here on, a float cannot tell neighbours apart.
_MISSING = pa.array(["na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"])
_TRUE = ["true", "t", "yes", "y", "wahr", "vrai"]
_FALSE = ["false", "f", "no", "n", "falsch", "faux"]
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$"


def as_numbers(array: pa.Array, decimal: str | None, yes_and_no: bool = True) -> np.ndarray:
    """Parse cells as floats, with NaN for any other. Text may be true/false or a percentage.

    `decimal` settles what "1,234" and "1.234" mean. It is the decimal mark, "." or ","; or "" if
    only the second is safe to read as a decimal; or None if only the first is. Without
    `yes_and_no`, "Y" and "F" are words.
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
    return _parse(coded.dictionary, decimal, yes_and_no=yes_and_no)[coded.indices.to_numpy()]


def _parse(cells: pa.Array, decimal: str | None, yes_and_no: bool) -> np.ndarray:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    text = pc.replace_substring(text, "\u2212", "-")
    scale = np.where(matching(text, "%$"), 100.0, 1.0)
    text = pc.replace_substring_regex(text, "[ '\u00a0\u202f]*%$", "")
    text, is_unclear = _without_thousands(text, decimal)
    text = pc.replace_substring(text, ",", ".")
    numbers = pc.if_else(matching(text, _NUMBER) & ~is_unclear, pc.utf8_ltrim(text, "+"), None)
    values = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False) / scale
    for value, words in ((0, _FALSE), (1, _TRUE)):
        values[mask(pc.is_in(text, pa.array(words if yes_and_no else words[:1])))] = value
    return values


def _without_thousands(text: pa.Array, decimal: str | None) -> tuple[pa.Array, np.ndarray]:
    """Remove thousands separators. Also return which cells, such as "1,234", remain unclear."""
    text = pc.replace_substring_regex(text, r"(\d)[ '" + "\u00a0\u202f" + r"](\d\d\d)", r"\1\2")
    is_unclear = np.zeros(len(text), bool)
    for mark, other, is_decimal, is_separator in (
        (",", r"\.", decimal in (",", None), decimal == "."),
        (r"\.", ",", decimal in (".", ""), decimal == ","),
    ):
        is_ambiguous = matching(text, rf"^[-+]?[1-9]\d{{0,2}}{mark}\d{{3}}$")
        is_grouped = matching(text, rf"^[-+]?[1-9]\d{{0,2}}({mark}\d{{3}})+({other}\d*)?$")
        if not is_separator:
            is_grouped = is_grouped & ~is_ambiguous
            if not is_decimal:
                is_unclear |= is_ambiguous
        text = pc.if_else(is_grouped, pc.replace_substring_regex(text, mark, ""), text)
    return text, is_unclear


def numbers_and_words(array: pa.Array, decimal: str | None) -> tuple[np.ndarray, pa.Array]:
    """Split cells into finite numbers and other text. An empty cell is NaN and null in them."""
    numbers = as_numbers(array, decimal, yes_and_no=False)
    is_finite = np.isfinite(numbers)
    if not is_finite.all():
        numbers = np.where(is_finite, numbers, np.nan)
    if is_numeric(array) or is_finite.all():
        return numbers, pa.nulls(len(array), pa.string())
    return numbers, pc.if_else(np.isnan(numbers), as_text(array), None)


def strays(words: pa.Array) -> pa.Array:
    """Return the words in a column of numbers, but for those that stand for a missing value."""
    words = words.drop_null()
    return words.filter(pc.invert(is_missing(words)))


def is_missing(words: pa.Array) -> pa.Array:
    """Return which words stand for a missing value, as databases and libraries write it."""
    return pc.is_in(pc.utf8_lower(words), _MISSING.cast(words.type))
