"""Everything that can be passed as a table, read as one."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

from ..numerics.compiling import expect_table
from ..options import Options
from ..validation import printable
from .formats.by_content import READABLE, Formats, NotATable
from .formats.file import File
from .formats.folders import (
    Found,
    archive_members,
    find_files,
    is_data,
    path_of,
    stem_of,
    values_of,
)
from .formats.frames import read_frame
from .formats.streams import is_stream, read_stream
from .header import normal
from .ledger import Ledger
from .spool import Spool
from .table import Part, Table


@dataclass(frozen=True)
class Reader:
    """A file or a stream is read once, however many tables it is given as."""

    encoding: str | None = None
    decimal: str | None = None
    categorical: Sequence[str] = ()
    ledger: Ledger = field(default_factory=Ledger)
    spool: Spool = field(default_factory=Spool)
    opened: dict[str, Table] = field(default_factory=dict)  # By name, as they were read.
    _read: dict[File, list[Part]] = field(default_factory=dict)
    _streamed: dict[int, tuple[Any, list[Part]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', but it is {self.decimal!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"`encoding` must name a text encoding, but it is {self.encoding!r}"
            ) from None

    def afresh(self) -> Reader:
        """For files that may have been written since. It keeps a ledger of its own."""
        return Reader(self.encoding, self.decimal, self.categorical)

    def open(self, source: Any, name: str, expected: Sequence[str], is_held: bool = True) -> Table:
        """The table has one of the `expected` columns, of which the first is its id.

        Errors call it `name`, if it is not in files.
        """
        if isinstance(source, Table):
            return source
        is_many = isinstance(source, list | tuple) and len(source) > 0
        sources, name = list(_flat(source)) if is_many else [source], printable(name)
        paths = [each for each in sources if isinstance(each, str | os.PathLike)]
        files, parts = iter(find_files(paths, self.ledger.notes) if paths else ()), list[Part]()
        for i, each in enumerate(sources):
            if isinstance(each, str | os.PathLike):
                found = [part for f in next(files) for part in self._open(f, expected, is_held)]
                self._note_twins(found)
            else:
                found = self._in_python(each, f"{name}[{i}]" if is_many else name)
                found = [replace(part, decimal=self.decimal or "") for part in found]
            parts += found
        if len(paths) == len(sources):
            name = printable(paths[0]) + (f" (and {len(paths) - 1} more)" if len(paths) > 1 else "")
        if not parts:
            raise ValueError(f"{name} is empty, or has no {READABLE} file")
        self.opened[name] = self.table(name, parts, expected[0])
        expect_table(self.opened[name].n_rows)
        return self.opened[name]

    def table(self, name: str, parts: Sequence[Part], item_id: str) -> Table:
        labels = frozenset(map(normal, self.categorical))
        table = Table(name, parts, item_id, labels, self.ledger).with_parts(parts)
        if item_id not in table.header and str(Options.action) in table.header:
            return replace(table, id=str(Options.action))
        return table

    def _in_python(self, source: Any, name: str) -> list[Part]:
        if not is_stream(source):
            return read_frame(source, name, self.spool)
        if id(source) not in self._streamed:  # The source is kept, so that no other gets its id.
            self._streamed[id(source)] = source, read_stream(source, name, self.spool)
        return self._streamed[id(source)][1]

    def _open(self, found: Found, expected: Sequence[str], is_held: bool) -> Iterator[Part]:
        path, notes = found.path, self.ledger.notes
        file = File(printable(path), path.resolve(), File.version_of(path), is_held)
        members = archive_members(file, notes) if found.is_named or is_data(path) else None
        for member in [None] if members is None else members:
            inner, listed = path if member is None else path_of(member), found.listed
            if member is not None:
                file = replace(file, name=printable(path / inner), member=member)
                listed = listed | values_of(inner.parts[:-1])
            is_sure = is_data(inner) or (found.is_named and len(members or [""]) == 1)
            known = self._read.get(file)  # Another sheet of a workbook may be meant this time.
            if known is None or not all(expected[0] in part.header for part in known):
                self._read[file] = self._parts(file, inner, expected, is_sure)
            for part in self._read[file]:
                yield part.with_constants(listed).with_constants(found.unlisted, is_listed=False)

    def _parts(
        self, file: File, path: PurePath, expected: Sequence[str], is_sure: bool
    ) -> list[Part]:
        """A folder's `.json` file may be a part of its table, or a manifest."""
        formats = Formats(self.encoding, self.decimal, self.spool, self.ledger.notes)
        if is_sure:
            return formats.read(file, expected)
        if path.suffix.lower() == ".json" or path.name.startswith("part-"):
            try:
                parts = formats.read(file, expected)
            except NotATable:
                if path.name.startswith("part-"):
                    raise
            else:
                if all(any(name in part.header for name in expected) for part in parts):
                    return parts
        note = f"{file.name} was not read: it is not named as a {READABLE} file is."
        self.ledger.notes.append(note)
        return []

    def _note_twins(self, parts: Sequence[Part]) -> None:
        """One table saved in two forms would count twice."""
        stems = Counter(stem_of(name) for name in {part.header.owner for part in parts})
        for stem in sorted(stem for stem, count in stems.items() if count > 1)[:1]:
            self.ledger.notes.append(
                f"Several files named {stem} differ only in their ending, and all were read. If "
                "they hold the same rows, pass one."
            )


def _flat(sources: Any) -> Iterator[Any]:
    for each in sources:
        yield from _flat(each) if isinstance(each, list | tuple) and each else [each]
