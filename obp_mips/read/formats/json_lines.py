"""JSON Lines: one object on each line. A key that an object lacks is an empty cell."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from ..columns import from_text, stored_part
from ..header import Header
from ..limits import check_blank_rows
from ..spool import Spool
from ..table import Part


def is_one_document(text: str) -> bool:
    """Whether text that starts as a JSON object does is one document, and not JSON Lines."""
    first_line, _, rest = text.strip().partition("\n")
    try:
        row = json.loads(first_line)
    except (ValueError, RecursionError):
        return first_line.strip() == "{" or not rest.lstrip().startswith("{")
    return not rest and all(isinstance(cell, dict | list) for cell in row.values())


def read_json_lines(name: str, blocks: Iterable[str], spool: Spool) -> list[Part]:
    parts: list[Part] = []
    n_rows = n_lines = 0
    for text in blocks:
        lines = enumerate(text.split("\n") if text.strip() else (), n_lines + 1)
        rows = {number: _object(name, number, line) for number, line in lines if line.strip()}
        header = Header(name, list(dict.fromkeys(key for row in rows.values() for key in row)))
        columns = [_column([row.get(key) for row in rows.values()]) for key in header.names]
        parts.append(stored_part(header, columns, spool, n_rows, np.array(list(rows))))
        n_rows += len(rows)
        n_lines += text.count("\n")
        check_blank_rows(name, n_lines - n_rows, n_rows)
    keys = dict.fromkeys(key for part in parts for key in part.header.names)
    return [part.with_constants(keys) for part in parts]


def _object(name: str, number: int, line: str) -> dict[str, Any]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise ValueError(f"{name}: line {number} is not one JSON object: {line[:80]!r}")
    return row


def _column(cells: list[Any]) -> pa.Array:
    """Return the cells in their type if they share one, and else as text."""
    kinds = set(map(type, cells)) - {type(None)}
    if dict not in kinds and (len(kinds) < 2 or kinds == {int, float}):
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return from_text(c if c is None or isinstance(c, str) else json.dumps(c) for c in cells)
