"""A policy's table as libraries write it, with a row for each user, as one with a row per item."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..alerts import Alert
from .arrays import ID
from .labels import as_text, is_text
from .list_rows import lists_in
from .log_view import LogView
from .numbers import as_numbers
from .read.derived import Renamed
from .read.frames import Frame
from .read.header import Header, is_index, normal
from .read.limits import check_held
from .read.part import TRAINING, Chunk, Part
from .read.table import Table
from .vectors import as_lists, without_types

RANK, SCORE, DISTANCE = "rank", "score", "distance"
# In a column's `normal` name, if no column is called just that.
ORDER_NAMES = {
    RANK: r".*rank(s|ing)?",
    SCORE: r".*(score|rating|prediction|relevance|similarit(y|ie)|logit)s?|preds?|est|p?ctr",
    DISTANCE: r".*distances?|dists?",
}
_OF_RECORDS = r"^\s*[\[(]\s*(\w*[\[({])|^\s*\{[^:]*:"


def ordering(header: Header, log: LogView) -> dict[str, str]:
    """The columns that rank a table's items, by their role. A smaller distance is better."""
    found = {role: header.spelling(role) for role in (RANK, SCORE) if role in header}
    for role, pattern in ORDER_NAMES.items():
        alike = [n for n in header.names if re.fullmatch(pattern, normal(n))]
        alike = [name for name in alike if not log.is_key(name)] or alike * (not found)
        is_free = role not in found and not (role == DISTANCE and SCORE in found)
        if (
            is_free
            and len(alike) == 1
            and not log.is_declared(alike[0])
            and not (role == RANK and SCORE in header)
        ):
            found[role] = alike[0]
    return found


def keyed_by_user(table: Table, log: LogView) -> Table:
    """Spark calls the user, like the item, "id"."""
    user = log.whose(log.users.keys.names if log.users else ())
    if ID not in table.header or normal(table.id) == ID or any(n in table.header for n in user):
        return table
    if len(user) != 1 and not log.is_key(ID):
        raise ValueError(
            f"{table.name} has a row for each user, but {log.name} has no column with a usual name "
            "such as 'user_id'. Name it as `users`"
        )
    return renamed(table, ID, user[0]) if len(user) == 1 else table


def renamed(table: Table, old: str, new: str) -> Table:
    return replace(table, parts=[Renamed(part, old, new) for part in table.parts])


def unnested(table: Table, log: LogView) -> Table:
    """The table itself, unless its items are in lists. A list with no scores is in order."""
    names = [name for name in table.header.names if not is_index(name)]
    ranked = [*ordering(table.header, log).values(), *{"probability"} & set(map(normal, names))]
    probed = ranked[:1] or [name for name in names if not log.is_key(name)]
    head = next(table.chunks(probed), None) if probed else None
    nested = [name for name in probed if head and is_nested(head.columns[name])]
    if ranked and not nested:
        return table
    if (head := next(table.chunks(names), None)) is None:
        return table
    if not (nested := [n for n in names if is_nested(head.columns[n]) and not log.is_key(n)]):
        return table
    parts, n_rows, n_bytes = list[Part](), 0, 0
    for chunk in table.chunks(names):
        rows = _flat(chunk, nested, table, log)
        check_held(table.name, n_bytes := n_bytes + rows.nbytes)
        if training := chunk.part.header.training:
            rows = rows.replace_schema_metadata({TRAINING: training})
        parts.append(Frame(f"{table.name} (with a row for each item)", rows, n_rows, "."))
        n_rows += len(rows)
    return keyed_by_user(replace(table, parts=parts), log)


def is_nested(cells: pa.Array) -> bool:
    cells = cells.drop_null()[:100]
    has_bars = is_text(cells) and (pc.mean(pc.match_substring(cells, "|")).as_py() or 0) > 0.5
    return has_bars or cells.type.num_fields > 0 or as_lists(cells) is not None


