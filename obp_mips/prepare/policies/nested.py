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

from ...alerts import Alert
from ...read.header import Header, normal
from ...read.labels import as_text, is_text
from ...read.limits import check_held
from ...read.numbers import as_numbers
from ...read.table import Part, Table
from ...read.vectors import as_lists, lengths, lists_in, share_with_bars, without_types
from ..log.key_columns import PROBABILITY, RANK
from ..log.table import ITEM_ID, LogTable, is_person
from .arrays import ID

SCORE, DISTANCE = "score", "distance"
# In a column's `normal` name, if no column is called just that.
ORDER_NAMES = {
    RANK: r".*rank(s|ing)?",
    SCORE: r".*(score|rating|prediction|relevance|similarit(y|ie)|logit)s?|preds?|est|p?ctr",
    DISTANCE: r".*distances?|dists?",
}
_OF_RECORDS = r"^\s*[\[(]\s*(\w*[\[({])|^\s*\{[^:]*:"


def ordering(header: Header, log: LogTable) -> dict[str, str]:
    """Return the columns that rank a table's items, by their role. A smaller distance is better."""
    order = {role: header.spelling(role) for role in (RANK, SCORE) if role in header}
    for role, pattern in ORDER_NAMES.items():
        is_outranked = (role == DISTANCE and SCORE in order) or (role == RANK and SCORE in header)
        if role in order or is_outranked:
            continue
        alike = [name for name in header.names if re.fullmatch(pattern, normal(name))]
        not_keys = [name for name in alike if not log.is_key(name)]
        if not_keys or order:  # One that the log has too is a last resort.
            alike = not_keys
        if len(alike) == 1 and not log.is_declared(alike[0]):
            order[role] = alike[0]
    return order


def with_the_logs_ids(table: Table, log: LogTable) -> Table:
    """Return the table with its user and item ids under the log's names.

    Spark calls the user "id", and LensKit calls the two "user" and "item".
    """
    names = table.header.names
    user = log.user_id_columns(log.user_keys)
    if any(name in table.header for name in user) or normal(table.id) == ID:
        return table
    if ID in table.header:
        if len(user) != 1 and not log.is_key(ID):
            raise ValueError(
                f"{table.name} has a row for each user, but {log.name} has no column with a usual "
                "name such as 'user_id'. Name it as `users`"
            )
        return table.renamed(ID, user[0]) if len(user) == 1 else table
    for wanted in (*user[:1], table.id):
        short = [name for name in names if normal(name) + ID == normal(wanted)]
        is_usual = is_person(wanted) or ITEM_ID.match(normal(wanted))
        if short and is_usual and wanted not in table.header:
            table = table.renamed(short[0], wanted)
    return table


def is_nested(cells: pa.Array) -> bool:
    cells = cells.drop_null()[:100]
    return share_with_bars(cells) > 0.5 or cells.type.num_fields > 0 or as_lists(cells) is not None


def unnested(table: Table, log: LogTable) -> Table:
    """Return the table with a row for each item. A list with no scores is ranked by its order."""
    first = replace(table, parts=table.parts[:1])
    ranked = [*ordering(table.header, log).values(), *filter(table.header.has_one, [PROBABILITY])]
    if ranked and not is_nested(first.column(ranked[0])):
        return table
    table = _without_envelopes(table, log)
    names = [name for name in table.names if not log.is_key(name)]
    nested = [name for name in names if is_nested(table.parts[0].column(name))]
    if not nested:
        return table
    parts, is_empty = [], []
    n_bytes = 0
    for part in table.parts:
        columns, sizes = _flat(part, nested, table, log)
        n_bytes += sum(cells.nbytes for cells in columns.values())
        check_held(table.name, n_bytes)
        flat = Part.of(part.header.owner, columns, ".")
        flat.header.training = part.header.training
        parent = np.repeat(np.arange(len(sizes)), sizes)
        parts.append(replace(flat, place=part.take(parent).place))
        is_empty.append(sizes == 0)
    empty = table.outcome("have an empty list", np.concatenate(is_empty))
    table.account(table.n_rows - empty.rows, [empty])
    return replace(table, is_unnested=True).with_parts(parts)


def _without_envelopes(table: Table, log: LogTable) -> Table:
    """Open the records that a service may put around the user or the list into their fields."""

    def fields(cells: pa.Array) -> dict[str, pa.Array]:
        if is_text(cells):
            cells = pa.array([json.loads(text or "null") for text in cells.to_pylist()])
        return dict(zip((field.name for field in cells.type), cells.flatten(), strict=True))

    for name in table.names:
        first = table.parts[0].column(name).drop_null()[:1]
        is_json_record = is_text(first) and str(first.to_pylist())[2:4] == '{"'
        inner = {}
        if pa.types.is_struct(first.type) or is_json_record:
            with suppress(ValueError, pa.ArrowException):
                inner = fields(first)
        if any(log.is_key(key) or pa.types.is_list(cells.type) for key, cells in inner.items()):
            parts = [part.replaced(name, fields(part.column(name))) for part in table.parts]
            table = replace(table, parts=parts)
    return table


