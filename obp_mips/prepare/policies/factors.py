"""Two tables of vectors, read as scores."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...numerics.threads import slices
from ...policies.lists import Lists
from ...policies.recommenders import Factors
from ...policies.towers import Towers
from ...read.header import normal
from ...read.table import Table
from ...read.vectors import numbered, vector_length, vectors_in
from ...validation import check_memory, some
from ..items.catalogue import Items
from ..log.key_columns import ITEM, key_columns
from ..log.keys import Keys, refuse_duplicates, version_column
from ..log.table import LogTable
from .arrays import BIAS, ID
from .history import History
from .nested import with_the_logs_ids
from .ranked import n_shown
from .scores import Scores
from .training import Training

_BIAS = re.compile(r".*(bias|biases|intercept)|offset|b[iu]?")  # Of a `normal` name.
FACTOR_DEPTH = 200  # How many of a user's best items get a rank.
MAX_RANKED_PAIRS = 40_000_000  # With more users than this allows, each gets fewer.
MAX_VECTOR_ROWS = 50_000_000
MAX_FACTOR = 1e15  # So that a dot product fits in a float32.

#: What a policy with these key columns passes over.
HistoryOf = Callable[[Sequence[str]], History | None]


def read_factors(
    users: Table,
    of_items: Table,
    rule: Factors,
    items: Items,
    log: LogTable,
    has_pools: bool,
    history_of: HistoryOf,
) -> Scores:
    if of_items.id not in of_items.header and ID in of_items.header:
        of_items = replace(of_items, id=ID)
    users, column = with_the_logs_ids(users, log), of_items.header.spelling(of_items.id)
    used, item_vectors = _vectors(of_items, lambda name: name == column)
    of_items.use(used | {column: ITEM} | dict.fromkeys(version_column(of_items, log), "version"))
    biases = [name for name, role in used.items() if role == BIAS]
    used, user_vectors = _vectors(users, log.is_key)  # A user's bias moves all items alike.
    names = key_columns(users, log, used, (), rule.fallback is not None)[0]
    if user_vectors.shape[1] != item_vectors.shape[1]:
        raise ValueError(
            f"The vectors of `Factors` must be of one length, but {users.name} has "
            f"{user_vectors.shape[1]} numbers in each and {of_items.name} has "
            f"{item_vectors.shape[1]}"
        )
    by = f"ranked by the dot product of {user_vectors.shape[1]} factors"
    if biases:
        bias, by = np.sum([of_items.numbers(name) for name in biases], axis=0), by + " and a bias"
        of_items.refuse(~(np.abs(bias) <= MAX_FACTOR), biases, "a bias that is not a finite number")
        item_vectors = np.column_stack([item_vectors, bias.astype(item_vectors.dtype)])
        user_vectors = np.pad(user_vectors, ((0, 0), (0, 1)), constant_values=1)

    dated = version_column(users, log)
    if not names and not dated and users.n_rows > 1:
        raise ValueError(
            f"{users.name} must share a key column, such as a user id, with the log, but it has "
            f"only {some(users.header.names[:8])}"
        )
    keys, key = Keys.of_rows(users, names)
    keys, key = keys.dated(users, key, dated, log)
    refuse_duplicates(users, key, names, keys)
    users.account(len(keys))
    item = items.find(of_items, column)
    by_key = user_vectors[np.argsort(key)] if dated else user_vectors
    keys, towers = _towers(keys, by_key, of_items, item, item_vectors, items, log)
    if (rule.top_k or 1) > (n_known := towers.n_known.min()):
        raise ValueError(
            f"`top_k` must be at most the {n_known} items of {of_items.name}, but it is "
            f"{rule.top_k}"
        )
    if n_lacking := len(items) - n_known:
        users.ledger.notes.append(
            f"{'Up to ' if towers.n_versions > 1 else ''}{n_lacking:,} items have no vector in "
            f"{of_items.name}, and are not ranked."
        )

    if has_pools:  # A pool is ranked when it is needed.
        lists = towers.lists(1, np.zeros(len(keys), bool))
    else:
        lists = _best_items(towers, keys, n_shown(rule, keys, log), history_of(names), log)
    if (is_unknown := item < 0).any():
        if is_unknown[0] and n_lacking == is_unknown.sum() and of_items.cells(0, [column]) == "0":
            what = ", while as many items have no vector (are these row numbers, and not ids?)"
            of_items.refuse(is_unknown, [column], items.lacking + what)
        if not has_pools:
            is_shown, depth = is_unknown.copy(), n_shown(rule, keys, log)
            is_shown[is_unknown] = _could_be_shown(item_vectors[is_unknown], towers, lists, depth)
            of_items.refuse(is_shown, [column], items.lacking)
    what = "name an item that the catalogue lacks, and are not shown"
    of_items.account(np.count_nonzero(item >= 0), [of_items.outcome(what, is_unknown, [column])])
    return Scores(users.name, keys, lists, towers, order=by, training=Training.read(of_items))


def _vectors(table: Table, is_key: Callable[[str], bool]) -> tuple[dict[str, str], np.ndarray]:
    """The roles of the columns that hold the vectors and any biases; and the vectors."""
    table.check_size(MAX_VECTOR_ROWS)
    head = table.parts[0]
    sizes = {name: vector_length(head.column(name)) for name in table.names}
    found = {name: [name] for name, size in sizes.items() if size}
    if not found:  # The log may hold the same factors as its context. They are still no keys.
        found = {k: v for k, v in numbered(table.names).items() if len(v) > 1 or not is_key(v[0])}
        found = {k: v for k, v in found.items() if not all(map(is_key, v))} or found
    if len(found) != 1:
        raise ValueError(
            f"{table.name} must have one vector, as a list column or as numbered columns, but it "
            f"has {len(found)}: its columns are {some(table.names)}"
        )
    (columns,) = found.values()
    if size := sizes[columns[0]]:
        vectors = vectors_in(table, columns[0], size)
    else:
        is_narrow = all(head.column(name).type == pa.float32() for name in columns)
        vectors = np.stack(
            [table.numbers(c).astype("f4" if is_narrow else "f8") for c in columns], 1
        )
    is_bad = ~(np.abs(vectors) <= MAX_FACTOR)
    what = f"a vector that is missing, or holds other than finite numbers up to {MAX_FACTOR:g}"
    table.refuse(is_bad.any(axis=1), [columns[0 if size else np.argmax(is_bad.any(axis=0))]], what)
    biases = (name for name in table.names if _BIAS.fullmatch(normal(name)) and not is_key(name))
    return dict.fromkeys(biases, BIAS) | dict.fromkeys(columns, "vector"), vectors


def _towers(
    keys: Keys,
    users: np.ndarray,
    table: Table,
    item: np.ndarray,
    given: np.ndarray,
    items: Items,
    log: LogTable,
) -> tuple[Keys, Towers]:
    """Row i of the items' `table` has the vector `given[i]`. Each of its versions is whole."""
    column, none = table.header.spelling(table.id), np.zeros(table.n_rows, np.int32)
    dated, version = Keys().dated(table, none, version_column(table, log), log)
    table.refuse((item < 0) & (item.max() < 0), [column], items.lacking)
    place, size = version.astype(np.int64) * len(items) + item, len(dated) * len(items)
    refuse_duplicates(table, np.where(item < 0, -1 - np.arange(len(item)), place), [column], dated)
    what = f"Holding {len(dated):,} versions of {table.name}"
    check_memory(size * given[0].nbytes, what, "Give all items of a version one `valid_from`")
    users = users.astype(dtype := np.result_type(users, given), copy=False)
    vectors, known = np.zeros((size, given.shape[1]), dtype), np.zeros(size, bool)
    vectors[place[item >= 0]], known[place[item >= 0]] = given[item >= 0], True
    if dated.versions is None:
        return keys, Towers(users, vectors, known)
    keys, old, version = keys.crossed(dated.versions.times)
    return keys, Towers(users[old], vectors, known, version, len(dated))


