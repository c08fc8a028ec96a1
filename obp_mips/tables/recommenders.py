"""Ranked lists and factor tables, read as scores."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from ..checks import check_memory
from ..numerics.categories import count, rows_by_key
from ..policies.lists import Lists
from ..policies.recommenders import Factors, Ranked
from ..policies.towers import Towers
from .faults import Faults, refuse
from .history import History
from .items import Items
from .keys import Keys, refuse_duplicates, split_header
from .log_view import LogView
from .numbers import as_numbers
from .policy import MAX_POLICY_ROWS, TablePolicy, ignored_note, key_hint
from .read.header import normal
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .serving import Supply
from .vectors import read_vector
from .versions import crossed, version_column, with_versions
from .whole import WholeTable, check_size

RANK, SCORE = "rank", "score"
FACTOR_DEPTH = 200  # How many of a user's best items get a rank.
MAX_RANKED_PAIRS = 40_000_000  # With more users than this allows, each gets fewer.

#: What limits a policy with these key columns.
SupplyOf = Callable[[Sequence[str]], Supply]


def read_ranked(
    source: Table, rule: Ranked, items: Items, log: LogView, may_be_short: bool
) -> TablePolicy:
    """The table is read twice, in chunks, so that only its decoded form is ever held."""
    name, action = source.name, source.id
    values = [column for column in (RANK, SCORE) if column in source.header]
    if rule.temperature is not None and SCORE not in values:
        raise ValueError(f"`temperature` needs a column {SCORE!r}, but {name} has only {RANK!r}")
    names, ignored = split_header(
        source, [action, *values, *version_column(source, log)], log.is_key
    )

    def chunks(*columns: str) -> Iterator[Chunk]:
        return source.chunks(columns)

    keys, key, item, numbers, notes = _decoded(source, names, values, items)
    keys, key = with_versions(source, keys, key, log)
    counts, hint = count(key, len(keys)), key_hint(ignored, keys)
    starts = np.append(0, counts.cumsum())
    if not may_be_short and (short := counts < (rule.top_k or 1)).any():
        length = counts[key[np.argmax(short[key])]]
        what = f"a key whose list is shorter than `top_k` ({rule.top_k}), with {length} items"
        refuse(chunks(*names or [action]), short[key], names or [action], what)
    order = rows_by_key(key, starts)
    del key
    lists, flags = Lists.of(starts, order, item, numbers[values[0]], numbers.get(SCORE))
    del order, item, numbers
    for flag, column, what in [(1, action, "an item"), (2, RANK, "a rank")][: 1 + (RANK in values)]:
        what += f" that is twice in one list{hint}"
        refuse(chunks(*names, column), (flags & flag) > 0, [*names, column], what)
    remarks = (*sorted(notes), *ignored_note(name, ignored))
    by = f"ranked by {values[0]!r}"
    return TablePolicy(name, len(items), None, keys, rule.epsilon, remarks, lists, order=by)


def _decoded(
    source: Table, names: Sequence[str], values: Sequence[str], items: Items
) -> tuple[Keys, np.ndarray, np.ndarray, dict[str, np.ndarray], set[str]]:
    """The keys; each row's key, item and `values`, with minus its rank; and notes on the files."""
    action = source.id
    source.require([action, *values, *names])
    *firsts, n_rows = accumulate((part.count(action) for part in source.parts), initial=0)
    check_size(source.name, n_rows, MAX_POLICY_ROWS)
    check_held(source.name, 12 * n_rows)
    keys, notes = Keys.of_chunks(source, names), set[str]()
    key, item = np.empty(n_rows, np.int32), np.empty(n_rows, np.int32)
    # Scores set the order only if there are no ranks, and then need all their digits.
    numbers = {column: np.empty(n_rows, "f8" if values == [SCORE] else "f4") for column in values}

    def decode(chunk: Chunk, part: int) -> Faults:
        rows = slice(first := firsts[part] + chunk.start, first + len(chunk))
        faults, key[rows] = Faults(), keys.find(chunk.columns, len(chunk))
        item[rows] = items.ids.find(chunk.columns[action])
        faults.check_ids(chunk, [action, *names])
        faults.note(chunk, key[rows] < 0, names, "no key")
        faults.note(chunk, item[rows] < 0, [action], items.lacking)
        for column in values:
            cells = as_numbers(chunk.columns[column], chunk.decimal)
            valid, what = np.abs(cells) < 1e30, "a score that is missing or is not a finite number"
            if column == RANK:
                valid &= (cells >= 0) & (cells == np.rint(cells))
                what = "a rank that is missing or is not a whole number from 0"
            faults.note(chunk, ~valid, [column], what)
            numbers[column][rows] = np.where(valid, -cells if column == RANK else cells, 0)
        notes.update(chunk.notes)
        return faults

    sum(source.each([action, *values, *names], decode), Faults()).raise_any()
    return keys, key, item, numbers, notes


