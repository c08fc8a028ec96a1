"""Cells as labels: text that is the same for equal values, whatever type stored them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..numerics.hashing import hash_text
from ..validation import FORMULA

LOST_DIGITS = "an id that has lost digits as a float (store it as text or as an integer)"
_DATE = r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)?)?"
_ODD_NUMBER = r"[-+]?(0\d+|\d*\.\d+|\d+\.|[\d.]*\d\.?[eE][-+]?\d\d?)|\+\d+"
_WHOLE_NUMBER = r"-?\d+\.0*|\d(\.\d+)?[eE]\+\d\d"  # As pandas and R write one.
_RESPELLED = rf"^(?:{_WHOLE_NUMBER}|(?i:true|false)|{_DATE}|'{FORMULA}.*)$"


def mask(array: pa.Array) -> np.ndarray:
    """Convert Arrow's booleans to NumPy's, with False for null."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def matching(text: pa.Array, pattern: str) -> np.ndarray:
    """Return which cells hold a match of a regular expression."""
    return mask(pc.match_substring_regex(text, pattern))


def quoted(cell: pa.Scalar) -> str:
    """Return a cell as a message shows it."""
    is_moment = pa.types.is_temporal(cell.type)  # One may be beyond Python's years.
    value = (cell.cast(pa.string()) if is_moment else cell).as_py()
    return "an empty cell" if value in (None, "") else repr(value)[:80]


def is_empty(array: pa.Array) -> np.ndarray:
    return mask((array if pa.types.is_integer(array.type) else as_text(array)).is_null())


def is_text(array: pa.Array) -> bool:
    return pa.types.is_string(array.type) or pa.types.is_large_string(array.type)


def is_list(array: pa.Array) -> bool:
    kinds = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(kind(array.type) for kind in kinds)


def is_numeric(array: pa.Array) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(kind(array.type) for kind in kinds)


