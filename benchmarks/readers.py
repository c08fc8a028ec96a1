"""Our reader beside pyarrow.dataset, DuckDB and Polars: `python -m benchmarks.readers`.

Each gets awkward files, with its own defaults and every cell as text where it has that option. A
table is right if it has the columns and the ids that were written. It needs `pip install duckdb`.
"""

from __future__ import annotations

import bz2
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset

from obp_mips.tables.read.sources import Reader

from .speed.measure import seconds

N_ROWS = 30_000  # More than any of them samples to find a dialect.
COLUMNS = ["item_id", "click", "query"]


def text(mark: str = ",", odd: dict[int, str] | None = None, rows: range = range(N_ROWS)) -> bytes:
    cells = [COLUMNS, *([str(i), str(i % 2), (odd or {}).get(i, "shoes")] for i in rows)]
    return "".join(mark.join(row) + "\n" for row in cells).encode()


def cases() -> Iterator[tuple[str, dict[str, bytes], list[str]]]:
    """A name, the files of the folder `run=1/log`, and the columns that its folders add."""
    first, second = text(rows=range(100)), text(rows=range(100, N_ROWS))
    yield "A real cell of two lines", {"a.csv": text(odd={25_000: '"wide\nfit"'})}, []
    yield "A quote never closed", {"a.csv": text(odd={25_000: '"wide fit'})}, []
    strays = {25_000: '"wide fit', 27_000: 'tv 32"'}
    yield "Two stray quotes", {"a.csv": text(odd=strays)}, []
    yield "A backslashed quote", {"a.csv": text(odd={25_000: r'"15\", black"'})}, []
    yield "Semicolons below a title", {"a.csv": b"Export\n\n" + text(";")}, []
    yield "UTF-16", {"a.csv": text().decode().encode("utf-16")}, []
    yield "bz2", {"a.csv.bz2": bz2.compress(text())}, []
    yield "Partitions under run=1", {"day=1/a.csv": first, "day=2/a.csv": second}, ["day"]
    markers = {"part-0.csv": b"", "_started_1": b"", "_SUCCESS": b""}
    yield "Spark's markers and an empty part", {"part-1.csv": text(), **markers}, []
    removed = {"old.csv": text(), "_delta_log/0.json": b'{"remove": {"path": "old.csv"}}'}
    yield "A Delta table's removed file", {"new.csv": text(), **removed}, []


def ours(folder: Path, names: list[str] | None = None) -> pa.Table:
    table = Reader().open(folder, "logs", COLUMNS[:1], is_held=False)
    return pa.concat_tables(pa.table(c.columns) for c in table.chunks(names or table.header.names))


def arrow(folder: Path, names: list[str] | None = None) -> pa.Table:
    form = pyarrow.dataset.CsvFileFormat(pyarrow.csv.ParseOptions(newlines_in_values=True))
    return pyarrow.dataset.dataset(folder, format=form, partitioning="hive").to_table(names)


def duck(folder: Path, names: list[str] | None = None) -> pa.Table:
    found = duckdb.read_csv(f"{folder}/**/*.csv*", all_varchar=True).select(*names or ["*"])
    return pa.table(found.arrow())


def polars(folder: Path, names: list[str] | None = None) -> pa.Table:
    found = pl.scan_csv(f"{folder}/**/*.csv*", infer_schema=False)
    return found.select(names or "*").collect().to_arrow()


READERS: list[Callable[..., pa.Table]] = [ours, arrow, duck, polars]


def outcome(read: Callable[[Path], pa.Table], folder: Path, added: list[str]) -> str:
    try:
        table = read(folder)
    except (Exception, pl.exceptions.PanicException):
        return "refused"
    is_right = table.column_names == COLUMNS + added
    is_right = is_right and sorted(map(int, table["item_id"].to_pylist())) == list(range(N_ROWS))
    return "right" if is_right else "MISREAD"


def main() -> None:
    rows = {}
    for name, files, added in cases():
        with tempfile.TemporaryDirectory() as top:
            folder = Path(top) / ("run=1" if added else "") / "log"
            for file, content in files.items():
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_bytes(content)
            rows[name] = [outcome(read, folder, added) for read in READERS]
    with tempfile.TemporaryDirectory() as top:
        numbers = np.random.default_rng(0).integers(10**6, size=(6, 5_000_000))
        pyarrow.csv.write_csv(pa.table(list(numbers), [*COLUMNS, *"abc"]), f"{top}/a.csv")
        works = [lambda read=read: read(Path(top), COLUMNS[:2]) for read in READERS]
        rows["Seconds for 2 of 6 columns, 5 million rows"] = [
            f"{taken:.2f}" for taken in seconds(*works, repeats=5)
        ]
    print(pd.DataFrame(rows, ["ours", "pyarrow.dataset", "DuckDB", "Polars"]).T.to_string())


if __name__ == "__main__":
    main()
