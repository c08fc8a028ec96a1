"""A time is a whole number of microseconds since 1970, in UTC."""

from __future__ import annotations

import datetime
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..database import session

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
NO_TIME, END_OF_TIME = -(2**62), 2**62
MAX_DAYS, MAX_PERIODS = 14, 26


def format_time(time: int) -> str:
    """Write a time in ISO 8601: to the day, the second or the microsecond, as it needs."""
    unit = "D" if time % DAY == 0 else "s" if time % SECOND == 0 else "us"
    return str(np.datetime64(int(time), "us").astype(f"M8[{unit}]")).replace("T", " ")


def extent(time: np.ndarray) -> tuple[int, int]:
    """Return the first and the last time. With no times, return a pair that `widest` ignores."""
    return int(time.min(initial=END_OF_TIME, where=time != NO_TIME)), int(time.max(initial=NO_TIME))


def days_of(time: np.ndarray) -> float | None:
    """Return how many days a log covers, given a sample of its times, or None if under an hour.

    Each distinct time counts as one step, so a date counts as a whole day. A pause of over a week,
    or the distance to a stray time, does not count.
    """
    distinct = np.unique(time[time != NO_TIME])
    steps = np.diff(distinct)
    if not len(steps):
        return 1.0 if len(distinct) and distinct[0] % DAY == 0 else None
    n_days = steps[steps <= max(7 * DAY, 3 * np.median(steps))].mean() * len(distinct) / DAY
    return float(n_days) if n_days >= 1 / 24 else None


def widest(one: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    """Return the smallest extent that covers both."""
    return min(one[0], other[0]), max(one[1], other[1])


@dataclass(frozen=True)
class Periods:
    """Days, or in a longer log whole weeks, from the midnight before its first round."""

    first: int
    days: int

    @classmethod
    def over(cls, first: int, n_days: float) -> Periods:
        weeks = math.ceil(n_days / (7 * MAX_PERIODS))
        return cls(first // DAY * DAY, 1 if round(n_days) <= MAX_DAYS else 7 * weeks)

    def of(self, time: np.ndarray) -> np.ndarray:
        """Return the number of each time's period, or -1 if it is before the first."""
        return np.maximum((time - self.first) // (self.days * DAY), -1)

    def label(self, period: int) -> str:
        return format_time(self.first + period * self.days * DAY)


def duration(span: object) -> int:
    """Return a `timedelta`, or text such as "7d", in microseconds. Anything else gives 0."""
    if isinstance(span, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(span) // pd.Timedelta(microseconds=1)
    if not isinstance(span, str) or not re.fullmatch(r"(?i:\s*P?T?[\d.][\d.a-z ]*[a-z]\s*)", span):
        return 0
    if re.search(r"\dM\s*$", span) and "T" not in span:  # It may mean months or minutes.
        return 0
    interval = re.sub(r"^\s*PT?|(?<=D)T", "", span)  # DuckDB needs "1D12H" for ISO's "P1DT12H".
    with session() as database:
        query = "SELECT epoch(try_cast(? AS INTERVAL))"
        (seconds,) = database.execute(query, [interval]).fetchall()[0]
    return round((seconds or 0) * SECOND)
