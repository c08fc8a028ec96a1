"""A table that was read: named columns, in parts that know which file and row they came from."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from ..numerics.threads import side_by_side
from ..outcomes import UNUSED, Outcome
from ..validation import some
from .header import Header, is_index, normal
from .labels import LOST_DIGITS, has_lost_digits, joined, quoted
from .ledger import Ledger
from .limits import check_held
from .numbers import as_numbers, numbers_and_words

BATCH_ROWS = 2**19


@dataclass(frozen=True)
class Part:
    """Some rows of one file or frame. Its columns never change, however often they are asked for.

    `read` takes a name as the header spells it. `place` says where the user finds a row.
    `decimal` is the mark in its numbers: see `as_numbers`.
    """

    header: Header
    n_rows: int
    read: Callable[[str], pa.Array]
    place: Callable[[int], str]
    decimal: str | None = ""

    @classmethod
    def of(cls, name: str, columns: Mapping[str, pa.Array], decimal: str | None = "") -> Part:
        """Make a part from columns that are in memory."""
        n_rows = len(next(iter(columns.values()), ()))
        header = Header(name, list(columns))
        return cls(header, n_rows, columns.__getitem__, lambda row: f"row {row + 1}", decimal)

    @classmethod
    def empty(cls, header: Header) -> Part:
        """Make the part of a file that has a header and no rows."""
        return replace(cls.of(header.owner, {}), header=header)

    def column(self, name: str) -> pa.Array:
        return self.read(self.header.spelling(name)) if self.n_rows else pa.nulls(0)

    def numbers(self, name: str) -> np.ndarray:
        return as_numbers(self.column(name), self.decimal)

    def take(self, rows: np.ndarray) -> Part:
        rows = rows.astype(np.int32)
        return replace(
            self,
            n_rows=len(rows),
            read=lambda name: self.read(name).take(rows),
            place=lambda row: self.place(int(rows[row])),
        )

    def with_columns(
        self, columns: Mapping[str, Callable[[], pa.Array]], is_listed: bool = True
    ) -> Part:
        """Return the part with more columns, each made by its function when it is needed.

        A column of the same name is replaced. One that is not `is_listed` is found by name, but is
        not among the header's `names`.
        """
        old = self.header
        new = [name for name in columns if name not in old]
        names = [*old.names, *new] if is_listed else old.names
        unlisted = old.unlisted if is_listed else [*old.unlisted, *new]
        header = Header(old.owner, names, unlisted, old.training)
        makers = {header.spelling(name): make for name, make in columns.items()}

        def read(name: str) -> pa.Array:
            return makers[name]() if name in makers else self.read(name)

        return replace(self, header=header, read=read)

    def with_constants(self, values: Mapping[str, str | None], is_listed: bool = True) -> Part:
        """Return the part with a column for each constant, unless it has one of that name."""
        columns = {
            name: partial(pa.repeat, pa.scalar(value, pa.string()), self.n_rows)
            for name, value in values.items()
            if name not in self.header
        }
        return self.with_columns(columns, is_listed=is_listed) if columns else self

    def replaced(self, old: str, columns: Mapping[str, pa.Array]) -> Part:
        """Return the part with `columns` in place of its column `old`."""
        part = self.with_columns({name: cells.slice for name, cells in columns.items()})
        names = [name for name in part.header.names if name != old or name in columns]
        return replace(part, header=Header(part.header.owner, names, training=part.header.training))

    def renamed(self, old: str, new: str) -> Part:
        if old not in self.header:
            return self
        old = self.header.spelling(old)
        names = [new if name == old else name for name in self.header.names]
        header = Header(self.header.owner, names, self.header.unlisted, self.header.training)
        return replace(self, header=header, read=lambda n: self.read(old if n == new else n))


@dataclass(frozen=True)
class Table:
    """The parts of one table, in order.

    Attributes
    ----------
    id
        The name of its column of item ids.
    labels
        The `normal` names of the columns that the user listed as categorical.
    cutoffs
        If it joins the tables of a retrained policy, the time at which each replaced the last.
    is_unnested
        Whether the source's rows held lists, which were split into a row for each item.
    """

    name: str
    parts: Sequence[Part]
    id: str = ""
    labels: frozenset[str] = frozenset()
    ledger: Ledger = field(default_factory=Ledger)
    cutoffs: tuple[int, ...] = ()
    is_unnested: bool = False

    @cached_property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *(part.n_rows for part in self.parts)])

    @cached_property
    def header(self) -> Header:
        """Every column of any part."""
        first, *others = (part.header for part in self.parts)
        later = {normal(name): name for header in others for name in header.names}
        in_first = set(map(normal, first.names))
        names = [*first.names, *(name for key, name in later.items() if key not in in_first)]
        unlisted = [name for name in first.unlisted if normal(name) not in later]
        return Header(self.name, names, unlisted, first.training)

    @cached_property
    def names(self) -> list[str]:
        """The columns that every part has exactly once, without columns of row numbers."""
        names = (name for name in self.header.names if not is_index(name))
        return [name for name in names if all(part.header.has_one(name) for part in self.parts)]

    def is_label(self, name: str) -> bool:
        return normal(name) in self.labels

    def use(self, roles: Mapping[str, str]) -> None:
        """Note in the ledger what these columns are taken for."""
        unused = {name: UNUSED for name in self.header.names if not is_index(name)}
        uses = self.ledger.columns.setdefault(self.name, unused)
        for name, role in roles.items():
            if name in self.header:
                uses[self.header.spelling(name)] = role

    def account(self, n_used: int, others: Sequence[Outcome] = ()) -> None:
        """Note in the ledger what became of its rows."""
        name = f"{self.name}, by item" if self.is_unnested else self.name
        self.ledger.account(name, n_used, others)

    def require(self, names: Sequence[str]) -> None:
        """Raise an error unless every part has all of these columns."""
        for name in names:
            if name not in self.header:
                raise ValueError(self.header.lacks(name))
            lacking = [part.header.owner for part in self.parts if name not in part.header]
            if lacking:
                having = next(part.header.owner for part in self.parts if name in part.header)
                raise ValueError(
                    f"{lacking[0]} has no column {name!r}. {having} has that column, and every "
                    "file of a table must have those that are used"
                )

    def check_size(self, max_rows: int) -> None:
        """Raise an error if the table is empty, or too long to hold in memory."""
        if not self.n_rows:
            raise ValueError(f"{self.name} has no rows")
        if self.n_rows > max_rows:
            raise ValueError(
                f"{self.name} has {self.n_rows:,} rows, and the limit for a table that is held in "
                f"memory is {max_rows:,}"
            )

    def column(self, name: str) -> pa.Array:
        self.require([name])
        pieces = []
        n_bytes = 8 * self.n_rows
        for part in self.parts:
            pieces.append(part.column(name))
            n_bytes += pieces[-1].nbytes
            check_held(self.name, n_bytes)
        return joined(pieces)

    def map(self, name: str, function: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
        """Apply `function` to a column, one batch at a time, and join the results."""
        if self.n_rows <= BATCH_ROWS or len(self.parts) == 1:
            return function(self.column(name))
        batches = [batch for _, batch in self.batches()]
        return np.concatenate(side_by_side(lambda batch: function(batch.column(name)), batches))

    def over_parts(self, function: Callable[[Part], np.ndarray]) -> np.ndarray:
        if len(self.parts) == 1:
            return function(self.parts[0])
        return np.concatenate(side_by_side(function, self.parts))

    def numbers(self, name: str) -> np.ndarray:
        self.require([name])
        return self.over_parts(lambda part: part.numbers(name))

    def numbers_and_words(self, name: str) -> tuple[np.ndarray, pa.Array]:
        self.require([name])
        pairs = [numbers_and_words(part.column(name), part.decimal) for part in self.parts]
        if len(pairs) == 1:
            return pairs[0]
        numbers, words = zip(*pairs, strict=True)
        return np.concatenate(numbers), pa.concat_arrays(words)

    def with_parts(self, parts: Sequence[Part]) -> Table:
        """Return the table with the parts that have rows, or else with the first for its header."""
        return replace(self, parts=[part for part in parts if part.n_rows] or parts[:1])

    def filter(self, kept: np.ndarray) -> Table:
        parts = []
        for part, is_kept in zip(self.parts, np.split(kept, self.starts[1:-1]), strict=True):
            parts.append(part if is_kept.all() else part.take(np.flatnonzero(is_kept)))
        return self.with_parts(parts)

    def head(self, n_rows: int) -> Table:
        n_parts = max(1, int(self.starts.searchsorted(n_rows)))
        head = replace(self, parts=self.parts[:n_parts])
        return head if head.n_rows <= n_rows else head.filter(np.arange(head.n_rows) < n_rows)

    def renamed(self, old: str, new: str) -> Table:
        return replace(self, parts=[part.renamed(old, new) for part in self.parts])

    def batches(self) -> Iterator[tuple[int, Table]]:
        """Yield a first row's number and a table of up to `BATCH_ROWS` rows, or of one part."""
        first = 0
        for i, end in enumerate(self.starts[1:]):
            is_last = i + 1 == len(self.parts)
            if is_last or self.starts[i + 2] - self.starts[first] > BATCH_ROWS:
                if end > self.starts[first]:
                    yield int(self.starts[first]), replace(self, parts=self.parts[first : i + 1])
                first = i + 1

    def _locate(self, row: int) -> tuple[Part, int]:
        index = int(self.starts.searchsorted(row, "right")) - 1
        return self.parts[index], int(row - self.starts[index])

    def place(self, row: int) -> str:
        """Return where the user finds a row, such as "row 3 (line 4) of clicks.csv"."""
        part, row = self._locate(row)
        return f"{part.place(row)} of {part.header.owner}"

    def cells(self, row: int, columns: Sequence[str]) -> str:
        part, row = self._locate(row)
        return ", ".join(quoted(part.column(name)[row]) for name in columns)

    def described(self, bad: np.ndarray, columns: Sequence[str], what: str) -> str:
        """Return a sentence on the `bad` rows, in which `what` completes "3 rows have ..."."""
        bad_rows = np.flatnonzero(bad)
        first, last = int(bad_rows[0]), int(bad_rows[-1])
        part, row = self._locate(first)
        last_part, _ = self._locate(last)
        if last_part.header.owner == part.header.owner:
            name, place = part.header.owner, part.place(row)
        else:
            name, place = self.name, self.place(first)
        cells = self.cells(first, columns)
        rows = "1 row has" if len(bad_rows) == 1 else f"{len(bad_rows):,} rows have"
        text = f"{name}, column {some(columns)}: {rows} {what}. The first is {place}, with {cells}."
        if "number" in what and re.fullmatch(r"'-?\d{1,3}[.,]\d{3}'", cells):
            return f"{text} That mark may be a decimal or a thousands separator: set `decimal`."
        if not cells.isascii():
            return f"{text} If the files differ in their code page, set `encoding`."
        return text

    def refuse(self, bad: np.ndarray, columns: Sequence[str], what: str) -> None:
        """Raise an error that describes the `bad` rows, if there are any."""
        if bad.any():
            raise ValueError(self.described(bad, columns, what))

    def check_ids(self, names: Sequence[str]) -> None:
        """Raise an error if an id in these columns has lost digits as a float."""
        self.require(names)
        for name in dict.fromkeys(names):
            is_lost = np.concatenate([has_lost_digits(part.column(name)) for part in self.parts])
            self.refuse(is_lost, [name], LOST_DIGITS)

    def outcome(self, outcome: str, rows: np.ndarray, columns: Sequence[str] = ()) -> Outcome:
        """Return the ledger's entry for the mask `rows`.

        Its example is the first such row's cells in `columns`, or else that row's place.
        """
        if not rows.any():
            return Outcome(outcome, 0)
        first = int(np.argmax(rows))
        example = self.cells(first, columns) if columns else self.example(first)
        return Outcome(outcome, int(np.count_nonzero(rows)), example)

    def example(self, row: int) -> str:
        """Return a row's `place`, without the name of the table itself."""
        return self.place(row).removesuffix(f" of {self.name}")
