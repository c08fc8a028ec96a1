"""Which of the log's rounds are judged, by their times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...log.times import END_OF_TIME, NO_TIME, format_time
from ...options import Options
from ...read.times import Clock, moment

UNTIMED = "have no time that can be read"


class Gap(NamedTuple):
    """Rounds with `start <= time < end` have no known reward. `why` completes "3 rounds ..."."""

    start: int
    end: int
    why: str


@dataclass(frozen=True)
class Span:
    """The rounds with `start <= time < end`. Those before `unseen_from` only train the models.

    Unless the span `is_strict`, nothing needed the times, so a round may have none.
    """

    is_strict: bool
    start: int = NO_TIME
    end: int = END_OF_TIME
    unseen_from: int = NO_TIME
    why: str = ""  # What sets `unseen_from`.
    gaps: tuple[Gap, ...] = ()

    def not_before(self, time: int, why: str) -> Span:
        return replace(self, unseen_from=time, why=why) if time > self.unseen_from else self

    @property
    def earlier(self) -> Span | None:
        if self.unseen_from <= self.start:
            return None
        return Span(self.is_strict, self.start, min(self.end, self.unseen_from), gaps=self.gaps)

    def outside(self, time: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason not to judge a round, and the rounds for which it holds."""
        if max(self.start, self.unseen_from) > NO_TIME or self.end < END_OF_TIME:
            yield UNTIMED, time == NO_TIME
        if self.start > NO_TIME:
            yield f"are before `start` ({format_time(self.start)})", time < self.start
        if self.end < END_OF_TIME:
            yield f"are not before `end` ({format_time(self.end)})", time >= self.end
        if self.unseen_from > NO_TIME:
            yield (
                f"are before {self.why} ({format_time(self.unseen_from)})",
                time < self.unseen_from,
            )
        for start, end, why in self.gaps:
            yield why, (start <= time) & (time < end)


@dataclass(frozen=True)
class Limits:
    """The options that are times. `trained` has one for each candidate that was given one."""

    start: int
    end: int
    trained: Mapping[str, int]

    @classmethod
    def of(cls, options: Options, candidates: Sequence[str], clock: Clock | None) -> Limits:
        start = NO_TIME if options.start is None else moment(options.start, "start", clock)
        end = END_OF_TIME if options.end is None else moment(options.end, "end", clock)
        if start >= end:
            raise ValueError(
                f"`start` must be before `end`, but they are {format_time(start)} and "
                f"{format_time(end)}"
            )
        given: Any = options.trained_until
        given = given if isinstance(given, Mapping) else dict.fromkeys(candidates, given)
        for name in (name for name in given if str(name) not in candidates):
            raise ValueError(
                f"A key of `trained_until` must be one of {list(candidates)}, but it has {name!r}"
            )
        trained = {
            str(k): moment(v, "trained_until", clock) for k, v in given.items() if v is not None
        }
        return cls(start, end, trained)

    @property
    def given(self) -> dict[str, int]:
        """By the option's name."""
        times = {"start": self.start, "end": self.end}
        times["trained_until"] = max(self.trained.values(), default=NO_TIME)
        return {name: time for name, time in times.items() if NO_TIME < time < END_OF_TIME}

    def span(self, clock: Clock, is_strict: bool) -> Span:
        for name, time in self.given.items():
            if time < clock.floor:  # A year or a number of days, say.
                raise ValueError(
                    f"`{name}` must be a time like those in column {clock.column!r}, but it reads "
                    f"as {format_time(time)}"
                )
        span = Span(is_strict, self.start, self.end)
        return span.not_before(self.given.get("trained_until", NO_TIME), "`trained_until`")
