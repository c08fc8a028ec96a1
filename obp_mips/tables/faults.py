"""Bad rows, counted over a whole table before the first is reported."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ..checks import MAX_MAGNITUDE
from .labels import LOST_DIGITS, has_lost_digits
from .read.part import Chunk

TOO_LARGE = f"a number beyond the limit of {MAX_MAGNITUDE:g}"


class Misfit(ValueError):
    """Some rounds cannot have been made as stated."""


@dataclass(frozen=True)
class _Fault:
    table: str
    place: str
    found: str
    count: int
    elsewhere: int = 0


@dataclass
class Faults:
    """Add them up in the order of the table, so that the first row of each kind is kept."""

    kinds: dict[tuple[str, str], _Fault] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def note(self, chunk: Chunk, bad: np.ndarray, columns: Sequence[str], what: str) -> None:
        """`what` completes "3 rows have ..."."""
        if bad.any():
            row = int(np.argmax(bad))
            found = ", ".join(_show(chunk.columns[name][row]) for name in columns)
            fault = _Fault(chunk.part.name, chunk.place(row), found, int(bad.sum()))
            self._add((", ".join(map(repr, columns)), what), fault)

    def check_ids(self, chunk: Chunk, columns: Iterable[str]) -> None:
        for name in dict.fromkeys(columns):
            self.note(chunk, has_lost_digits(chunk.columns[name]), [name], LOST_DIGITS)

    def _add(self, kind: tuple[str, str], new: _Fault) -> None:
        old = self.kinds.setdefault(kind, new)
        if old is not new:
            same = new.count if new.table == old.table else 0
            elsewhere = old.elsewhere + new.elsewhere + new.count - same
            self.kinds[kind] = replace(old, count=old.count + same, elsewhere=elsewhere)

    def __add__(self, other: Faults) -> Faults:
        total = Faults(dict(self.kinds))
        for kind, fault in other.kinds.items():
            total._add(kind, fault)
        return total

    def raise_any(self) -> None:
        if self.kinds:
            raise ValueError(str(self))

    def __str__(self) -> str:
        messages = []
        for (columns, what), fault in self.kinds.items():
            rows = "1 row has" if fault.count == 1 else f"{fault.count:,} rows have"
            text = f"{fault.table}, column {columns}: {rows} {what}. "
            text += f"The first is {fault.place}, with {fault.found}."
            if fault.elsewhere:
                text += f" The rest of the table has {fault.elsewhere:,} more."
            if "number" in what and re.fullmatch(r"'-?\d{1,3}[.,]\d{3}'", fault.found):
                text += " That mark may be a decimal or a thousands separator: set `decimal`."
            elif not fault.found.isascii():
                text += " If the files differ in their code page, set `encoding`."
            messages.append(text)
        return "\n".join(messages)


def refuse(chunks: Iterable[Chunk], bad: np.ndarray, columns: Sequence[str], what: str) -> None:
    """Raise if any row of a whole table is `bad`. Only then are its chunks read."""
    faults, start = Faults(), 0
    for chunk in chunks if bad.any() else ():
        faults.note(chunk, bad[start : start + len(chunk)], columns, what)
        start += len(chunk)
    faults.raise_any()


def _show(cell: pa.Scalar) -> str:
    is_moment = pa.types.is_temporal(cell.type)  # One may be beyond Python's years.
    value = (cell.cast(pa.string()) if is_moment else cell).as_py()
    return "an empty cell" if value in (None, "") else repr(value)[:80]
