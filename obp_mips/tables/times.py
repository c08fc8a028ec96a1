"""Cells as times, however each table stored them."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..log.times import DAY, NO_TIME, SECOND
from .faults import Faults
from .labels import as_text, is_numeric, is_text
from .numbers import as_numbers
from .read.part import Chunk
from .read.table import Table

# From March 1973 a number's size shows its unit. Beside such times, an earlier one stands for none.
RECENT, LAST = 10**8 * SECOND, 84_000 * DAY
_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_UNIT_ENDS = (1e11, 1e14, 1e17)
_TEXT = (
    r"(?i)^(?P<a>\d{1,4})[-/.](?P<b>\d\d?)[-/.](?P<c>\d{1,4})"
    r"(?:[T ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?(?: [A-Z]{3,4})?)?)?$"
)
_COMPACT = r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)"
_YEAR_LAST = r"^\d\d?[-/.]\d\d?[-/.]\d{2,4}\b"
NOT_A_TIME = (
    "no time, or one that is not like 2024-01-31, 2024-01-31T09:30:00Z, or seconds or milliseconds "
    "since 1970"
)
AMBIGUOUS = (
    "an ambiguous date: nothing shows whether the day or the month comes first, or which part is "
    "the year (write it as 2024-01-31)"
)


@dataclass(frozen=True)
class Clock:
    """How a column's cells are read. Times before `floor` count as missing."""

    column: str
    form: str = ""  # In words.
    day_first: bool | None = None  # Of dates such as 03/04/2024.
    floor: int = -LAST
    readable: float = 0.0  # The share of the first cells.
    is_ambiguous: bool = False

    @classmethod
    def of(cls, column: str, cells: Iterator[pa.Array]) -> Clock:
        """By the first cells, or by as many as it takes to tell the day from the month."""
        first, day_first = next(cells, pa.nulls(0)), None
        if _has_year_last(first[:1000]).any():
            orders = map(_day_first, itertools.chain([first], cells))
            day_first = next((order for order in orders if order is not None), None)
        head = first[:: 1 + len(first) // 1000]
        time = as_times(head, day_first)
        if not (is_read := time != NO_TIME).any():
            return cls(column, day_first=day_first, is_ambiguous=bool(_has_year_last(head).any()))
        floor = RECENT if np.median(time[is_read]) >= RECENT else -LAST
        return cls(column, _form(head.filter(is_read), day_first), day_first, floor, is_read.mean())

    @property
    def is_plausible(self) -> bool:
        """Durations and hours of the day are often called "time" too."""
        return bool(self.floor == RECENT and self.readable > 0.5)

    def read(self, chunk: Chunk, faults: Faults) -> np.ndarray:
        time = as_times(cells := chunk.columns[self.column], self.day_first)
        if time.min() < self.floor:
            is_missing = time < self.floor
            is_ambiguous = is_missing & _has_year_last(cells) & (self.day_first is None)
            faults.note(chunk, is_ambiguous, [self.column], AMBIGUOUS)
            faults.note(chunk, is_missing & ~is_ambiguous, [self.column], NOT_A_TIME)
            time = np.where(is_missing, NO_TIME, time)
        return time


def clock_of(table: Table, column: str) -> Clock:
    return Clock.of(column, (chunk.columns[column] for chunk in table.chunks([column])))


def moment(value: Any, name: str) -> int:
    """An argument that is one time."""
    is_date = isinstance(value, datetime.date | np.datetime64)
    cell = pa.array([pd.Timestamp(value).isoformat() if is_date else str(value)])
    if (time := int(as_times(cell, _day_first(cell))[0])) == NO_TIME:
        fault = AMBIGUOUS if _has_year_last(cell)[0] else NOT_A_TIME
        raise ValueError(f"`{name}` must be a time, but it is {value!r:.80}: {fault}")
    return time


def as_times(array: pa.Array, day_first: bool | None) -> np.ndarray:
    """With `NO_TIME` for whatever is not a time. One with no zone is taken to be in UTC."""
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        zone = getattr(array.type, "tz", None)
        time = array.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
        time = time.fill_null(NO_TIME).to_numpy()
    elif is_numeric(array):
        time = _of_numbers(as_numbers(array, "."))
    elif not is_text(array):  # Such as a duration, whose digits would pass for a time.
        return np.full(len(array), NO_TIME)
    else:
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.float64()):
            try:
                array[:1].cast(kind)  # A cast that fails still tries every cell.
                return as_times(array.cast(kind), day_first)
            except pa.ArrowInvalid:
                pass
        coded = as_text(array).fill_null("").dictionary_encode()
        time = _of_text(coded.dictionary, day_first)[coded.indices.to_numpy()]
    return np.where(np.abs(time) < LAST, time, NO_TIME)


