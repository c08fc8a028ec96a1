"""The join of events to rounds. Both are spooled to disk, and DuckDB joins them in bounded memory.

An event goes to the latest round with its key, at or before its time. Of equals, the last row wins.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..numerics.threads import n_threads
from .faults import Faults
from .read.derived import Sparse
from .read.part import Chunk
from .read.table import Table

MEMORY = "640MB"
PART = 2**40  # A row's `place` is this times the number of its part, plus its own number there.

#: A chunk's key and time; and of events, their value and what tells one from its duplicates.
Decode = Callable[[Chunk, Faults], Mapping[str, np.ndarray]]

_JOIN = """
CREATE OR REPLACE TABLE once AS SELECT DISTINCT key, time, value, coalesce(nullif(mark, 0), place)
FROM events; CREATE OR REPLACE TABLE shown AS
    SELECT key, time, max(place) AS place, count(*) > 1 AS is_tied,
        count(*) OVER (PARTITION BY key) > 1 AS has_others
    FROM rounds SEMI JOIN once USING (key) WHERE key != 0 GROUP BY key, time;
CREATE OR REPLACE TABLE joined AS
    SELECT once.key, value, place, is_tied, has_others, once.time - shown.time <= {within} AS
    is_in_time FROM once ASOF LEFT JOIN shown ON once.key = shown.key AND once.time + {slack} >=
    shown.time;
"""
_COUNTS = """
SELECT count(*), count(*) FILTER (is_in_time), count(*) FILTER (NOT is_in_time),
    count(*) FILTER (place IS NULL AND key IN (SELECT key FROM shown)),
    count(*) FILTER (is_in_time AND is_tied), count(*) FILTER (is_in_time AND has_others)
FROM joined
"""
_REWARDS = (
    "SELECT place, fsum(value) AS value FROM joined WHERE is_in_time GROUP BY place ORDER BY place"
)


@dataclass(frozen=True)
class Joined:
    """Each round's total, and the events by their fate. A duplicate has no other."""

    totals: Sparse
    n_duplicates: int
    n_distinct: int
    n_matched: int
    n_late: int
    n_early: int
    n_tied: int  # Of the matched.
    n_chosen: int  # Of those, the ones for which the time chose among rounds.


class Spool:
    """Holds a table of "rounds" and one of "events"."""

    def __init__(self, folder: Path, database: Any) -> None:
        self._folder, self._database = folder, database
        self.sizes: dict[str, np.ndarray] = {}  # Of each table's parts.

    def add(self, name: str, table: Table, columns: Sequence[str], decode: Decode) -> None:
        folder = Path(tempfile.mkdtemp(dir=self._folder))

        def write(chunk: Chunk, part: int) -> tuple[int, int, Faults]:
            first, faults = part * PART + chunk.start, Faults()
            columns = decode(chunk, faults)
            rows = pa.table({**columns, "place": first + np.arange(len(columns["key"]))})
            pq.write_table(
                rows, folder / str(first), 2**17, compression="none", use_dictionary=False
            )
            return part, len(rows), faults

        written, self.sizes[name] = table.each(columns, write), np.zeros(len(table.parts), np.int64)
        sum((faults for *_, faults in written), Faults()).raise_any()
        for part, n_rows, _ in written:
            self.sizes[name][part] += n_rows
        if written:
            self._database.read_parquet(list(map(str, folder.iterdir()))).create_view(name)

    def one(self, query: str) -> tuple:
        return self._database.execute(query).fetchall()[0]

    def join(self, within: int, slack: int) -> Joined:
        """An event may have happened up to `slack` after the time that it has."""
        self._database.execute(_JOIN.format(within=within, slack=slack))
        found, sizes = self._database.execute(_REWARDS).fetchnumpy(), self.sizes["rounds"]
        part, row = np.divmod(np.asarray(found["place"]), PART)
        totals, counts = (
            Sparse((sizes.cumsum() - sizes)[part] + row, np.asarray(found["value"])),
            self.one(_COUNTS),
        )
        return Joined(totals, int(self.sizes["events"].sum()) - counts[0], *counts)


@contextmanager
def spool() -> Iterator[Spool]:
    import duckdb  # It is slow to import.

    with tempfile.TemporaryDirectory(prefix="obp-mips-") as folder:
        config: dict[str, Any] = {
            "memory_limit": MEMORY,
            "threads": min(4, n_threads()),
            "temp_directory": folder,
        }
        config |= {"preserve_insertion_order": False, "autoinstall_known_extensions": False}
        try:
            with duckdb.connect(config=config) as database:
                database.execute("SET enable_progress_bar = false")
                yield Spool(Path(folder), database)
        except (duckdb.IOException, duckdb.OutOfMemoryException, OSError) as error:
            raise OSError(
                f"Joining `events` needs about 30 bytes for each row in {Path(folder).parent}, but "
                f"failed: {error}. Set TMPDIR to a folder with room"
            ) from error
