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
from .ranked import UNKNOWN_AND_UNSHOWN, n_shown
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
    item_table: Table,
    rule: Factors,
    items: Items,
    log: LogTable,
    has_pools: bool,
    history_of: HistoryOf,
) -> Scores:
    """Read the users' and the items' vectors, and rank each user's best items by dot product."""
    if item_table.id not in item_table.header and ID in item_table.header:
        item_table = replace(item_table, id=ID)
    users = with_the_logs_ids(users, log)
    column = item_table.header.spelling(item_table.id)
    used, item_vectors = _vectors(item_table, lambda name: name == column)
    versions = dict.fromkeys(version_column(item_table, log), "version")
    item_table.use(used | {column: ITEM} | versions)
    biases = [name for name, role in used.items() if role == BIAS]
    used, user_vectors = _vectors(users, log.is_key)  # A user's bias moves all items alike.
    names, _ = key_columns(users, log, used, may_lack_keys=rule.fallback is not None)
    if user_vectors.shape[1] != item_vectors.shape[1]:
        raise ValueError(
            f"The vectors of `Factors` must be of one length, but {users.name} has "
            f"{user_vectors.shape[1]} numbers in each and {item_table.name} has "
            f"{item_vectors.shape[1]}"
        )
    by = f"ranked by the dot product of {user_vectors.shape[1]} factors"
    if biases:
        by += " and a bias"
        item_vectors = _with_bias(item_vectors, item_table, biases)
        user_vectors = np.pad(user_vectors, ((0, 0), (0, 1)), constant_values=1)

    keys, user_vectors = _by_key(users, names, user_vectors, log)
    item = items.find(item_table, column)
    keys, towers = _towers(keys, user_vectors, item_table, item, item_vectors, items, log)
    n_known = towers.n_known.min()
    if (rule.top_k or 1) > n_known:
        raise ValueError(
            f"`top_k` must be at most the {n_known} items of {item_table.name}, but it is "
            f"{rule.top_k}"
        )
    n_lacking = len(items) - n_known
    if n_lacking:
        users.ledger.notes.append(
            f"{'Up to ' if towers.n_versions > 1 else ''}{n_lacking:,} items have no vector in "
            f"{item_table.name}, and are not ranked."
        )

    is_unknown = item < 0
    is_shown = np.zeros(len(item), bool)
    if has_pools:  # A pool is ranked when it is needed.
        lists = towers.lists(1, np.zeros(len(keys), bool))
    else:
        depth = n_shown(rule, keys, log)
        lists = _best_items(towers, keys, depth, history_of(names), log)
        if is_unknown.any():
            is_shown[is_unknown] = _could_be_shown(item_vectors[is_unknown], towers, lists, depth)
    if is_unknown[0] and n_lacking == is_unknown.sum() and item_table.cells(0, [column]) == "0":
        hint = ", while as many items have no vector (are these row numbers, and not ids?)"
        item_table.refuse(is_unknown, [column], items.lacking + hint)
    item_table.refuse(is_shown, [column], items.lacking)
    unknown = item_table.outcome(UNKNOWN_AND_UNSHOWN, is_unknown, [column])
    item_table.account(np.count_nonzero(item >= 0), [unknown])
    return Scores(users.name, keys, lists, towers, order=by, training=Training.read(item_table))


def _with_bias(vectors: np.ndarray, table: Table, biases: list[str]) -> np.ndarray:
    """Return the vectors with the sum of the columns `biases` as one more factor."""
    bias = np.sum([table.numbers(name) for name in biases], axis=0)
    table.refuse(~(np.abs(bias) <= MAX_FACTOR), biases, "a bias that is not a finite number")
    return np.column_stack([vectors, bias.astype(vectors.dtype)])


def _by_key(
    users: Table, names: list[str], vectors: np.ndarray, log: LogTable
) -> tuple[Keys, np.ndarray]:
    """Return the users' keys, with any versions, and their vectors in the order of those keys."""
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
    return keys, vectors[np.argsort(key)] if dated else vectors


