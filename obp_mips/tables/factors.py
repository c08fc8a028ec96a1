"""Two tables of vectors, read as scores."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..checks import check_memory
from ..numerics.threads import slices
from ..policies.lists import Lists
from ..policies.recommenders import Factors
from ..policies.towers import Towers
from .arrays import BIAS, ID
from .history import History
from .items import Items
from .key_columns import ITEM, key_columns
from .keys import Keys, refuse_duplicates
from .log_view import LogView
from .nested import keyed_by_user
from .policy import TablePolicy
from .ranked import n_shown
from .read.header import normal
from .read.table import Table
from .serving import Supply
from .vectors import MAX_FACTOR, read_vectors, vector_columns
from .versions import crossed, version_column, with_versions
from .whole import WholeTable

_BIAS = re.compile(r".*(bias|biases|intercept)|offset|b[iu]?")  # Of a `normal` name.
FACTOR_DEPTH = 200  # How many of a user's best items get a rank.
MAX_RANKED_PAIRS = 40_000_000  # With more users than this allows, each gets fewer.

#: What limits a policy with these key columns.
SupplyOf = Callable[[Sequence[str]], Supply]


def read_factors(
    users: Table, of_items: Table, rule: Factors, items: Items, log: LogView, supply_of: SupplyOf
) -> TablePolicy:
    if of_items.id not in of_items.header and ID in of_items.header:
        of_items = replace(of_items, id=ID)
    users = keyed_by_user(users, log)
    name, column = users.name, of_items.header.spelling(of_items.id)
    used = _used(of_items, lambda own: own == column)
    of_items.use(used | {column: ITEM} | dict.fromkeys(version_column(of_items, log), "version"))
    biases = [own for own, role in used.items() if role == BIAS]
    item_table, item_vectors = _vectors(of_items, used, [column, *biases])
    # A user's bias moves all of their items alike.
    names = key_columns(
        users, log, used := _used(users, log.is_key), (), rule.fallback is not None
    )[0]
    user_table, user_vectors = _vectors(users, used, names)
    if user_vectors.shape[1] != item_vectors.shape[1]:
        raise ValueError(
            f"The vectors of `Factors` must be of one length, but {name} has "
            f"{user_vectors.shape[1]} numbers in each and {item_table.name} has "
            f"{item_vectors.shape[1]}"
        )
    by = f"ranked by the dot product of {user_vectors.shape[1]} factors"
    if biases:
        bias = sum(map(item_table.numbers, biases), np.zeros(item_table.n_rows))
        item_table.refuse(
            ~(np.abs(bias) <= MAX_FACTOR), biases, "a bias that is not a finite number"
        )
        item_vectors = np.column_stack([item_vectors, bias.astype(item_vectors.dtype)])
        user_vectors, by = (
            np.pad(user_vectors, ((0, 0), (0, 1)), constant_values=1),
            by + " and a bias",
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
    if (is_unknown := items.ids.find(item_table.column(column)) < 0).any():
        if (
            is_unknown[0]
            and 0 < n_unknown == is_unknown.sum()
            and item_table.column(column)[0].as_py() == 0
        ):
            item_table.refuse(
                is_unknown,
                [column],
                f"{items.lacking}, while as many items have no vector (are these row numbers, and "
                "not ids?)",
            )
        if supply_of(names).pools is None:
            depth = n_shown(rule, keys, log)
            is_unknown[is_unknown] = _could_be_shown(item_vectors[is_unknown], towers, lists, depth)
            item_table.refuse(is_unknown, [column], items.lacking)
        notes.append(f"In {item_table.name}, some rows have {items.lacking}. No user is shown one.")
    return TablePolicy(
        name, len(items), None, keys, rule.epsilon, tuple(notes), lists, towers, order=by
    )


def _used(source: Table, is_key: Callable[[str], bool]) -> dict[str, str]:
    columns = vector_columns(source, is_key)
    biases = (n for n in source.header.names if _BIAS.fullmatch(normal(n)) and not is_key(n))
    return dict.fromkeys(biases, BIAS) | dict.fromkeys(columns, "vector")


def _vectors(
    source: Table, used: Mapping[str, str], others: Sequence[str]
) -> tuple[WholeTable, np.ndarray]:
    return read_vectors(source, [name for name, role in used.items() if role == "vector"], others)


def _could_be_shown(vectors: np.ndarray, towers: Towers, lists: Lists, depth: float) -> np.ndarray:
    """Of items that are not in the catalogue: whether each would be among some user's best."""
    if math.isinf(depth) or lists.scores is None:
        return np.ones(len(vectors), bool)
    last = np.flatnonzero(lists.ranks == depth - 1)
    users, found = (
        towers.users[lists.starts.searchsorted(last, "right") - 1],
        np.zeros(len(vectors), bool),
    )
    for rows in slices(len(users), 2**22 // len(vectors)):
        found |= (users[rows] @ vectors.T > lists.scores[last[rows], None]).any(axis=0)
    return found


def _best_items(towers: Towers, keys: Keys, rule: Factors, supply: Supply, log: LogView) -> Lists:
    """Of the catalogue, for the users that the log has. A pool is ranked when it is needed."""
    if supply.pools is not None:
        return towers.lists(1, np.zeros(len(keys), bool))
    n_skipped = _most_skipped(keys, supply.history, log)
    depth = 1 if math.isinf(depth := n_shown(rule, keys, log)) else depth
    usual = min(FACTOR_DEPTH, max(10, MAX_RANKED_PAIRS // np.count_nonzero(n_skipped >= 0)))
    return towers.lists(np.maximum(usual, int(depth) + n_skipped), n_skipped >= 0)


def _catalogue(
    source: Table, table: WholeTable, given: np.ndarray, items: Items, log: LogView
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """The times of any versions, and the `items` and `known` of `Towers`. Each version is whole."""
    column = source.header.spelling(source.id)
    keys, version = with_versions(source, Keys.of({}), np.zeros(table.n_rows, np.int32), log)
    item, size = items.ids.find(table.ids(column)), len(keys) * len(items)
    place = version.astype(np.int64) * len(items) + item
    table.refuse((item < 0) & (item.max() < 0), [column], items.lacking)
    refuse_duplicates(
        table,
        np.where(item < 0, -1 - np.arange(len(item)), place),
        [column],
        keys.versions is not None,
    )
    what = f"Holding {len(keys):,} versions of {table.name}"
    check_memory(size * given[0].nbytes, what, "Give all items of a version one `valid_from`")
    vectors, known = np.zeros((size, given.shape[1]), given.dtype), np.zeros(size, bool)
    vectors[place[item >= 0]], known[place[item >= 0]] = given[item >= 0], True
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
