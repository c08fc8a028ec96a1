"""One pass over the log: a function of each chunk, added up, here or on a Dask cluster."""

from __future__ import annotations

import copy
import operator
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, Generic, TypeVar

from ..log import Log
from ..log.times import spelled
from ..numerics.threads import in_lanes, one_blas_thread
from ..progress import Progress
from .faults import Faults, Misfit
from .layout import Layout
from .read.frames import DaskPartition
from .read.limits import release_memory
from .read.part import Part
from .read.table import Table
from .span import Omitted
from .spill import Spill

T = TypeVar("T")

MERGED_AT_ONCE = 8


@dataclass(frozen=True)
class _Outcome(Generic[T]):
    total: Any = None
    faults: Faults = field(default_factory=Faults)
    notes: frozenset[str] = frozenset()
    sizes: tuple[int, ...] = ()  # Of each part.
    omitted: Omitted = field(default_factory=Omitted)

    def __add__(self, other: _Outcome[T]) -> _Outcome[T]:
        totals = [total for total in (self.total, other.total) if total is not None]
        total = reduce(operator.add, totals) if totals else None
        notes, sizes = self.notes | other.notes, self.sizes + other.sizes
        return _Outcome(
            total, self.faults + other.faults, notes, sizes, self.omitted + other.omitted
        )


def _add_up(outcomes: Iterable[_Outcome[T]]) -> _Outcome[T]:
    return reduce(operator.add, outcomes, _Outcome())


def _read(
    part: Part,
    first: int,
    job: tuple[Layout, Callable[[Log], T]],
    progress: Progress | None = None,
) -> _Outcome[T]:
    """After a bad row, the rest of the part is only checked, so that the error can count."""
    (layout, visit), faults, omitted, size = job, Faults(), Omitted(), 0
    outcome: _Outcome[T] = _Outcome()
    for chunk in part.chunks(layout.columns):
        rounds = layout.decode(chunk, first + chunk.start, faults, omitted)
        outcome += _Outcome(rounds and visit(rounds), notes=frozenset(chunk.notes))
        size += len(chunk)
        if progress:
            progress.advance(len(chunk))
    return outcome + _Outcome(None, faults, sizes=(size,), omitted=omitted)


