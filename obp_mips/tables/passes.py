"""One pass over the log: a function of each chunk, added up, here or on a Dask cluster."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, Generic, TypeVar

from ..log import Log
from ..numerics.threads import Progress, in_lanes
from .faults import Faults
from .layout import Layout
from .read.part import Part
from .read.sources import DaskPartition, Frame

T = TypeVar("T")

MERGED_AT_ONCE = 8


@dataclass(frozen=True)
class _Outcome(Generic[T]):
    total: Any
    faults: Faults
    notes: frozenset[str]

    def __add__(self, other: _Outcome[T]) -> _Outcome[T]:
        totals = [total for total in (self.total, other.total) if total is not None]
        total = reduce(operator.add, totals) if totals else None
        return _Outcome(total, self.faults + other.faults, self.notes | other.notes)


def _add_up(outcomes: Iterable[_Outcome[T]]) -> _Outcome[T]:
    return reduce(operator.add, outcomes, _Outcome(None, Faults(), frozenset()))


def _read(
    part: Part,
    first: int,
    job: tuple[Layout, Callable[[Log], T]],
    progress: Progress | None = None,
) -> _Outcome[T]:
    """After a bad row, the rest of the part is only checked, so that the error can count."""
    (layout, visit), faults = job, Faults()

    def outcomes() -> Iterable[_Outcome[T]]:
        for chunk in part.chunks(layout.columns):
            rounds = layout.decode(chunk, first + chunk.start, faults)
            yield _Outcome(rounds and visit(rounds), Faults(), frozenset(chunk.notes))
            if progress:
                progress.advance(len(chunk))

    return _add_up(outcomes()) + _Outcome(None, faults, frozenset())


class Passes:
    """With a `scheduler`, or for a Dask DataFrame, parts are Dask tasks; otherwise threads."""

    def __init__(self, parts: Sequence[Part], layout: Layout, scheduler: Any = None) -> None:
        self._parts, self._layout, self._scheduler = parts, layout, scheduler
        self._uses_dask = scheduler is not None or isinstance(parts[0], DaskPartition)
        self.notes: set[str] = set()

    def label(self, action: int) -> object:
        return self._layout.items.ids[action]

    @cached_property
    def _firsts(self) -> list[int]:
        """Find where each part starts, which sampling and folds need. It may cost a pass."""
        columns = [self._layout.action]
        if self._uses_dask:
            import dask

            counts = [
                dask.delayed(Part.count)(part, *columns) for part in self._tasks(columns)[:-1]
            ]
            sizes = dask.compute(*counts, scheduler=self._scheduler)
        else:
            sizes = tuple(part.count(*columns) for part in self._parts[:-1])
        return list(accumulate(sizes, initial=0))

    def scan(self, visit: Callable[[Log], T]) -> T:
        job = (self._layout, visit)
        outcome = self._on_dask(job) if self._uses_dask else self._in_threads(job)
        outcome.faults.raise_any()
        if outcome.total is None:
            raise ValueError(f"{self._parts[0].name} has no rows")
        self.notes |= outcome.notes
        return outcome.total

    def _in_threads(self, job: Any) -> _Outcome[Any]:
        sizes, firsts = [part.n_rows for part in self._parts], self._firsts
        with Progress(None if None in sizes else sum(filter(None, sizes))) as progress:

            def work(lane: Iterable[slice]) -> _Outcome[Any]:
                at = (rows.start for rows in lane)
                return _add_up(_read(self._parts[i], firsts[i], job, progress) for i in at)

            return _add_up(in_lanes(len(self._parts), 1, work, quiet=True))

    def _on_dask(self, job: Any) -> _Outcome[Any]:
        """Tasks are pure, so Dask can run those of a lost worker again."""
        import dask

        shared = dask.delayed(_Opaque(job), traverse=False).value
        pairs = zip(self._tasks(self._layout.columns), self._firsts, strict=True)
        tasks = [dask.delayed(_read)(part, first, shared) for part, first in pairs]
        while len(tasks) > 1:
            starts = range(0, len(tasks), MERGED_AT_ONCE)
            tasks = [dask.delayed(_add_up)(tasks[i : i + MERGED_AT_ONCE]) for i in starts]
        return tasks[0].compute(scheduler=self._scheduler)

    def _tasks(self, columns: Sequence[str]) -> list[Any]:
        import dask

        frames: dict[int, list[Any]] = {}

        def task(part: Part) -> Any:
            if not isinstance(part, DaskPartition):
                return part
            if id(part.frame) not in frames:
                frames[id(part.frame)] = part.selected(columns).to_delayed()
            return dask.delayed(Frame)(
                part.name, frames[id(part.frame)][part.index], 0, part.decimal
            )

        return [task(part) for part in self._parts]


class _Opaque:
    """Keeps Dask from taking a value apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("`scheduler` needs Dask: install obp-mips with its [dask] extra") from None
    with Client(scheduler, set_as_default=False, timeout=10) as client:
        yield client
