"""Cells as times, however each table stored them."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..database import session
from ..log.times import DAY, NO_TIME, SECOND
from .labels import as_text, is_numeric, is_text, matching
from .numbers import as_numbers
from .table import Part, Table

# From March 1973 a number's size shows its unit. Among such times, an earlier one is a placeholder.
RECENT = 10**8 * SECOND
LAST = 84_000 * DAY  # A value that is this far from 1970, either way, is not a time.
_SERIAL = "a spreadsheet's day numbers"
#: Ways of writing a time as one number: the least and the greatest, and a unit or a format.
_NUMBERS: dict[str, tuple[float, float, Any]] = {
    _SERIAL: (36_526, 55_000, DAY),
    "dates written as one number": (1.97e7, 2.2e7, "%Y%m%d"),
    "hours written as one number": (1.97e9, 2.2e9, "%Y%m%d%H"),
    "minutes written as one number": (1.97e11, 2.2e11, "%Y%m%d%H%M"),
    "times written as one number": (1.97e13, 2.2e13, "%Y%m%d%H%M%S"),
}
_RESOLUTIONS = [seconds * SECOND for seconds in (3600, 900, 300, 60, 1)]
_SUMMER_SHIFTS = [hours * 3600 * SECOND for hours in (0, 1, 23)]
MIN_TIMES_FOR_A_UNIT = 10
_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_UNIT_ENDS = (1e11, 1e14, 1e17)
_SPREADSHEET_1970 = 25_569
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.]\d{2,4}\b"
_DATES = ["%Y-%m-%d", "%Y%m%d", "%Y-%m", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y"]
_ZONE_NAME = r" \w+/\S+"
_ISO = rf"^\d{{4}}-\d\d-\d\d([T ][\d:.]+(Z| UTC|[-+][\d:]+|{_ZONE_NAME})?)?$"
_PARTS = (
    r"^(?:[A-Z]{3,9},? +)??"  # A weekday.
    r"(\d{8}|\d{4}-\d\d$|\d{4}Q[1-4]$|\w{1,9}[-/. ]\w{1,9}[-/.,]? ?\d{1,4})"
    r"(?:/.*|[T, ]+(\d\d?)(?::?(\d\d))?(?::?(\d\d(?:[.,]\d+)?))? ?([AP]M)?"
    rf" ?(?:Z|UTC|GMT)?(?:([-+]\d\d:?\d?\d?)(?: \w+)?|({_ZONE_NAME}))?)?$"
)
# DuckDB casts ISO 8601 with any zone. Other text is put in that order for it.
_OF_ISO = "SELECT epoch_us(try_cast(text AS TIMESTAMPTZ)) AS time FROM cells"
_OF_TEXT = f"""
WITH split AS (
    SELECT text, regexp_extract(upper(text), '{_PARTS}',
        ['date', 'hour', 'minute', 'second', 'half', 'offset', 'zone']) AS p
    FROM cells)
SELECT epoch_us(try_cast(concat(
    CASE WHEN p.date LIKE '____Q_'
        THEN make_date(try_cast(p.date[:4] AS INT), 3 * try_cast(p.date[6] AS INT) - 2, 1)
        ELSE try_strptime(regexp_replace(p.date, '[-/., ]+', '-', 'g'), $formats)::DATE END, ' ',
    CASE p.half WHEN '' THEN coalesce(try_cast(p.hour AS INT), 0)
        ELSE try_cast(p.hour AS INT) % 12 + 12 * (p.half = 'PM')::INT END, ':',
    lpad(p.minute, 2, '0'), ':',
    least(coalesce(nullif(replace(p.second, ',', '.'), ''), '00'), '59.999999'),
    p.offset, right(text, length(p.zone))) AS TIMESTAMPTZ)) AS time
