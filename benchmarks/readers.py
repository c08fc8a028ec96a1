"""The libraries that could do the plumbing, beside ours: `python -m benchmarks.readers`.

Each gets awkward input, with its own defaults and every cell as text where it has that option. Code
of our own stays only for a row in which no library is right. It needs
`pip install polars charset-normalizer chardet python-calamine`.
"""

from __future__ import annotations

import bz2
import io
import json
import tempfile
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset

from obp_mips.log.times import SECOND, duration
from obp_mips.numerics.timeline import Timeline
from obp_mips.read.formats.file import whole_lines
from obp_mips.read.formats.workbook import read_workbook
from obp_mips.read.sources import Reader
from obp_mips.read.times import as_times
from obp_mips.read.vocabulary import Vocabulary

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
    mixed = {100: '"15"", black"', 25_000: r'"15\", black"'}
    yield "Doubled and backslashed quotes", {"a.csv": text(odd=mixed)}, []
    yield "A row of commas, and the header again", {"a.csv": first + b",,,,\n" + second}, []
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
    return pa.table({name: table.column(name) for name in names or table.header.names})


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


def tables() -> pd.DataFrame:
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
    return pd.DataFrame(rows, ["ours", "pyarrow.dataset", "DuckDB", "Polars"]).T


def compared(
    inputs: Mapping[str, tuple[Any, Any]], libraries: Mapping[str, Callable[[Any], Any]]
) -> pd.DataFrame:
    """Each input comes with what it means, or with None if it must be refused."""

    def judged(read: Callable[[Any], Any], given: Any, meant: Any) -> str:
        try:
            found = read(given)
        except Exception:
            found = None
        return "right" if found == meant else "refused" if found is None else "MISREAD"

    rows = {k: [judged(read, *pair) for read in libraries.values()] for k, pair in inputs.items()}
    return pd.DataFrame(rows, list(libraries)).T


def encodings() -> pd.DataFrame:
    """A long file cannot be held whole, so a detector sees its first megabyte."""
    short, long = "item_id,kind\n1,rosé\n2,crème\n", "item_id,kind\n" + "1,red\n" * 2**18 + "2,é\n"
    inputs = {code: (short.encode(code), short) for code in ("utf-8-sig", "utf-16", "utf-16-be")}
    inputs["Windows-1252"] = short.encode("cp1252"), short
    inputs["UTF-8, far down"] = long.encode(), long
    inputs["Windows-1252, far down"] = long.encode("cp1252"), long

    def by(detect: Callable[[bytes], str]) -> Callable[[bytes], str]:
        return lambda data: data.decode(detect(data[: 2**20])).removeprefix("\ufeff")

    libraries = {
        "ours": lambda data: "".join(whole_lines("", data, [data], None, [])),
        "json.detect_encoding": by(json.detect_encoding),
    }
    for name in ("charset_normalizer", "chardet"):
        libraries[name] = by(lambda data, name=name: import_module(name).detect(data)["encoding"])  # type: ignore[misc]
    return compared(inputs, libraries)


def times() -> pd.DataFrame:
    spellings = [
        "2024-03-14T08:00:00Z",
        "2024-03-14 16:00:00.000 Asia/Shanghai",
        "2024-03-14 17:00:00 +0900 JST",
        "2024-03-14 09:00:00 GMT+01",
        "20240314T080000Z",
        "14.03.2024 08:00",
        "14 Mar 2024 08:00:00 AM",
    ]
    libraries = {
        "ours": lambda cell: as_times(pa.array([cell]), day_first=True)[0] // SECOND,
        "DuckDB": lambda cell: _sql("SELECT epoch(?::TIMESTAMPTZ)", cell),
        "pandas": lambda cell: pd.to_datetime(cell, format="mixed", utc=True).timestamp(),
        "Arrow": lambda cell: pa.scalar(cell).cast(pa.timestamp("s", "UTC")).value,
    }
    return compared({cell: (cell, 1_710_403_200) for cell in spellings}, libraries)


def spans() -> pd.DataFrame:
    meant = {
        "60m": 3600,
        "PT1H": 3600,
        "PT0.5H": 1800,
        "2 weeks": 1_209_600,
        "P1M": None,
        "30": None,
    }
    libraries = {
        "ours": lambda span: duration(span) // SECOND or None,
        "DuckDB": lambda span: _sql("SELECT epoch(?::INTERVAL)", span),
        "pandas": lambda span: pd.Timedelta(span).total_seconds(),
    }
    return compared({span: (span, length) for span, length in meant.items()}, libraries)


def workbooks() -> pd.DataFrame:
    def saved(second: str | None, merged: str | None = None) -> bytes:
        book, stream = openpyxl.Workbook(), io.BytesIO()
        for row in [["item_id", "kind"], [1, "bags"], [2, second]]:
            book.active.append(row)
        if merged:
            book.active.merge_cells(merged)
        book.save(stream)
        return stream.getvalue()

    def by(engine: Any) -> Callable[[bytes], Any]:
        return lambda data: pd.read_excel(io.BytesIO(data), engine=engine)["kind"].tolist()

    inputs = {
        "A plain sheet": (saved("coats"), ["bags", "coats"]),
        "Merged cells": (saved(None, "B2:B3"), ["bags", "bags"]),
        "A formula never calculated": (saved("=B2"), None),
    }
    libraries = {
        "ours": lambda data: (
            read_workbook("", data, COLUMNS, None, [])[0].column("kind").to_pylist()
        )
    }
    return compared(inputs, libraries | {name: by(name) for name in ("openpyxl", "calamine")})


def versions() -> str:
    """Each round's version of its user's list: as a join in SQL, and as `prepare` looks it up."""
    rng, n_rounds, n_users = np.random.default_rng(0), 5_000_000, 100_000
    user, time = rng.integers(n_users, size=n_rounds), np.sort(rng.integers(400, size=n_rounds))
    owner, start = np.repeat(np.arange(n_users), 4), np.tile([0, 100, 200, 300], n_users)
    database = duckdb.connect()
    database.register("rounds", pa.table({"row": np.arange(n_rounds), "id": user, "time": time}))
    database.register(
        "lists", pa.table({"entry": np.arange(len(owner)), "id": owner, "time": start})
    )

    def joined() -> Any:
        query = "SELECT entry FROM rounds ASOF LEFT JOIN lists USING (id, time) ORDER BY row"
        return database.execute(query).fetchnumpy()["entry"]

    def looked_up() -> np.ndarray:
        ids = Vocabulary(pa.array(owner))
        timeline = Timeline.of(ids.find(pa.array(owner)), start, n_users)[0]
        return timeline.latest(ids.find(pa.array(user)), time)

    assert (joined() == looked_up()).all()
    in_sql, ours = seconds(joined, looked_up, repeats=3)
    return f"Versions of 5 million rounds: SQL takes {in_sql / ours:.0f} times as long as a lookup."


def _sql(query: str, value: str) -> Any:
    return duckdb.execute("SET TimeZone = 'UTC'").execute(query, [value]).fetchall()[0][0]


def main() -> None:
    for compare in (tables, encodings, times, spans, workbooks):
        print(compare().to_string(), end="\n\n")
    print(versions())


if __name__ == "__main__":
    main()
