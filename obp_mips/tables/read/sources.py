"""Everything that can be passed as a table, split into parts."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...numerics.threads import slices
from .delimited import DelimitedFile
from .part import CHUNK_ROWS, Chunk, Part, plain

SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".pq", ".part")


@dataclass(frozen=True)
class Reader:
    """Every table has one of the `expected` columns."""

    expected: Sequence[str]
    encoding: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def open(self, source: Any, name: str) -> list[Part]:
        """`name` is what errors call a table that is not a file."""
        parts = self._split(source, name)
        for part in parts:
            part.decimal = self.decimal or ""
        return parts

    def _split(self, source: Any, name: str) -> list[Part]:
        if isinstance(source, str | os.PathLike):
            return [
                part for found in _files(source, self.notes) for part in self._open_file(*found)
            ]
        if isinstance(source, list | tuple) and source:
            # A shell expands a glob itself, marker files and all.
            kept = [s for s in source if not (isinstance(s, str) and s.endswith("/_SUCCESS"))]
            return [p for i, s in enumerate(kept or source) for p in self._split(s, f"{name}[{i}]")]
        library = type(source).__module__.partition(".")[0]
        if library.startswith("dask") and hasattr(source, "to_delayed"):
            return [DaskPartition(name, source, i) for i in range(source.npartitions)]
        if library == "polars" and hasattr(source, "collect"):
            source = source.collect()
        if isinstance(source, pd.DataFrame) and any(source.index.names):
            source = source.reset_index(drop=any(n in source for n in source.index.names))
        if isinstance(source, pd.DataFrame | pa.Table) or hasattr(source, "get_column"):
            return [
                Frame(name, source[r], r.start) for r in slices(max(1, len(source)), CHUNK_ROWS)
            ]
        raise TypeError(
            f"`{name}` must be a DataFrame or the path of a file, a folder or a glob, "
            f"but it is a {type(source).__name__}"
        )

    def _open_file(self, path: Path, constants: dict[str, str]) -> Sequence[Part]:
        with path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        if not is_parquet:
            return [DelimitedFile(path, self.expected, self.encoding)]
        try:
            metadata = pq.read_metadata(path)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} is not a whole Parquet file: {error}") from None
        header = metadata.schema.to_arrow_schema().names
        constants = {k: v for k, v in constants.items() if k not in header}
        parts, groups, first, size = [], [], 0, 0
        for group in range(metadata.num_row_groups):
            groups.append(group)
            size += metadata.row_group(group).num_rows
            if size >= CHUNK_ROWS / 2 or group + 1 == metadata.num_row_groups:
                parts.append(RowGroups(path, header, constants, groups, size, first))
                groups, first, size = [], first + size, 0
        return parts or [RowGroups(path, header, constants, [], 0, 0)]


def _files(source: str | os.PathLike, notes: list[str]) -> list[tuple[Path, dict[str, str]]]:
    """Each file, with the values that its `name=value` folders give it."""
    path = Path(source).expanduser()
    if path.is_file():
        return [(path, {})]
    if path.exists() and not path.is_dir():
        raise ValueError(f"{source} must be a file that can be read twice, and not a pipe")
    matches = [path] if path.is_dir() else map(Path, sorted(glob.glob(str(path), recursive=True)))
    found: dict[Path, tuple[Path, dict[str, str]]] = {}  # A glob can match a file and its folder.
    for match in matches:
        for file in sorted(match.rglob("*")) if match.is_dir() else [match]:
            below = file.relative_to(match).parts or [file.name]
            if not file.is_file() or any(name.startswith((".", "_")) for name in below):
                continue
            if file == match or file.suffix.lower() in (*SUFFIXES, ""):
                pairs = (name.split("=", 1) for name in file.parts[:-1] if "=" in name)
                found[file.resolve()] = file, {key: unquote(value) for key, value in pairs}
            else:
                notes.append(
                    f"{file} was not read: its name is not that of a CSV, TSV or Parquet file."
                )
    if not found:
        raise ValueError(f"{source} is not a file, and no CSV, TSV or Parquet file matches it")
    return list(found.values())


class RowGroups(Part):
    def __init__(
        self,
        path: Path,
        header: Sequence[str],
        constants: dict[str, str],
        groups: list[int],
        n_rows: int,
        first_row: int,
    ) -> None:
        super().__init__(str(path), [*header, *constants], n_rows, first_row)
        self._path, self._constants, self._groups = path.resolve(), constants, groups

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        actual = {name: self.header[self.find(name)] for name in names}
        stored = sorted(set(actual.values()) - set(self._constants))
        start = 0
        try:
            with pq.ParquetFile(self._path) as file:
                for found in file.iter_batches(CHUNK_ROWS, self._groups, stored, use_threads=False):
                    columns = {
                        name: plain(found[own])
                        if own in stored
                        else pa.repeat(self._constants[own], len(found))
                        for name, own in actual.items()
                    }
                    yield Chunk(self, columns, start, self.decimal)
                    start += len(found)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{self.name} cannot be read: {error}") from None


class Frame(Part):
    """Rows of a pandas or Polars DataFrame, or of an Arrow table."""

    def __init__(self, name: str, frame: Any, first_row: int, decimal: str = "") -> None:
        header = frame.column_names if isinstance(frame, pa.Table) else frame.columns
        super().__init__(name, [str(label) for label in header], len(frame), first_row)
        self._frame, self.decimal = frame, decimal

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        columns = {name: plain(self._column(self.find(name))) for name in names}
        if self.n_rows:
            yield Chunk(self, columns, 0, self.decimal)

    def _column(self, index: int) -> pa.Array | pa.ChunkedArray:
        if isinstance(self._frame, pa.Table):
            return self._frame.column(index)
        if not isinstance(self._frame, pd.DataFrame):
            return self._frame.to_series(index).to_arrow()
        column = self._frame.iloc[:, index]
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # Numbers and text in one column.
            return pa.array([str(cell) for cell in column], mask=column.isna().to_numpy())


class DaskPartition(Part):
    def __init__(self, name: str, frame: Any, index: int) -> None:
        super().__init__(f"{name}, partition {index}", [str(c) for c in frame.columns], None)
        self.frame, self.index = frame, index

    def selected(self, names: Sequence[str]) -> Any:
        """The whole Dask DataFrame, with only these columns, so that Dask reads no others."""
        return self.frame[list(dict.fromkeys(self.frame.columns[self.find(n)] for n in names))]

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        frame = self.selected(names).partitions[self.index].compute()
        return Frame(self.name, frame, 0, self.decimal).chunks(names)
