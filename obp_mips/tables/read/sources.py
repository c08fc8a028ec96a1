"""Everything that can be passed as a table, opened as one."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

from ...alerts import Alert
from ...checks import printable
from ...options import Options
from .file import File
from .folders import SUFFIXES, Found, find_files, is_data, is_marker, values_of
from .formats import READABLE, NotATable, members, open_file, path_of
from .frames import open_frame
from .header import normal
from .part import Part, Partitioned
from .table import Table


@dataclass(frozen=True)
class Reader:
    encoding: str | None = None
    decimal: str | None = None
    categorical: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    ledger: dict[str, dict[str, str]] = field(default_factory=dict)  # See `Table`.

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', but it is {self.decimal!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"`encoding` must name a text encoding, but it is {self.encoding!r}"
            ) from None

    def open(self, source: Any, name: str, expected: Sequence[str], is_held: bool = True) -> Table:
        """The table has one of the `expected` columns, of which the first is its id.

        Errors call it `name`, if it is not in files.
        """
        if isinstance(source, Table):
            return source
        is_many = isinstance(source, list | tuple) and len(source) > 0
        sources, name = list(_flat(source)) if is_many else [source], printable(name)
        paths = [each for each in sources if isinstance(each, str | os.PathLike)]
        files, parts = iter(find_files(paths, self.notes) if paths else ()), list[Part]()
        for i, each in enumerate(sources):
            if isinstance(each, str | os.PathLike):
                own = [part for f in next(files) for part in self._open(f, expected, is_held)]
                self._note_twins(own)
                parts += own
            else:
                parts += self._marked(
                    open_frame(each, f"{name}[{i}]" if is_many else name, is_held)
                )
        if len(paths) == len(sources):
            name = printable(paths[0]) + (f" (and {len(paths) - 1} more)" if len(paths) > 1 else "")
        if not parts:
            raise ValueError(f"{name} is empty, or has no {READABLE} file")
        return self.table(name, parts, expected[0])

    def table(self, name: str, parts: Sequence[Part], item_id: str) -> Table:
        filled = [part for part in parts if part.n_rows != 0]
        labels = frozenset(map(normal, self.categorical))
        table = Table(name, filled or parts, item_id, labels, (), self.ledger, self.alerts)
        is_usual = (
            parts and item_id not in parts[0].header and str(Options.action) in parts[0].header
        )
        return (
            replace(table, id=str(Options.action))
            if is_usual and item_id not in table.header
            else table
        )

    def _open(self, found: Found, expected: Sequence[str], is_held: bool) -> Iterator[Part]:
        path = found.path
        file = File(printable(path), path.resolve(), is_held, self.encoding)
        inside = members(file) if found.is_named or is_data(path) else None
        inside = inside and self._unmarked(inside, file.name)
        for member in [None] if inside is None else inside:
            own, listed = path if member is None else path_of(member), found.listed
            if member is not None:
                file = replace(file, name=printable(path / own), member=member)
                listed = listed | values_of(own.parts[:-1])
            is_sure = is_data(own) or (found.is_named and len(inside or [""]) == 1)
            for part in self._marked(self._parts(file, own, expected, is_sure)):
                yield (
                    Partitioned(part, listed, found.unlisted) if listed or found.unlisted else part
                )

    def _unmarked(self, members: list[str], archive: str) -> list[str]:
        """As in a folder, unless only a file whose name starts with "_" can be the table."""
        paths = {member: path_of(member) for member in members}
        kept = [k for k, path in paths.items() if not any(map(is_marker, path.parts))]
        marked = [
            k
            for k, path in paths.items()
            if k not in kept
            and path.suffix.lower() in SUFFIXES
            and not is_marker(path.name.lstrip("_"))
        ]
        if not any(paths[k].suffix.lower() in SUFFIXES for k in kept) and len(marked) == 1:
            return kept + marked
        for member in marked:
            self.notes.append(
                f"In {archive}, {member!r} was not read: a name starts with '_' or '.'."
            )
        return kept

    def _parts(
        self, file: File, path: PurePath, expected: Sequence[str], is_sure: bool
    ) -> list[Part]:
        """A folder's `.json` file may be a part of its table, or a manifest."""
        if is_sure:
            return open_file(file, expected)
        if path.suffix.lower() == ".json" or path.name.startswith("part-"):
            try:
                parts = open_file(file, expected)
            except NotATable:
                if path.name.startswith("part-"):
                    raise
            else:
                if all(any(name in part.header for name in expected) for part in parts):
                    return parts
        self.notes.append(f"{file.name} was not read: it is not named as a {READABLE} file is.")
        return []

    def _marked(self, parts: list[Part]) -> list[Part]:
        for part in parts:
            part.decimal = self.decimal or ""
        return parts

    def _note_twins(self, parts: Sequence[Part]) -> None:
        """One table saved in two forms would count twice."""
        stems = Counter(stem_of(name) for name in {part.name for part in parts})
        for stem in sorted(stem for stem, count in stems.items() if count > 1)[:1]:
            self.notes.append(
                f"Several files named {stem} differ only in their ending, and all were read. If "
                "they hold the same rows, pass one."
            )


def stem_of(name: str) -> str:
    """Without the endings of formats and compressions."""
    while (pair := os.path.splitext(name))[1].lower() in SUFFIXES:
        name = pair[0]
    return name


def _flat(sources: Any) -> Iterator[Any]:
    for each in sources:
        yield from _flat(each) if isinstance(each, list | tuple) and each else [each]