def as_text(array: pa.Array) -> pa.Array:
    """Return cells as trimmed text, with null for an empty one. Zoned times are given in UTC."""
    if is_numeric(array):
        return _number_text(array)
    if pa.types.is_timestamp(array.type) or pa.types.is_time(array.type):
        naive = array.cast(pa.timestamp(array.type.unit)) if hasattr(array.type, "tz") else array
        text = pc.replace_substring_regex(naive.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
        return pc.replace_substring_regex(text, " 00:00:00$", "")
    try:
        is_custom = isinstance(array.type, pa.BaseExtensionType)  # Such as a UUID.
        text = _map_cells(array, str) if is_custom else array.cast(pa.string())
    except pa.ArrowException:  # Lists, say.
        text = _map_cells(array, str)
    text = pc.utf8_trim_whitespace(text)
    if not mask(pc.string_is_ascii(text)).all():
        text = pc.utf8_normalize(text, "NFC")
    return pc.if_else(pc.equal(text, ""), None, text)


def _number_text(array: pa.Array) -> pa.Array:
    if pa.types.is_floating(array.type):
        array = array.cast(pa.float32()) if pa.types.is_float16(array.type) else array
        array = pc.if_else(pc.is_nan(array), None, array)
    text = array.cast(pa.string())
    if pa.types.is_decimal(array.type):
        text = pc.replace_substring_regex(text, r"^(-?\d+)(?:\.0+|(\.\d*[1-9])0*)$", r"\1\2")
    return text if pa.types.is_integer(array.type) else _rewrite(text, r".*[eE].*|-0", _decimal)


def as_id(array: pa.Array) -> pa.Array:
    """Return `as_text`, without the ".0" that pandas writes after integers if one is missing."""
    text = as_text(array)
    if not is_text(array) or not pc.any(pc.ends_with(text, ".0")).as_py():
        return text
    return pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")


def whole_numbers(text: pa.Array) -> pa.Array:
    """Rewrite whole numbers such as "7.0" and "1e+05" as plain digits."""
    return _rewrite(text, _WHOLE_NUMBER, _decimal)


def canonical(text: pa.Array, of_numbers: bool) -> pa.Array:
    """Give each time, flag and whole number one spelling; and, if `of_numbers`, every number.

    A flag becomes 0 or 1 and a day 20240131, as other tables may hold them. Text that was kept from
    being a spreadsheet's formula loses its apostrophe.
    """
    text = _rewrite(text, _ODD_NUMBER, _decimal) if of_numbers else whole_numbers(text)
    text = _rewrite(text, f"'{FORMULA}.*", lambda cell: cell[1:])
    text = _rewrite(text, "(?i)true|false", lambda flag: str(int(flag.lower() == "true")))
    return _rewrite(text, _DATE, _moment)


def _decimal(text: str) -> str:
    try:
        plain = format(Decimal(text), "f")
    except ArithmeticError:
        return text
    return re.sub(r"^-0$", "0", plain.rstrip("0").rstrip(".") if "." in plain else plain)


def _moment(text: str) -> str:
    try:
        time = pd.Timestamp(text)
    except ValueError:
        return text
    if time.tzinfo:
        time = time.tz_convert(None)
    return time.strftime("%Y%m%d") if time == time.normalize() else time.isoformat()


def _map_cells(array: pa.Array, function: Callable[[Any], str]) -> pa.Array:
    return pa.array([None if v is None else function(v) for v in array.to_pylist()], pa.string())


def _rewrite(text: pa.Array, pattern: str, function: Callable[[str], str]) -> pa.Array:
    """Apply `function` once to each distinct cell that matches."""
    matches = matching(text, f"^(?:{pattern})$")
    if not matches.any():
        return text
    coded = text.filter(pa.array(matches)).dictionary_encode()
    rewritten = _map_cells(coded.dictionary, function).take(coded.indices)
    return pc.replace_with_mask(text, matches, rewritten)


def has_lost_digits(array: pa.Array) -> np.ndarray:
    """Return which ids are, or have been, floats too large to tell neighbouring integers apart."""
    if pa.types.is_floating(array.type):
        values = array.to_numpy(zero_copy_only=False)
        return np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
    characters = bytes(array.buffers()[2] or b"") if is_text(array) else b""
    if b"." not in characters and b"+" not in characters:
        return np.zeros(len(array), bool)
    rounded = r"^\s*-?(\d([.,]\d+)?[eE]\+(1[1-9]|[2-9]\d)|(9\d{15}|\d{17,})\.0)\s*$"
    return matching(array, rounded)


def joined(pieces: Sequence[pa.Array]) -> pa.Array:
    """Concatenate the pieces of a column: as they are stored, or as text if they differ in type."""
    typed = {piece.type for piece in pieces if piece.null_count < len(piece)}
    if len(typed) > 1:
        pieces = [as_text(piece) for piece in pieces]
    else:  # A file's column with no values has whatever type its writer guessed.
        kind = typed.pop() if typed else pieces[0].type
        pieces = [piece if piece.type == kind else pa.nulls(len(piece), kind) for piece in pieces]
    return pieces[0] if len(pieces) == 1 else pa.concat_arrays(pieces)


def hashed(text: pa.Array) -> np.ndarray:
    """Return a 64-bit hash of each cell, the same in every process, or 0 for an empty one."""
    if text.null_count == len(text):
        return np.broadcast_to(np.uint64(0), len(text))
    hashes = hash_text(text)
    return hashes * mask(text.is_valid()) if text.null_count else hashes


def id_hashes(array: pa.Array, is_label: bool = False) -> np.ndarray:
    """Hash ids so that those which match in a `Vocabulary` are equal: 7, "007" and 7.0, say."""
    if (small := small_hashes(array)) is not None:
        return small
    text = as_id(array)
    if is_label or pa.types.is_integer(array.type):
        return hashed(text)
    if matching(text, _RESPELLED).any():
        text = canonical(text, of_numbers=False)
    is_padded = mask(pc.and_(pc.starts_with(text, "0"), pc.ascii_is_decimal(text)))
    if is_padded.any():
        text = pc.if_else(is_padded, pc.utf8_lpad(pc.utf8_ltrim(text, "0"), 1, "0"), text)
    return hashed(text)


def small_hashes(array: pa.Array) -> np.ndarray | None:
    """Return the hashes of small whole numbers' text, or None for any other column.

    Looking a hash up is ten times as fast as writing the number as text and hashing that.
    """
    if not pa.types.is_integer(array.type) or array.null_count or not len(array):
        return None
    ids = array.to_numpy()
    size = 1 << int(ids.max()).bit_length()
    if ids.min() < 0 or size > len(ids) * 4:
        return None
    return _hashes_below(size).take(ids.astype(np.intp, copy=False))


@lru_cache(maxsize=4)
def _hashes_below(size: int) -> np.ndarray:
    return hashed(as_text(pa.array(np.arange(size))))


def combined(hashes: Sequence[np.ndarray]) -> np.ndarray:
    """Combine several columns' hashes into one for each row, which is 0 if any of them is."""
    total, *others = hashes
    for column in others:
        total = (total * np.uint64(0x9E3779B97F4A7C15) + column) * ((column != 0) & (total != 0))
    return total