def _flat(
    part: Part, nested: list[str], table: Table, log: LogTable
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """Return the part's columns with a row for each item, and the length of each list."""
    lists = {name: _lists(part.column(name), table.name) for name in nested}
    size = lengths(lists[nested[0]])
    for name in nested:
        differs = lengths(lists[name]) != size
        if differs.any():
            raise ValueError(
                f"{table.name} must have lists of one length in {nested[0]!r} and {name!r}, but "
                f"they differ in {part.place(int(np.argmax(differs)))}"
            )
    inner = dict(pair for name, cells in lists.items() for pair in _fields(name, cells.flatten()))
    item = _items_among(inner, table, log)
    parent = np.repeat(np.arange(part.n_rows), size)
    columns = {name: part.column(name).take(parent) for name in table.names if name not in nested}
    columns |= {table.id if name == item else name: cells for name, cells in inner.items()}
    header = Header(table.name, list(columns))
    order = ordering(header, log)
    if SCORE in order and RANK not in order:
        steps = np.diff(as_numbers(columns[order[SCORE]], ".").clip(-1e30))[np.diff(parent) == 0]
        if (steps > 0).any() and not (steps < 0).any():
            text = (
                f"In {table.name}, the scores rise along every list, so the last item was taken "
                "for the best. If they are distances, pass the items alone."
            )
            table.ledger.alerts.append(Alert("ranks_against_scores", text))
    if not order and PROBABILITY not in header:
        columns[RANK] = pa.array(np.arange(len(parent)) - (size.cumsum() - size)[parent] + 1)
    return columns, size


def _items_among(columns: dict[str, pa.Array], table: Table, log: LogTable) -> str:
    """Return which of the unnested columns holds the items."""
    header = Header(table.name, list(columns))
    for name in (table.id, table.id + "s"):
        if name in header:
            return header.spelling(name)
    numbers = [*ordering(header, log).values(), PROBABILITY]
    others = [name for name in columns if name not in numbers]
    if len(others) > 1:
        others = [n for n in others if not (as_numbers(columns[n][:1000], ".") % 1 > 0).any()]
    if len(others) != 1:
        raise ValueError(header.lacks(table.id))
    return others[0]


def _fields(name: str, entries: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """Yield the columns in a list's entries, which are values, records or (item, score) pairs."""
    if pa.types.is_struct(entries.type):
        names = [field.name for field in entries.type]
        if names in (["key", "value"], ["_1", "_2"]):
            names = [name, SCORE]
        yield from zip(names, entries.flatten(), strict=True)
    elif entries.type.num_fields and pc.min(pc.list_value_length(entries)).as_py() == 2:
        yield name, pc.list_element(entries, 0)
        yield SCORE, pc.list_element(entries, 1)
    else:
        yield name, entries


def _lists(cells: pa.Array, owner: str) -> pa.Array:
    """Return a column of lists, maps, records or their text as an array of lists."""
    if pa.types.is_map(cells.type):
        return pa.ListArray.from_arrays(cells.offsets, cells.values)
    rows: list[list | dict]
    if pa.types.is_struct(cells.type):  # A dict of items' scores, as pandas reads one.
        rows = [row or {} for row in cells.to_pylist()]
    elif is_text(cells) and pc.any(pc.match_substring_regex(cells, _OF_RECORDS)).as_py():
        rows = [_parsed(text, owner) for text in without_types(as_text(cells)).to_pylist()]
    else:
        return lists_in(cells)
    return pa.array([_records(row) for row in rows])


def _records(row: list | dict) -> list[dict[str, str | None]]:
    """Return a row's entries as records of text. A dict has an entry for each item with a score."""
    if isinstance(row, dict):
        row = [(item, score) for item, score in row.items() if score is not None]
    return [_record(entry) for entry in row]


def _record(entry: dict | tuple) -> dict[str, str | None]:
    entry = entry if isinstance(entry, dict) else dict(zip(("key", "value"), entry, strict=False))
    return {str(name): None if value is None else str(value) for name, value in entry.items()}


def _parsed(text: str | None, owner: str) -> list | dict:
    """Parse a list or a dict in JSON, or as Python prints it, or as NumPy does with no commas."""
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