def read_factors(
    users: Table, of_items: Table, rule: Factors, items: Items, log: LogView, supply_of: SupplyOf
) -> TablePolicy:
    name, column = users.name, of_items.header.spelling(of_items.id)
    item_table, item_vectors, _ = read_vector(of_items, lambda c: c == column)
    user_table, user_vectors, names = read_vector(users, log.is_key)
    if user_vectors.shape[1] != item_vectors.shape[1]:
        raise ValueError(
            f"The vectors of `Factors` must be of one length, but {name} has "
            f"{user_vectors.shape[1]} numbers in each and {item_table.name} has "
            f"{item_vectors.shape[1]}"
        )
    dated = version_column(users, log)
    if not names and not dated and user_table.n_rows > 1:
        raise ValueError(
            f"{name} must share a key column, such as a user id, with the log, but it has only "
            + ", ".join(map(repr, users.header.names[:8]))
        )
    keys, key = with_versions(users, *Keys.of_table(user_table, names), log)
    refuse_duplicates(user_table, key, names, bool(dated))
    dtype = np.result_type(user_vectors, item_vectors)
    user_vectors = user_vectors[np.argsort(key)] if dated else user_vectors
    times, vectors, known = _catalogue(
        of_items, item_table, item_vectors.astype(dtype, copy=False), items, log
    )
    towers = Towers(user_vectors.astype(dtype, copy=False), vectors, known)
    if times is not None:
        keys, old, version = crossed(keys, times)
        towers = Towers(towers.users[old], vectors, known, version, len(times))
    if (rule.top_k or 1) > (n_known := towers.n_known.min()):
        raise ValueError(
            f"`top_k` must be at most the {n_known} items of {item_table.name}, "
            f"but it is {rule.top_k}"
        )
    notes = sorted(user_table.notes | item_table.notes)
    if n_unknown := len(items) - n_known:
        notes.append(
            f"{'Up to ' * (times is not None)}{n_unknown:,} items have no vector in "
            f"{item_table.name}, and are not ranked."
        )
    lists = _best_items(towers, keys, rule, supply_of(names), log)
    by = f"ranked by the dot product of {vectors.shape[1]} factors"
    return TablePolicy(
        name, len(items), None, keys, rule.epsilon, tuple(notes), lists, towers, order=by
    )


def _best_items(towers: Towers, keys: Keys, rule: Factors, supply: Supply, log: LogView) -> Lists:
    """Of the catalogue, for the users that the log has. A pool is ranked when it is needed."""
    if supply.pools is not None:
        return towers.lists(1, np.zeros(len(keys), bool))
    n_skipped = _most_skipped(keys, supply.history, log)
    by_slot = log.position is not None and normal(log.position) not in map(normal, keys.names)
    n_shown = rule.top_k or (log.slots[1] if by_slot and rule.temperature is None else 1)
    usual = min(FACTOR_DEPTH, max(10, MAX_RANKED_PAIRS // np.count_nonzero(n_skipped >= 0)))
    return towers.lists(np.maximum(usual, n_shown + n_skipped), n_skipped >= 0)


def _catalogue(
    source: Table, table: WholeTable, given: np.ndarray, items: Items, log: LogView
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """The times of any versions, and the `items` and `known` of `Towers`. Each version is whole."""
    column = source.header.spelling(source.id)
    keys, version = with_versions(source, Keys.of({}), np.zeros(table.n_rows, np.int32), log)
    item, size = items.ids.find(table.ids(column)), len(keys) * len(items)
    place = version.astype(np.int64) * len(items) + item
    table.refuse(item < 0, [column], items.lacking)
    refuse_duplicates(table, place, [column], keys.versions is not None)
    what = f"Holding {len(keys):,} versions of {table.name}"
    check_memory(size * given[0].nbytes, what, "Give all items of a version one `valid_from`")
    vectors, known = np.zeros((size, given.shape[1]), given.dtype), np.zeros(size, bool)
    vectors[place], known[place] = given, True
    return None if keys.versions is None else keys.versions.times, vectors, known


def _most_skipped(keys: Keys, history: History | None, log: LogView) -> np.ndarray:
    """For each key, the most items that one of its rounds passes over, or -1 if it has no round."""
    names = [*keys.names, *(history.columns if history else ())]
    needs_time = keys.versions is not None or bool(history and history.needs_time)
    most = np.full(len(keys) + 2, -1)  # Rounds with no key go to the last two.
    for chunk, time in log.timed(names or [log.roles.action] * bool(history), needs_time):
        key = keys.find(chunk.columns, len(chunk), time)
        if history is None:
            most[key] = 0
        else:
            np.maximum.at(most, key, history.skipped(history.past(chunk, time)).counts)
    most[0] = max(most[0], 0)  # So that there is some list, even if no logged key has one.
    return most[:-2]
