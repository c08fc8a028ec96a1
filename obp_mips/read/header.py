"""Column names, and finding the row that holds them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from .limits import check_columns

MAX_TITLE_LINES = 50
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?%?\s*", re.IGNORECASE)


@lru_cache(2**16)
def normal(name: str) -> str:
    """Return a name as it is compared: in lower case, with separators only between digits."""
    words = re.sub(r"[\s_.\-]+", "_", unicodedata.normalize("NFC", name).strip().casefold())
    return re.sub(r"(?<!\d)_|_(?!\d)", "", words)


def is_index(name: str) -> bool:
    """Whether this is the column in which pandas, Dask or R saved its row numbers."""
    return re.fullmatch(r"|unnamed:\d+|indexlevel\d+|nulldaskindex", normal(name)) is not None


def is_id(name: str) -> bool:
    return re.search(r"(^|[\s_.\-])(?i:id)$|[a-z](Id|ID)$", name) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


class Header:
    """The column names of the file or frame `owner`.

    The `unlisted` ones are found by name, but are not in `names`. `training` is what the file's
    metadata says of a learned policy's training, if anything.
    """

    def __init__(
        self, owner: str, names: Sequence[str], unlisted: Iterable[str] = (), training: Any = None
    ) -> None:
        check_columns(owner, len(names))
        self.owner = owner
        self.names = list(names)
        self.unlisted = list(unlisted)
        self.training = training
        self._all = [*self.names, *self.unlisted]
        self._places: dict[str, list[int]] = {}
        for i, name in enumerate(self._all):
            self._places.setdefault(normal(name), []).append(i)

    def __contains__(self, name: str) -> bool:
        return normal(name) in self._places

    def has_one(self, name: str) -> bool:
        return len(self._places.get(normal(name), ())) == 1 or self._all.count(name) == 1

    def find(self, name: str) -> int:
        alike = self._places.get(normal(name), [])
        matches = [i for i in alike if self._all[i] == name] or alike
        if len(matches) > 1:
            raise ValueError(f"{self.owner} has {len(matches)} columns named {name!r}. Rename one")
        if not matches:
            raise ValueError(self.lacks(name))
        return matches[0]

    def spelling(self, name: str) -> str:
        return self._all[self.find(name)]

    def lacks(self, name: str) -> str:
        """Return the message for a missing column, which suggests the nearest name."""
        columns = {normal(column[:100]): column for column in self.names if not is_index(column)}
        near = difflib.get_close_matches(normal(name), list(columns)[:1000], n=1, cutoff=0.5)
        hint = f" Did you mean {columns[near[0]][:100]!r}?" if near else ""
        listed = ", ".join(repr(column[:40]) for column in list(columns.values())[:12])
        more = ", ..." if len(columns) > 12 else ""
        return f"{self.owner} has no column {name!r}.{hint} It has {listed}{more}"


def row_with_names(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int | None:
    """Return the index of the first row that has an `expected` name, and so is not a title."""
    wanted = set(map(normal, expected)) - {""}
    for i, row in enumerate(rows[:MAX_TITLE_LINES]):
        if any(normal(cell[:200]) in wanted for cell in row):
            return i
    return None


def header_row(name: str, rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """Return the index of the header: the first row that has one of the `expected` names.

    If none has, it is the likeliest row, so that a later error can suggest a column.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    number = row_with_names(rows, expected)
    if number is not None:
        first = next((row for row in rows[number + 1 :] if any(row)), [])
        for i, row in enumerate(rows[:number]):
            if filled[i] == len(rows[number]) > 1 and _are_alike(row, first):
                raise ValueError(
                    f"{name}: line {i + 1} looks like a row, but the header is below it, on line "
                    f"{number + 1}"
                )
        return number
    number = next(i for i, count in enumerate(filled) if count > max(filled) / 2)
    row, below = rows[number], rows[number + 1 : number + 50]
    repeats = any(a == b != "" for other in below for a, b in zip(row, other, strict=False))
    has_numbers = _are_alike(row, below[0]) if below else any(map(is_number, row))
    if repeats or has_numbers:
        raise ValueError(
            f"{name} has no header: line {number + 1} holds values, {list(row[:6])!r:.120}, and no "
            f"column name such as {expected[0]!r}. Add a first line that names the columns"
        )
    return number


def _are_alike(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two rows have numbers in the same cells."""
    numeric = list(map(is_number, first))
    return any(numeric) and numeric == list(map(is_number, second))


def note_title(name: str, number: int, notes: list[str]) -> None:
    """Add a note if the header, whose index is `number`, has lines above it."""
    if number:
        notes.append(f"In {name}, the header is line {number + 1}. What is above it was skipped.")
