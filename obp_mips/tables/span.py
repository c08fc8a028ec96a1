"""Which of the log's rounds are judged, by their times, and a count of the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..log.times import END_OF_TIME, NO_TIME, extent, spelled, widest
from ..options import Options
from .faults import Faults
from .read.part import Chunk
from .times import Clock, moment

UNTIMED = "have no time that can be read"


@dataclass
class Omitted:
    """Rounds by why they were left out, in words that complete "3 rounds ...". These add up."""

    counts: Counter[str] = field(default_factory=Counter)
    extent: tuple[int, int] = (END_OF_TIME, NO_TIME)  # Of every round's time.
    n_untimed: int = 0  # Rounds with no time, which are judged all the same.
    n_rows: int = 0
    oddities: Faults = field(default_factory=Faults)  # Of the odd rounds among them.

    def __add__(self, other: Omitted) -> Omitted:
        both = self.counts + other.counts, widest(self.extent, other.extent)
        return Omitted(
            *both,
            self.n_untimed + other.n_untimed,
            self.n_rows + other.n_rows,
            self.oddities + other.oddities,
        )

    def drop(self, kept: np.ndarray, rows: np.ndarray, why: str, count: np.ndarray | None) -> None:
        """Take `rows` out of `kept`. Each row's `count` of rounds goes under its first reason."""
        if n_rows := int(np.count_nonzero(rows := kept & rows)):
            self.counts[why] += n_rows if count is None else round(count[rows].sum())
            self.n_rows += n_rows
            kept &= ~rows

    def __str__(self) -> str:
        return "; ".join(f"{count:,} {why}" for why, count in sorted(self.counts.items()))


class Gap(NamedTuple):
    """The rounds with `start <= time < end` have no known reward. `why` is as in `Omitted`."""

    start: int
    end: int
    why: str


@dataclass(frozen=True)
class Span:
    """The rounds with `start <= time < end`. Those before `unseen_from` only teach the models.

    Unless the span `is_strict`, nothing needed the times, so a round may have none.
    """

    clock: Clock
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
        return Span(
            self.clock, self.is_strict, self.start, min(self.end, self.unseen_from), gaps=self.gaps
        )

    def read(
        self, chunk: Chunk, faults: Faults, omitted: Omitted, count: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each round's time, and whether it is judged."""
        time = self.clock.read(chunk, faults if self.is_strict else Faults())
        omitted.extent = widest(omitted.extent, extent(time))
        kept, is_untimed = np.ones(len(time), bool), time == NO_TIME
        if max(self.start, self.unseen_from) > NO_TIME or self.end < END_OF_TIME:
            omitted.drop(kept, is_untimed, UNTIMED, count)
        omitted.n_untimed += np.count_nonzero(kept & is_untimed)
        if self.start > NO_TIME:
            omitted.drop(
                kept, time < self.start, f"are before `start` ({spelled(self.start)})", count
            )
        if self.end < END_OF_TIME:
            omitted.drop(
                kept, time >= self.end, f"are not before `end` ({spelled(self.end)})", count
            )
        if self.unseen_from > NO_TIME:
            why = f"are before {self.why} ({spelled(self.unseen_from)})"
            omitted.drop(kept, time < self.unseen_from, why, count)
        for start, end, why in self.gaps:
            omitted.drop(kept, (start <= time) & (time < end), why, count)
        return time, kept

    def notes(self, omitted: Omitted) -> Iterator[str]:
        first, last = (spelled(time) for time in omitted.extent)
        yield (
            f"The log's times are column {self.clock.column!r}, read as {self.clock.form}. "
            f"They run from {first} to {last} UTC."
        )
        if omitted.n_untimed:
            yield f"Of the judged rounds, {omitted.n_untimed:,} {UNTIMED}, and so no period."


@dataclass(frozen=True)
class Limits:
    """The options that are times. `trained` has one for each candidate that was given one."""

    start: int
    end: int
    trained: Mapping[str, int]

    @classmethod
    def of(cls, options: Options, candidates: Sequence[str]) -> Limits:
        start = NO_TIME if options.start is None else moment(options.start, "start")
        end = END_OF_TIME if options.end is None else moment(options.end, "end")
        if start >= end:
            raise ValueError(
                f"`start` must be before `end`, but they are {spelled(start)} and {spelled(end)}"
            )
        given: Any = options.trained_until
        given = given if isinstance(given, Mapping) else dict.fromkeys(candidates, given)
        for name in (name for name in given if str(name) not in candidates):
            raise ValueError(
                f"A key of `trained_until` must be one of {list(candidates)}, but it has {name!r}"
            )
        trained = {str(k): moment(v, "trained_until") for k, v in given.items() if v is not None}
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
                    f"as {spelled(time)}"
                )
        span = Span(clock, is_strict, self.start, self.end)
        return span.not_before(self.given.get("trained_until", NO_TIME), "`trained_until`")