class Passes:
    """With a `scheduler`, or for a Dask DataFrame, parts are Dask tasks; otherwise threads."""

    def __init__(self, table: Table, layout: Layout, scheduler: Any = None) -> None:
        self._name, self._layout, self._scheduler = table.name, layout, scheduler
        self._parts = [own for part in table.parts for own in part.split(layout.columns)]
        self._tasks = [p.task if isinstance(p, DaskPartition) else p for p in self._parts]
        has_tasks = any(isinstance(part, DaskPartition) for part in self._parts)
        self._uses_dask = scheduler is not None or has_tasks
        self._sizes: tuple[int, ...] = ()
        self._spill: Spill | None = None
        # By part: where its rounds are in the spill, and the rest of its outcome.
        self._kept: dict[int, tuple[list[Any], _Outcome[Any]]] = {}
        self.notes: set[str] = set()
        self.omitted = Omitted()

    def of(self, layout: Layout) -> Passes:
        """Over the same parts, for no other columns."""
        other = copy.copy(self)
        other._layout, other._spill, other._kept = layout, None, {}
        return other

    def on_threads(self) -> Passes:
        """For after a cluster's client has closed."""
        other = self.of(self._layout)
        other._scheduler = None
        return other

    def label(self, action: int) -> object:
        return self._layout.items.ids[action]

    def place(self, number: int) -> str:
        number = self._layout.counts.row(number) if self._layout.counts else number
        index = bisect_right(self._firsts, number) - 1
        return self._parts[index].place(number - self._firsts[index])

    @cached_property
    def _firsts(self) -> list[int]:
        """Find where each part starts, which sampling and folds need. It may cost a pass."""
        count = operator.methodcaller("count", self._layout.roles.action)
        if self._uses_dask:
            import dask

            counts = [dask.delayed(count)(task) for task in self._tasks[:-1]]
            self._sizes = dask.compute(*counts, scheduler=self._scheduler)
        else:
            self._sizes = tuple(map(count, self._parts[:-1]))
        return list(accumulate(self._sizes, initial=0))

    def scan(self, visit: Callable[[Log], T]) -> T:
        job = (self._layout, visit)
        if len(self._parts) > 1:
            release_memory()
        outcome = self._on_dask(job) if self._uses_dask else self._in_threads(job)
        if len(self._parts) > 1:
            release_memory()
        outcome.faults.raise_any()
        asking, oddities = self._layout.asking, outcome.omitted.oddities
        if oddities and not (asking.sieve.drops_odd or asking.sieve.marks):
            raise Misfit(str(oddities))
        if not oddities and not asking.sieve.marks:
            self._layout = replace(self._layout, asking=replace(asking, is_checked=True))
        for part, before, now in zip(self._parts, self._sizes, outcome.sizes, strict=False):
            if before != now:
                raise ValueError(
                    f"{part.name} had {before:,} rows, and now has {now:,}. The log is read more "
                    "than once, and must not change meanwhile"
                )
        if self._layout.only_teaches:  # There need be no such rounds.
            return outcome.total
        omitted = outcome.omitted
        if omitted.n_rows == sum(outcome.sizes) > 0 and self._layout.span:
            first, last = map(spelled, omitted.extent)
            raise ValueError(
                f"{self._name} must have some rounds to judge, but its times run from {first} to "
                f"{last}: {omitted}"
            )
        if outcome.total is None:
            lacking = "too few rounds or clusters to split" if sum(outcome.sizes) else "no rows"
            lacking = "no rounds to judge, or " * bool(self._layout.counts) + lacking
            raise ValueError(f"{self._name} has {lacking}")
        self.notes, self._sizes, self.omitted = self.notes | outcome.notes, outcome.sizes, omitted
        return outcome.total

    @one_blas_thread
    def _in_threads(self, job: Any) -> _Outcome[Any]:
        sizes, firsts = [part.n_rows for part in self._parts], self._firsts
        self._spill = self._spill or Spill()
        with Progress(None if None in sizes else sum(filter(None, sizes))) as progress:

            def work(lane: Iterable[slice]) -> _Outcome[Any]:
                return _add_up(self._once(at.start, firsts, job, progress) for at in lane)

            return _add_up(in_lanes(len(self._parts), 1, work, quiet=True))

    def _once(self, i: int, firsts: list[int], job: Any, progress: Progress) -> _Outcome[Any]:
        """A part is decoded again only if there was no room to keep its rounds."""
        (layout, visit), spill, places = job, self._spill, list[Any]()
        assert spill is not None
        if i in self._kept:
            places, rest = self._kept[i]
            seen: _Outcome[Any] = _add_up(_Outcome(visit(spill.get(at))) for at in places)
            progress.advance(sum(rest.sizes))
            return seen + rest

        def keeping(log: Log) -> Any:
            places.append(spill.put(log))
            return visit(log)

        outcome = _read(self._parts[i], firsts[i], (layout, keeping), progress)
        if None not in places:
            self._kept[i] = places, replace(outcome, total=None)
        return outcome

    def _on_dask(self, job: Any) -> _Outcome[Any]:
        """Tasks are pure, so Dask can run those of a lost worker again."""
        import dask

        shared = dask.delayed(_Opaque(job), traverse=False).value
        pairs = zip(self._tasks, self._firsts, strict=True)
        tasks = [dask.delayed(_read)(part, first, shared) for part, first in pairs]
        while len(tasks) > 1:
            starts = range(0, len(tasks), MERGED_AT_ONCE)
            tasks = [dask.delayed(_add_up)(tasks[i : i + MERGED_AT_ONCE]) for i in starts]
        return tasks[0].compute(scheduler=self._scheduler)


class _Opaque:
    """Keeps Dask from taking a value apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Inside, every Dask DataFrame is computed on it, though it is not the default client."""
    if scheduler is None:
        yield None
        return
    try:
        import dask

        if isinstance(scheduler, str):
            from distributed import Client
    except ImportError:
        raise ValueError("`scheduler` needs Dask: install obp-mips with its [dask] extra") from None
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(Client(scheduler, set_as_default=False, timeout=10))
        stack.enter_context(dask.config.set(scheduler=scheduler))
        yield scheduler
