"""What became of a table's rows and columns, in the ledger's words."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

MATCHED = "matched"  # An event that found its round.
USED = "used"  # A row of any other table that counts.
UNUSED = "not used"  # A column with no role.
MAX_NAMED = 8


class Outcome(NamedTuple):
    """What became of some rows of a table, in words that complete "3 rows ..."."""

    outcome: str
    rows: int
    example: str = ""


def shared_folder(tables: Iterable[str]) -> str:
    """Return the one folder that holds all of the files, with its last separator, or else ""."""
    folders = {os.path.dirname(name) for name in tables if os.sep in name} - {os.sep}
    return folders.pop() + os.sep if len(folders) == 1 else ""


def column_lines(columns: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    """Say what each table's columns were taken for. Tables that were read alike share a line."""
    tables: dict[str, list[str]] = {}
    for table, uses in columns.items():
        by_use: dict[str, list[str]] = {}
        for name, use in sorted(uses.items(), key=lambda pair: pair[1] == UNUSED):
            by_use.setdefault(use, []).append(name)
        text = "; ".join(f"{_listed(names)} ({use})" for use, names in by_use.items())
        tables.setdefault(text, []).append(table.removeprefix(shared_folder(columns)))
    return (f"{_listed(names)}: {text}" for text, names in tables.items())


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:MAX_NAMED])
    return f"{listed} and {len(names) - MAX_NAMED} more" if len(names) > MAX_NAMED else listed