def _could_be_shown(vectors: np.ndarray, towers: Towers, lists: Lists, depth: float) -> np.ndarray:
    """Of items that are not in the catalogue: whether each would be among some user's best."""
    if math.isinf(depth) or lists.scores is None:
        return np.ones(len(vectors), bool)
    last, found = np.flatnonzero(lists.ranks == depth - 1), np.zeros(len(vectors), bool)
    users = towers.users[lists.starts.searchsorted(last, "right") - 1]
    for rows in slices(len(users), 2**22 // len(vectors)):
        found |= (users[rows] @ vectors.T > lists.scores[last[rows], None]).any(axis=0)
    return found


def _best_items(
    towers: Towers, keys: Keys, depth: float, history: History | None, log: LogTable
) -> Lists:
    """Of the catalogue, for the users that the log has: as many more as each may pass over."""
    n_skipped = np.full(len(keys) + 2, -1)  # Rounds with no key go to the last two.
    needs_time = keys.versions is not None or bool(history and history.needs_time)
    for _, batch in log.table.batches():
        key = keys.find(batch, time := log.times(batch) if needs_time else None)
        if history is None:
            n_skipped[key] = 0
        else:
            np.maximum.at(n_skipped, key, history.skips.take(history.past(batch, time)).counts)
    n_skipped = n_skipped[:-2]
    n_skipped[0] = max(n_skipped[0], 0)  # So that there is a list, even if no round has its key.
    usual = min(FACTOR_DEPTH, max(10, MAX_RANKED_PAIRS // np.count_nonzero(n_skipped >= 0)))
    shown = 1 if math.isinf(depth) else int(depth)
    return towers.lists(np.maximum(usual, shown + n_skipped), n_skipped >= 0)
