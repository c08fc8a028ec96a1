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
        """Return a span in which the rounds before `time` only train the models."""
        return replace(self, unseen_from=time, why=why) if time > self.unseen_from else self

    @property
    def earlier(self) -> Span | None:
        """The span of the rounds that only train the models, or None if there can be none."""
        if self.unseen_from <= self.start:
            return None
        return Span(self.is_strict, self.start, min(self.end, self.unseen_from), gaps=self.gaps)

    def outside(self, time: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each reason not to judge a round, with a mask of the rounds for which it holds."""
        if max(self.start, self.unseen_from) > NO_TIME or self.end < END_OF_TIME:
            yield UNTIMED, time == NO_TIME
        if self.start > NO_TIME:
            yield f"are before `start` ({format_time(self.start)})", time < self.start
        if self.end < END_OF_TIME:
            yield f"are not before `end` ({format_time(self.end)})", time >= self.end
        if self.unseen_from > NO_TIME:
            why = f"are before {self.why} ({format_time(self.unseen_from)})"
            yield why, time < self.unseen_from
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
        until: Any = options.trained_until
        if not isinstance(until, Mapping):
            until = dict.fromkeys(candidates, until)
        if unknown := [name for name in until if str(name) not in candidates]:
            raise ValueError(
                f"A key of `trained_until` must be one of {list(candidates)}, but it has "
                f"{unknown[0]!r}"
            )
        trained = {
            str(name): moment(time, "trained_until", clock)
            for name, time in until.items()
            if time is not None
        }
        return cls(start, end, trained)

    @property
    def given(self) -> dict[str, int]:
        """The limits that were given, by the option's name. `trained_until` is the latest one."""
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