FROM split
"""
NOT_A_TIME = (
    "no time, or one that is not like 2024-01-31, 2024-01-31T09:30:00Z, 2024-01-31 09:30 "
    "Europe/Paris, or seconds or milliseconds since 1970"
)
AMBIGUOUS = (
    "an ambiguous date: nothing shows whether the day or the month comes first, or which part is "
    "the year (write it as 2024-01-31)"
)


@dataclass(frozen=True)
class Clock:
    """How a column's cells are read. Times before `floor` count as missing.

    Attributes
    ----------
    form
        How the times are written, in words. For numbers, it may be a key of `_NUMBERS`.
    zone
        The time zone that the column states, if it does.
    local_zone
        The time zone in which its times are meant, if it states none and that is not UTC.
    """

    column: str
    form: str = ""
    day_first: bool | None = None  # Of dates such as 03/04/2024.
    floor: int = -LAST
    readable: float = 0.0  # The share of the sampled cells that hold a time.
    is_ambiguous: bool = False
    zone: Any = None
    local_zone: Any = None

    @classmethod
    def of(cls, table: Table, column: str) -> Clock:
        """Work out how a column's times are written, from a sample of its cells."""
        table.require([column])
        cells = table.parts[0].column(column)
        sample = cells[:: 1 + len(cells) // 1000]
        has_year_last = bool(_has_year_last(sample).any())
        day_first = None
        if has_year_last:
            orders = (_day_first(part.column(column)) for part in table.parts)
            day_first = next((order for order in orders if order is not None), None)
        form = _form_of_numbers(sample)
        time = as_times(sample, day_first, form)
        is_read = time != NO_TIME
        if not is_read.any():
            return cls(column, day_first=day_first, is_ambiguous=has_year_last)
        floor = RECENT if np.median(time[is_read]) >= RECENT else -LAST
        zone = _zone(sample.filter(pa.array(is_read)))
        order = {None: "", True: " with the day first", False: " with the month first"}[day_first]
        zones = "with no time zone, taken as UTC" if zone is None else "in their own time zones"
        form = form or f"dates{order}, {zones}"
        return cls(column, form, day_first, floor=floor, readable=is_read.mean(), zone=zone)

    @property
    def is_plausible(self) -> bool:
        """Whether the column holds dates, and not durations or hours that are called "time"."""
        return bool(self.floor == RECENT and self.readable > 0.5)

    def times(self, table: Table) -> np.ndarray:
        """Return each row's time, or `NO_TIME` where the cell holds none."""
        table.require([self.column])
        return table.over_parts(self.of_part)

    def of_part(self, part: Part) -> np.ndarray:
        time = as_times(part.column(self.column), self.day_first, self.form)
        is_read = time >= self.floor
        if self.local_zone is not None:
            local = pd.DatetimeIndex(np.where(is_read, time, 0).view("M8[us]"))
            summer = np.ones(len(time), bool)
            zoned = local.tz_localize(self.local_zone, summer, nonexistent="shift_forward")
            time = zoned.tz_convert(None).to_numpy().astype("M8[us]").view(np.int64)
        return time if is_read.all() else np.where(is_read, time, NO_TIME)

    def checked(self, table: Table) -> np.ndarray:
        """Return each row's time. A cell that holds none is an error."""
        time = self.times(table)
        is_missing = time == NO_TIME
        if is_missing.any():
            if self.day_first is None:
                is_ambiguous = is_missing & table.map(self.column, _has_year_last)
                table.refuse(is_ambiguous, [self.column], AMBIGUOUS)
            table.refuse(is_missing, [self.column], NOT_A_TIME)
        return time


def resolution(time: np.ndarray) -> int:
    """Return the unit that the times were cut to, or 1 if they were not. Days may be local ones."""
    time = time[time != NO_TIME]
    if len(time) and not (time % DAY).any():
        return DAY
    units = _RESOLUTIONS if len(time) >= MIN_TIMES_FOR_A_UNIT else [SECOND]
    for unit in units:
        if not (time[:1000] % unit).any() and not (time % unit).any():
            return DAY if unit >= 900 * SECOND and _are_local_midnights(time) else unit
    return 1


def _are_local_midnights(time: np.ndarray) -> bool:
    """Whether times on several days share one time of day, or two as summer time gives them."""
    of_day = time % DAY
    if np.ptp(of_day) not in _SUMMER_SHIFTS:
        return False
    return bool(np.ptp(time) > DAY // 2 and len(np.unique(of_day)) < 3)


def moment(value: Any, name: str, clock: Clock | None) -> int:
    """Parse an argument that is one time, such as `start`.

    A spreadsheet's day number is accepted only if the log's times are such numbers too.
    """
    if isinstance(value, pd.Period):
        value = value.start_time
    is_date = isinstance(value, datetime.date | np.datetime64)
    cell = pa.array([pd.Timestamp(value).isoformat() if is_date else str(value)])
    form = _form_of_numbers(cell)
    if form == _SERIAL and not (clock and clock.form == _SERIAL):
        form = ""
    time = int(as_times(cell, _day_first(cell), form)[0])
    if time == NO_TIME:
        fault = AMBIGUOUS if _has_year_last(cell)[0] else NOT_A_TIME
        raise ValueError(f"`{name}` must be a time, but it is {value!r:.80}: {fault}")
    return time


def as_times(array: pa.Array, day_first: bool | None, form: str = "") -> np.ndarray:
    """Parse cells as times, with `NO_TIME` for any other. One with no zone is taken as UTC."""
    time = np.full(len(array), NO_TIME)
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        micros = array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
        time = micros.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    elif is_numeric(array):
        time = _of_numbers(as_numbers(array, "."), form)
    elif is_text(array):  # The digits of a duration, say, would pass for a time.
        text = pc.utf8_trim_whitespace(array)
        is_iso = matching(text, _ISO)
        time[is_iso] = _by_duckdb(text.filter(pa.array(is_iso)), _OF_ISO)
        is_left = time == NO_TIME
        if is_left.any():
            time[is_left] = _of_text(text.filter(pa.array(is_left)), day_first, form)
    return np.where(np.abs(time) < LAST, time, NO_TIME)


def _of_text(text: pa.Array, day_first: bool | None, form: str) -> np.ndarray:
    is_number = matching(text, r"^[-+]?[\d, ]+[.,]?\d*([eE][-+]?\d+)?$")
    time = np.empty(len(text), np.int64)
    time[is_number] = _of_numbers(as_numbers(text.filter(pa.array(is_number)), "."), form)
    formats = _DATES
    if day_first is not None:
        formats = ["%d-%m-%Y" if day_first else "%m-%d-%Y", *_DATES]
    time[~is_number] = _by_duckdb(text.filter(pa.array(~is_number)), _OF_TEXT, formats=formats)
    return time


def _by_duckdb(text: pa.Array, query: str, **parameters: Any) -> np.ndarray:
    """Run a query that reads `text` from the table `cells`, and return its column `time`."""
    if not len(text):
        return np.empty(0, np.int64)
    with session() as database:
        database.register("cells", pa.table({"text": text}))
        return np.ma.filled(database.execute(query, parameters).fetchnumpy()["time"], NO_TIME)


def _of_numbers(numbers: np.ndarray, form: str) -> np.ndarray:
    unit = _NUMBERS[form][2] if form in _NUMBERS else None
    if isinstance(unit, str):
        digits = pa.array(np.where(np.abs(numbers) < 1e14, numbers, 0).astype(np.int64))
        query = f"SELECT epoch_us(try_strptime(text::VARCHAR, '{unit}')) AS time FROM cells"
        return _by_duckdb(digits, query)
    if unit is not None:  # A float holds such a day to about a microsecond.
        micros = np.round((numbers - _SPREADSHEET_1970) * unit, -3)
    else:
        micros = numbers * 1e6 / 1e3 ** np.searchsorted(_UNIT_ENDS, numbers, "right")
    return np.where(np.abs(micros) < LAST, np.rint(micros), NO_TIME).astype(np.int64)


def _form_of_numbers(cells: pa.Array) -> str:
    """Return how numbers encode times, in words; or "" unless most cells are numbers."""
    if not (is_numeric(cells) or is_text(cells)):
        return ""
    numbers = as_numbers(cells, ".", yes_and_no=False)
    known = numbers[np.isfinite(numbers)]
    if 2 * len(known) <= len(numbers) - cells.null_count or not len(known):
        return ""
    for form, (low, high, unit) in _NUMBERS.items():
        is_within = (low < known) & (known < high)
        is_narrow = is_within.all() and np.ptp(known) < 2000  # Unlike durations of that size.
        fits = is_narrow if unit == DAY else is_within.mean() > 0.5
        if fits and np.mean(_of_numbers(known, form) != NO_TIME) > 0.5:
            return form
    return f"{_UNITS[np.searchsorted(_UNIT_ENDS, np.median(known), 'right')]} since 1970"


def _has_year_last(array: pa.Array) -> np.ndarray:
    if not is_text(array):
        return np.zeros(len(array), bool)
    return matching(as_text(array), _YEAR_LAST)


def _day_first(array: pa.Array) -> bool | None:
    """Whether dates such as 25/03/2024 have the day first; or None if nothing shows it."""
    dates = pc.unique(pc.utf8_slice_codeunits(as_text(array), 0, 10)).drop_null().to_pylist()
    matches = [re.match(r"(\d\d?)\D(\d\d?)\D\d{4}", date) for date in dates]
    first_is_day = any(int(match[1]) > 12 for match in matches if match)
    second_is_day = any(int(match[2]) > 12 for match in matches if match)
    return None if first_is_day == second_is_day else first_is_day


def _zone(times: pa.Array) -> Any:
    """Return the time zone of the first cell, as a name or a fixed offset; or None."""
    if not is_text(times):
        return getattr(times.type, "tz", None)
    pattern = r":\d\d[\d.,]* ?(?:(\w+/\S+)|(?:UTC|GMT)?([-+]\d\d):?(\d\d)?|Z|UTC|GMT)"
    match = re.search(pattern, times[0].as_py())
    if match is None:
        return None
    hours, minutes = int(match[2] or 0), int(match[3] or 0)
    offset = datetime.timedelta(hours=hours, minutes=-minutes if hours < 0 else minutes)
    return match[1] or datetime.timezone(offset)
