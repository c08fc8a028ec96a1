"""One row per (setting, seed, estimator), committed as it is computed."""

from __future__ import annotations

import hashlib
import sqlite3
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

import obp_mips

_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, seed INTEGER, estimator TEXT, world INTEGER, truth REAL, value REAL,
    lower REAL, upper REAL, normal_half_width REAL, n_warnings INTEGER, seconds REAL,
    PRIMARY KEY (setting, seed, estimator))"""
# A table of its own, so that `results` keeps the columns that it was released with.
_STAMPS = "CREATE TABLE IF NOT EXISTS stamps (result INTEGER PRIMARY KEY, code TEXT)"
_STAMPED = "results LEFT JOIN stamps ON stamps.result = results.rowid"


@cache
def code_fingerprint() -> str:
    """A digest of the source of the package and the benchmarks, but for the list of studies."""
    digest = hashlib.sha256()
    for folder in (Path(obp_mips.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(folder.rglob("*.py")):
            if path != folder / "evidence.py":
                digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class Store:
    """An SQLite file that several processes write to. A kill loses only the running estimate.

    Each row is stamped with the code that made it. A row from other code is not read, and so is
    computed again. Rows from before there were stamps are read, with a warning.
    """

    def __init__(self, path: Path, schema: str = _SCHEMA) -> None:
        self.path, self._code = path, code_fingerprint()
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._transaction() as database:
            database.execute("PRAGMA journal_mode=WAL")
            database.execute(schema)
            database.execute(_STAMPS)
            query = f"SELECT count(*) FROM {_STAMPED} WHERE code IS NULL"
            (n_unstamped,) = database.execute(query).fetchone()
        if n_unstamped:
            print(
                f"{n_unstamped:,} rows in {path} do not say which code made them, and are used as "
                "they are. For figures from this code alone, give another --store.",
                file=sys.stderr,
            )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
            yield database

    def add(self, **row: Any) -> None:
        self.add_all([row])

    def add_all(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Store all of the rows, or none of them."""
        with self._transaction() as database:
            for row in list(rows):
                names, slots = ", ".join(row), ", ".join(f":{name}" for name in row)
                added = database.execute(f"REPLACE INTO results ({names}) VALUES ({slots})", row)
                database.execute("REPLACE INTO stamps VALUES (?, ?)", (added.lastrowid, self._code))

    def read(self, setting: str) -> pd.DataFrame:
        query = (
            f"SELECT results.* FROM {_STAMPED} WHERE setting = ? AND (code IS NULL OR code = ?) "
            "ORDER BY seed, estimator"
        )
        with self._transaction() as database:
            return pd.read_sql(query, database, params=(setting, self._code))
