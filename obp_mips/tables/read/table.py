"""Parts that make one table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from ...alerts import Alert
from ...numerics.threads import side_by_side
from .header import Header, is_index, normal
from .part import Chunk, Part

T = TypeVar("T")

UNUSED = "not used"


@dataclass(frozen=True)
class Table:
    """A table that has not been read yet.

    Attributes
    ----------
    id
        Its own name for the item id.
    labels
        The `normal` names of the columns that the user listed as categorical.
    cutoffs
        If it is a retrained policy's tables in one, when each replaced the whole of the last.
    ledger, alerts
        What each column was taken for, by table, and what is doubtful. A run's tables share them.
    """

    name: str
    parts: Sequence[Part]
    id: str
    labels: frozenset[str] = frozenset()
    cutoffs: tuple[int, ...] = ()
    ledger: dict[str, dict[str, str]] = field(default_factory=dict)
    alerts: list[Alert] = field(default_factory=list)

    @cached_property
    def _headers(self) -> list[Header]:
        return list({part.name: part.header for part in self.parts}.values())

    @cached_property
    def header(self) -> Header:
        """Every column of any part."""
        first, *others = self._headers
        seen = set(map(normal, first.names))
        later = {normal(name): name for header in others for name in header.names}
        names = [*first.names, *(name for key, name in later.items() if key not in seen)]
        unlisted = [name for name in first.unlisted if normal(name) not in later]
        return Header(self.name, names, unlisted)

    def is_label(self, name: str) -> bool:
        return normal(name) in self.labels

    def use(self, roles: Mapping[str, str]) -> None:
        """Note what these columns are taken for."""
        own = self.ledger.setdefault(
            self.name, {n: UNUSED for n in self.header.names if not is_index(n)}
        )
        own.update({self.header.spelling(n): role for n, role in roles.items() if n in self.header})

    def require(self, names: Sequence[str]) -> None:
        """A column that only some files have is refused: its absence may mean anything."""
        for name in names:
            if lacking := [header for header in self._headers if name not in header]:
                having = next((h for h in self._headers if name in h), None)
                if having is None:
                    raise ValueError(self.header.lacks(name))
                raise ValueError(
                    f"{lacking[0].owner} has no column {name!r}. {having.owner} has that "
                    "column, and every file of a table must have those that are used"
                )

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        self.require(names)
        return (chunk for part in self.parts for chunk in part.chunks(names))

    def each(self, names: Sequence[str], visit: Callable[[Chunk, int], T]) -> list[T]:
        """`visit` of every chunk and its part's number, in order. Parts are read side by side."""
        self.require(names)

        def of_part(number: int) -> list[T]:
            return [visit(chunk, number) for chunk in self.parts[number].chunks(names)]

        return [one for own in side_by_side(of_part, range(len(self.parts))) for one in own]
