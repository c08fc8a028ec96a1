"""One row per (setting, seed, estimator), committed as it is computed."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

_SCHEMA = """CREATE TABLE IF NOT EXISTS results (
    setting TEXT, seed INTEGER, estimator TEXT, world INTEGER, truth REAL, value REAL,
    lower REAL, upper REAL, normal_half_width REAL, n_warnings INTEGER, seconds REAL,
    PRIMARY KEY (setting, seed, estimator))"""


class Store:
    """An SQLite file that several processes write to. A kill loses only the running estimate."""

    def __init__(self, path: Path, schema: str = _SCHEMA) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._transaction() as database:
            database.execute("PRAGMA journal_mode=WAL")
            database.execute(schema)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
            yield database

    def add(self, **row: Any) -> None:
        self.add_all([row])

    def add_all(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """All of them, or none."""
        with self._transaction() as database:
            for row in list(rows):
                names, slots = ", ".join(row), ", ".join(f":{name}" for name in row)
                database.execute(f"INSERT OR REPLACE INTO results ({names}) VALUES ({slots})", row)

    def read(self, setting: str) -> pd.DataFrame:
        query = "SELECT * FROM results WHERE setting = ? ORDER BY seed, estimator"
        with self._transaction() as database:
            return pd.read_sql(query, database, params=(setting,))