def _flat(chunk: Chunk, nested: list[str], table: Table, log: LogView) -> pa.Table:
    lists = {name: _lists(chunk.columns[name], chunk.part.name) for name in nested}
    sizes = {n: pc.list_value_length(own).fill_null(0).to_numpy() for n, own in lists.items()}
    columns = dict(pair for name, own in lists.items() for pair in _fields(name, own.flatten()))
    for name in (name for name in nested if (sizes[name] != sizes[nested[0]]).any()):
        row = chunk.place(int(np.argmax(sizes[name] != sizes[nested[0]])))
        raise ValueError(
            f"{table.name} must have lists of one length in {nested[0]!r} and {name!r}, but they "
            f"differ in {row}"
        )
    size = sizes[nested[0]]
    parent = np.repeat(np.arange(len(chunk)), size)
    columns = {k: v.take(parent) for k, v in chunk.columns.items() if k not in nested} | {
        table.id if name == _items_among(columns, table, log) else name: own
        for name, own in columns.items()
    }
    header = Header(table.name, list(columns))
    if SCORE in (order := ordering(header, log)) and RANK not in order:
        steps = np.diff(as_numbers(columns[order[SCORE]], ".").clip(-1e30))[np.diff(parent) == 0]
        if (steps > 0).any() and not (steps < 0).any():
            text = (
                f"In {table.name}, the scores rise along every list, so the last item was taken "
                "for the best. If they are distances, pass the items alone."
            )
            table.alerts.append(Alert("ranks_against_scores", text))
    if not order and "probability" not in header:
        columns[RANK] = pa.array(np.arange(len(parent)) - (size.cumsum() - size)[parent] + 1)
    return pa.table(columns)


def _items_among(columns: dict[str, pa.Array], table: Table, log: LogView) -> str:
    header = Header(table.name, list(columns))
    for name in (name for name in (table.id, table.id + "s") if name in header):
        return header.spelling(name)
    numbers = [*ordering(header, log).values(), "probability"]
    others = [name for name in columns if name not in numbers]
    others = others if len(others) < 2 else [n for n in others if _may_be_ids(columns[n])]
    if len(others) != 1:
        raise ValueError(header.lacks(table.id))
    return others[0]


def _may_be_ids(cells: pa.Array) -> bool:
    return not (as_numbers(cells[:1000], ".") % 1 > 0).any()


def _fields(name: str, entries: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """An entry is a value, a record, or a pair of an item and its score."""
    if pa.types.is_struct(entries.type):
        names = [field.name for field in entries.type]
        names = [name, SCORE] if names in (["key", "value"], ["_1", "_2"]) else names
        yield from zip(names, entries.flatten(), strict=True)
    elif entries.type.num_fields and pc.min(pc.list_value_length(entries)).as_py() == 2:
        yield from ((own, pc.list_element(entries, k)) for k, own in enumerate((name, SCORE)))
    else:
        yield name, entries


def _lists(cells: pa.Array, owner: str) -> pa.Array:
    if pa.types.is_map(cells.type):
        return pa.ListArray.from_arrays(cells.offsets, cells.values)
    rows: list[list | dict]
    if pa.types.is_struct(cells.type):  # A dict of items' scores, as pandas reads one.
        rows = [row or {} for row in cells.to_pylist()]
    elif is_text(cells) and pc.any(pc.match_substring_regex(cells, _OF_RECORDS)).as_py():
        rows = [_parsed(text, owner) for text in without_types(as_text(cells)).to_pylist()]
    else:
        return lists_in(cells)
    pairs = (
        [p for p in row.items() if p[1] is not None] if isinstance(row, dict) else row
        for row in rows
    )
    return pa.array([[_record(entry) for entry in row] for row in pairs])


def _record(entry: dict | tuple) -> dict[str, str | None]:
    entry = entry if isinstance(entry, dict) else dict(zip(("key", "value"), entry, strict=False))
    return {str(name): None if value is None else str(value) for name, value in entry.items()}


def _parsed(text: str | None, owner: str) -> list | dict:
    """NumPy prints an array of records or of pairs with no commas."""
    text = re.sub(r"array\((\[[^\]\[]*\])[^()]*\)", r"\1", text or "[]")
    text = re.sub(r"([\])}])\s+([\[({])", r"\1, \2", text)
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, RecursionError, TypeError):
            rows = parse(text)
            if isinstance(rows, dict) or all(isinstance(r, dict | list | tuple) for r in rows):
                return rows
    raise ValueError(
        f"{owner} must have lists in JSON or as Python prints them, but has {text!r:.80}"
    )
