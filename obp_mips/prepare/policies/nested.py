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
    """The columns that rank a table's items, by their role. A smaller distance is better."""
    found = {role: header.spelling(role) for role in (RANK, SCORE) if role in header}
    for role, pattern in ORDER_NAMES.items():
        alike = [name for name in header.names if re.fullmatch(pattern, normal(name))]
        alike = [name for name in alike if not log.is_key(name)] or ([] if found else alike)
        is_outranked = (role == DISTANCE and SCORE in found) or (role == RANK and SCORE in header)
        if role not in found and not is_outranked and len(alike) == 1:
            found |= {} if log.is_declared(alike[0]) else {role: alike[0]}
    return found


def with_the_logs_ids(table: Table, log: LogTable) -> Table:
    """Spark calls the user "id", and LensKit calls the two "user" and "item"."""
    names, user = table.header.names, log.whose(log.user_keys)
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
        if (
            short
            and wanted not in table.header
            and (is_person(wanted) or ITEM_ID.match(normal(wanted)))
        ):
            table = table.renamed(short[0], wanted)
    return table


def is_nested(cells: pa.Array) -> bool:
    cells = cells.drop_null()[:100]
    return share_with_bars(cells) > 0.5 or cells.type.num_fields > 0 or as_lists(cells) is not None


def unnested(table: Table, log: LogTable) -> Table:
    """The table itself, unless its items are in lists. A list with no scores is in order."""
    first = replace(table, parts=table.parts[:1])
    ranked = [*ordering(table.header, log).values(), *filter(table.header.has_one, [PROBABILITY])]
    if ranked and not is_nested(first.column(ranked[0])):
        return table
    table = _without_envelopes(table, log)
    names = [name for name in table.names if not log.is_key(name)]
    if not (nested := [name for name in names if is_nested(table.parts[0].column(name))]):
        return table
    parts, n_bytes, is_empty = [], 0, []
    for part in table.parts:
        columns, sizes = _flat(part, nested, table, log)
        check_held(table.name, n_bytes := n_bytes + sum(cells.nbytes for cells in columns.values()))
        flat = Part.of(part.header.owner, columns, ".")
        flat.header.training = part.header.training
        parts.append(replace(flat, place=part.take(np.repeat(np.arange(len(sizes)), sizes)).place))
        is_empty.append(sizes == 0)
    empty = table.outcome("have an empty list", np.concatenate(is_empty))
    table.account(table.n_rows - empty.rows, [empty])
    return replace(table, is_unnested=True).with_parts(parts)


def _without_envelopes(table: Table, log: LogTable) -> Table:
    """A service may answer with a record around the user, and another around the list."""

    def fields(cells: pa.Array) -> dict[str, pa.Array]:
        if is_text(cells):
            cells = pa.array([json.loads(text or "null") for text in cells.to_pylist()])
        return dict(zip((field.name for field in cells.type), cells.flatten(), strict=True))

    for name in table.names:
        first, inner = table.parts[0].column(name).drop_null()[:1], {}
        if pa.types.is_struct(first.type) or (
            is_text(first) and str(first.to_pylist())[2:4] == '{"'
        ):
            with suppress(ValueError, pa.ArrowException):
                inner = fields(first)
        if any(log.is_key(key) or pa.types.is_list(cells.type) for key, cells in inner.items()):
            table = replace(
                table, parts=[p.replaced(name, fields(p.column(name))) for p in table.parts]
            )
    return table


def _flat(
    part: Part, nested: list[str], table: Table, log: LogTable
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """The columns with a row for each item, and the length of each list."""
    lists = {name: _lists(part.column(name), table.name) for name in nested}
    size = lengths(lists[nested[0]])
    for name in nested:
        if (differs := lengths(lists[name]) != size).any():
            raise ValueError(
                f"{table.name} must have lists of one length in {nested[0]!r} and {name!r}, but "
                f"they differ in {part.place(int(np.argmax(differs)))}"
            )
    inner = dict(pair for name, cells in lists.items() for pair in _fields(name, cells.flatten()))
    parent, item = np.repeat(np.arange(part.n_rows), size), _items_among(inner, table, log)
    columns = {name: part.column(name).take(parent) for name in table.names if name not in nested}
    columns |= {table.id if name == item else name: cells for name, cells in inner.items()}
    header = Header(table.name, list(columns))
    if SCORE in (order := ordering(header, log)) and RANK not in order:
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
    header = Header(table.name, list(columns))
    for name in (name for name in (table.id, table.id + "s") if name in header):
        return header.spelling(name)
    numbers = [*ordering(header, log).values(), PROBABILITY]
    others = [name for name in columns if name not in numbers]
    if len(others) > 1:
        others = [n for n in others if not (as_numbers(columns[n][:1000], ".") % 1 > 0).any()]
    if len(others) != 1:
        raise ValueError(header.lacks(table.id))
    return others[0]


def _fields(name: str, entries: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """An entry is a value, a record, or a pair of an item and its score."""
    if pa.types.is_struct(entries.type):
        names = [field.name for field in entries.type]
        names = [name, SCORE] if names in (["key", "value"], ["_1", "_2"]) else names
        yield from zip(names, entries.flatten(), strict=True)
    elif entries.type.num_fields and pc.min(pc.list_value_length(entries)).as_py() == 2:
        yield from ((label, pc.list_element(entries, k)) for k, label in enumerate((name, SCORE)))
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
