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
    FoundFile,
    archive_members,
    find_files,
    is_data,
    partition_values,
    path_of,
    stem_of,
)
from .formats.frames import read_frame
from .formats.streams import is_stream, read_stream
from .header import normal
from .ledger import Ledger
from .spool import Spool
from .table import Part, Table


@dataclass(frozen=True)
class Reader:
    """Opens sources as tables. A file or a stream is read once, however often it is given."""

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
        """Return a reader with these options and a new ledger, which reads every file again."""
        return Reader(self.encoding, self.decimal, self.categorical)

    def open(self, source: Any, name: str, expected: Sequence[str], is_held: bool = True) -> Table:
        """Read a path, a frame, a stream or a list of those as one table.

        The table should have one of the `expected` columns, of which the first is its id. Errors
        call it `name`, unless it is all in files. If it `is_held` in memory, a compressed file may
        expand only so far.
        """
        if isinstance(source, Table):
            return source
        name = printable(name)
        sources = list(_flat(source))
        paths = [piece for piece in sources if isinstance(piece, str | os.PathLike)]
        files_by_path = iter(find_files(paths, self.ledger.notes) if paths else ())
        parts: list[Part] = []
        for i, piece in enumerate(sources):
            if isinstance(piece, str | os.PathLike):
                parts += self._read_files(next(files_by_path), expected, is_held=is_held)
            else:
                piece_name = f"{name}[{i}]" if _is_many(source) else name
                parts += self._read_object(piece, piece_name)
        if len(paths) == len(sources):
            name = printable(paths[0])
            if len(paths) > 1:
                name += f" (and {len(paths) - 1} more)"
        if not parts:
            raise ValueError(f"{name} is empty, or has no {READABLE} file")
        table = self.opened[name] = self.table(name, parts, expected[0])
        expect_table(table.n_rows)
        return table

    def table(self, name: str, parts: Sequence[Part], item_id: str) -> Table:
        """Make a table of parts. If it lacks `item_id` but has the default id, that is its id."""
        labels = frozenset(map(normal, self.categorical))
        table = Table(name, parts, item_id, labels, self.ledger).with_parts(parts)
        if item_id not in table.header and str(Options.action) in table.header:
            return replace(table, id=str(Options.action))
        return table

    def _read_object(self, source: Any, name: str) -> list[Part]:
        """Read a frame or a stream."""
        if is_stream(source):
            if id(source) not in self._streamed:  # The source is kept, so no other gets its id.
                self._streamed[id(source)] = source, read_stream(source, name, self.spool)
            _, parts = self._streamed[id(source)]
        else:
            parts = read_frame(source, name, self.spool)
        return [replace(part, decimal=self.decimal or "") for part in parts]

    def _read_files(
        self, files: Sequence[FoundFile], expected: Sequence[str], is_held: bool
    ) -> list[Part]:
        parts: list[Part] = []
        for found in files:
            parts += self._read_file(found, expected, is_held=is_held)
        self._note_twins(parts)
        return parts

    def _read_file(
        self, found: FoundFile, expected: Sequence[str], is_held: bool
    ) -> Iterator[Part]:
        """Yield the parts of a file or of its zip members, with their partitions' values."""
        path = found.path
        file = File(printable(path), path.resolve(), File.version_of(path), is_held=is_held)
        members = None
        if found.is_named or is_data(path):
            members = archive_members(file, self.ledger.notes)
        is_named = found.is_named and (members is None or len(members) == 1)
        for member in [None] if members is None else members:
            inner_path: PurePath = path
            listed = found.listed
            if member is not None:
                inner_path = path_of(member)
                file = replace(file, name=printable(path / inner_path), member=member)
                listed = listed | partition_values(inner_path.parts[:-1])
            cached = self._read.get(file)  # Another sheet of a workbook may be meant this time.
            if cached is None or not all(expected[0] in part.header for part in cached):
                self._read[file] = self._parse(file, inner_path, expected, is_named=is_named)
            for part in self._read[file]:
                yield part.with_constants(listed).with_constants(found.unlisted, is_listed=False)

    def _parse(
        self, file: File, path: PurePath, expected: Sequence[str], is_named: bool
    ) -> list[Part]:
        """Parse a file that the user named or that has a table's ending, and skip any other.

        A folder's `.json` or `part-` file may hold rows or be a manifest, so its columns decide.
        """
        formats = Formats(self.encoding, self.decimal, self.spool, self.ledger.notes)
        if is_named or is_data(path):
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
        """Note a table that seems to be saved in two formats, since its rows would count twice."""
        stems = Counter(stem_of(name) for name in {part.header.owner for part in parts})
        repeated = [stem for stem, count in stems.items() if count > 1]
        if repeated:
            stem = min(repeated)
            self.ledger.notes.append(
                f"Several files named {stem} differ only in their ending, and all were read. If "
                "they hold the same rows, pass one."
            )


def _is_many(source: Any) -> bool:
    return isinstance(source, list | tuple) and len(source) > 0


def _flat(source: Any) -> Iterator[Any]:
    """Yield the sources in any nesting of lists."""
    if _is_many(source):
        for inner in source:
            yield from _flat(inner)
    else:
        yield source