def _of_numbers(numbers: np.ndarray) -> np.ndarray:
    if (date := _packed_dates(numbers)) is not None:
        return date
    micros = numbers * np.array([1e6, 1e3, 1, 1e-3])[np.searchsorted(_UNIT_ENDS, numbers, "right")]
    return np.where(np.abs(micros) < LAST, np.rint(micros), NO_TIME).astype(np.int64)


def _packed_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Numbers such as 20240131, 2024013109 and 20240131093000, if that is what most are."""
    for scale in (1, 1e2, 1e4, 1e6):
        if np.mean((numbers[:1000] > 1.97e7 * scale) & (numbers[:1000] < 2.2e7 * scale)) > 0.5:
            date, rest = np.divmod(np.where(np.abs(numbers) < 1e14, numbers, 0), scale)
            rest *= 1e6 / scale if scale > 1 else 0
            seconds = _seconds(rest // 1e4, rest // 100 % 100, rest % 100)
            time = _of_parts(date // 1e4, date // 100 % 100, date % 100, seconds)
            return time if np.mean(time != NO_TIME) > 0.5 else None
    return None


def _seconds(hour: np.ndarray, minute: np.ndarray, second: np.ndarray) -> np.ndarray:
    is_time = (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(is_time, 3600 * hour + 60 * minute + second, np.nan)


def _of_parts(year: Any, month: Any, day: Any, seconds: np.ndarray) -> np.ndarray:
    is_date = (year > 1700) & (year < 2300) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(is_date, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, after = (m.astype("M8[M]").astype("M8[D]").view(np.int64) for m in (months, months + 1))
    is_date &= (day <= after - first) & np.isfinite(seconds)
    micros = (first + day - 1) * DAY + np.rint(seconds * SECOND)
    return np.where(is_date, micros, NO_TIME).astype(np.int64)


def _parts(text: pa.Array) -> dict[str, pa.Array]:
    spelled_out = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3T\4:\5:\6")
    parts = pc.extract_regex(spelled_out, _TEXT)
    return dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))


def _number(text: pa.Array) -> np.ndarray:
    """Of a part of a time: 0 if it is left out, and NaN if the cell is no time."""
    digits = pc.replace_substring(pc.utf8_ltrim(text, "+"), ",", ".")
    return as_numbers(pc.if_else(pc.equal(text, ""), "0", digits), ".")


def _of_text(text: pa.Array, day_first: bool | None) -> np.ndarray:
    parts = _parts(text)
    a, b, c, hour, minute, second, zone, zone_minute = (
        _number(part) for name, part in parts.items() if name not in ("half", "utc")
    )
    half = pc.utf8_upper(parts["half"]).fill_null("").to_numpy(zero_copy_only=False)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "PM"))
    seconds = _seconds(hour, minute, second) - 3600 * zone - 60 * np.copysign(zone_minute, zone)
    year_last = (c, b, a) if day_first else (c * (day_first is False), a, b)
    year, month, day = np.where(a > 99, (a, b, c), year_last)
    time = _of_parts(year, month, day, seconds)
    return np.where(np.isnan(a), _of_numbers(as_numbers(text, ".", yes_and_no=False)), time)


def _has_year_last(array: pa.Array) -> np.ndarray:
    matches = pc.match_substring_regex(as_text(array), _YEAR_LAST)
    return matches.fill_null(False).to_numpy(zero_copy_only=False)


def _day_first(array: pa.Array) -> bool | None:
    """None unless exactly one of the two places has a number that no month has."""
    parts = _parts(pc.unique(as_text(array)))
    a, b, c = (_number(parts[name]) for name in "abc")
    first, second = ((place[c > 99] > 12).any() for place in (a, b))
    return None if first == second else bool(first)


def _form(array: pa.Array, day_first: bool | None) -> str:
    """`array` holds only times."""
    is_typed = not (is_text(array) or is_numeric(array))
    if not is_typed and not np.isnan(numbers := as_numbers(array, ".")).any():
        if _packed_dates(numbers) is not None:
            return "dates written as one number"
        return f"{_UNITS[np.searchsorted(_UNIT_ENDS, np.median(numbers), 'right')]} since 1970"
    has_zone = pc.match_substring_regex(as_text(array), r"(?i):\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d)")
    share = 1 if getattr(array.type, "tz", None) else pc.mean(has_zone).as_py()
    order = {None: "", True: " with the day first", False: " with the month first"}[day_first]
    zones = {0: "with no time zone, taken as UTC", 1: "in their own time zones"}
    return f"dates{order}, {zones.get(share, 'in their own time zones or else in UTC')}"
