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
    """The form in which names are compared. Case does not count, nor separators but in numbers."""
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
    """The columns of `owner`. The `unlisted` ones are found by name, but are not in `names`."""

    def __init__(
        self, owner: str, names: Sequence[str], unlisted: Iterable[str] = (), training: Any = None
    ) -> None:
        check_columns(owner, len(names))
        self.training = training
        self.owner, self.names, self.unlisted = owner, list(names), list(unlisted)
        self._all, self._places = [*self.names, *self.unlisted], dict[str, list[int]]()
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
        spelled = {normal(found[:100]): found for found in self.names if not is_index(found)}
        near = difflib.get_close_matches(normal(name), list(spelled)[:1000], n=1, cutoff=0.5)
        hint = f" Did you mean {spelled[near[0]][:100]!r}?" if near else ""
        listed = ", ".join(repr(found[:40]) for found in list(spelled.values())[:12])
        more = ", ..." if len(spelled) > 12 else ""
        return f"{self.owner} has no column {name!r}.{hint} It has {listed}{more}"


def naming(rows: Iterable[Sequence[str]], expected: Sequence[str]) -> int | None:
    """The first row that has one of the `expected` names, which tells a header from a title."""
    wanted = set(map(normal, expected)) - {""}
    pairs = zip(range(MAX_TITLE_LINES), rows, strict=False)
    return next((i for i, row in pairs if any(normal(c[:200]) in wanted for c in row)), None)


def header_row(name: str, rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """Failing the `expected` names it is the likeliest, so that an error can suggest a column."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if (number := naming(rows, expected)) is not None:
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
    if repeats or (_are_alike(row, below[0]) if below else any(map(is_number, row))):
        raise ValueError(
            f"{name} has no header: line {number + 1} holds values, {list(row[:6])!r:.120}, and no "
            f"column name such as {expected[0]!r}. Add a first line that names the columns"
        )
    return number


def _are_alike(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two rows have numbers in the same cells."""
    one, other = (list(map(is_number, row)) for row in (first, second))
    return any(one) and one == other


def title_note(name: str, number: int) -> list[str]:
    note = f"In {name}, the header is line {number + 1}. What is above it was skipped."
    return [note] if number else []