def _vectors(table: Table, is_key: Callable[[str], bool]) -> tuple[dict[str, str], np.ndarray]:
    """Return the roles of the columns that hold the vectors and any biases, and the vectors."""
    table.check_size(MAX_VECTOR_ROWS)
    head = table.parts[0]
    sizes = {name: vector_length(head.column(name)) for name in table.names}
    groups = {name: [name] for name, size in sizes.items() if size}
    if not groups:  # The log may hold the same factors as its context. They are still no keys.
        groups = {k: v for k, v in numbered(table.names).items() if len(v) > 1 or not is_key(v[0])}
        groups = {k: v for k, v in groups.items() if not all(map(is_key, v))} or groups
    if len(groups) != 1:
        raise ValueError(
            f"{table.name} must have one vector, as a list column or as numbered columns, but it "
            f"has {len(groups)}: its columns are {some(table.names)}"
        )
    (columns,) = groups.values()
    size = sizes[columns[0]]
    if size:
        vectors = vectors_in(table, columns[0], size)
    else:
        is_narrow = all(head.column(name).type == pa.float32() for name in columns)
        dtype = "f4" if is_narrow else "f8"
        vectors = np.stack([table.numbers(name).astype(dtype) for name in columns], axis=1)
    is_bad = ~(np.abs(vectors) <= MAX_FACTOR)
    what = f"a vector that is missing, or holds other than finite numbers up to {MAX_FACTOR:g}"
    first_bad = 0 if size else np.argmax(is_bad.any(axis=0))
    table.refuse(is_bad.any(axis=1), [columns[first_bad]], what)
    biases = (name for name in table.names if _BIAS.fullmatch(normal(name)) and not is_key(name))
    return dict.fromkeys(biases, BIAS) | dict.fromkeys(columns, "vector"), vectors


def _towers(
    keys: Keys,
    users: np.ndarray,
    table: Table,
    item: np.ndarray,
    item_vectors: np.ndarray,
    items: Items,
    log: LogTable,
) -> tuple[Keys, Towers]:
    """Return the keys and the towers, in which the items' vectors are in the catalogue's order.

    Row i of the items' `table` has `item[i]` and `item_vectors[i]`. If that table has versions,
    each replaces the last as a whole, and starts a new version of every key.
    """
    column = table.header.spelling(table.id)
    no_key = np.zeros(table.n_rows, np.int32)
    dated, version = Keys().dated(table, no_key, version_column(table, log), log)
    if item.max() < 0:
        table.refuse(item < 0, [column], items.lacking)
    place = version.astype(np.int64) * len(items) + item
    refuse_duplicates(table, np.where(item < 0, -1 - np.arange(len(item)), place), [column], dated)
    size = len(dated) * len(items)
    what = f"Holding {len(dated):,} versions of {table.name}"
    remedy = "Give all items of a version one `valid_from`"
    check_memory(size * item_vectors[0].nbytes, what, remedy)
    dtype = np.result_type(users, item_vectors)
    users = users.astype(dtype, copy=False)
    vectors = np.zeros((size, item_vectors.shape[1]), dtype)
    vectors[place[item >= 0]] = item_vectors[item >= 0]
    known = np.zeros(size, bool)
    known[place[item >= 0]] = True
    if dated.versions is None:
        return keys, Towers(users, vectors, known)
    keys, old_key, version = keys.crossed(dated.versions.times)
    return keys, Towers(users[old_key], vectors, known, version, len(dated))


def _could_be_shown(vectors: np.ndarray, towers: Towers, lists: Lists, depth: float) -> np.ndarray:
    """Return whether an item with each of these vectors would be among some user's `depth` best."""
    if math.isinf(depth) or lists.scores is None:
        return np.ones(len(vectors), bool)
    last = np.flatnonzero(lists.ranks == depth - 1)
    users = towers.users[lists.starts.searchsorted(last, "right") - 1]
    is_shown = np.zeros(len(vectors), bool)
    for rows in slices(len(users), 2**22 // len(vectors)):
        is_shown |= (users[rows] @ vectors.T > lists.scores[last[rows], None]).any(axis=0)
    return is_shown


def _best_items(
    towers: Towers, keys: Keys, depth: float, history: History | None, log: LogTable
) -> Lists:
    """Rank the best items for each user in the log, and as many more as that user may pass over."""
    n_skipped = np.full(len(keys) + 2, -1)  # Rounds with no key go to the last two.
    needs_time = keys.versions is not None or bool(history and history.needs_time)
    for _, batch in log.table.batches():
        time = log.times(batch) if needs_time else None
        key = keys.find(batch, time)
        if history is None:
            n_skipped[key] = 0
        else:
            np.maximum.at(n_skipped, key, history.skips.take(history.past(batch, time)).counts)
    n_skipped = n_skipped[:-2]
    n_skipped[0] = max(n_skipped[0], 0)  # So that there is a list, even if no round has its key.
    usual = min(FACTOR_DEPTH, max(10, MAX_RANKED_PAIRS // np.count_nonzero(n_skipped >= 0)))
    shown = 1 if math.isinf(depth) else int(depth)
    return towers.lists(np.maximum(usual, shown + n_skipped), n_skipped >= 0)
