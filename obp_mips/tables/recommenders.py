"""Ranked lists and factor tables, read and served as policies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy import sparse

from ..checks import check_memory
from ..numerics.categories import count, rows_by_key
from ..policies.lists import Lists, shares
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
from .skipping import SkippingPolicy
from .vectors import read_vector
from .versions import crossed, version_column, with_versions
from .whole import WholeTable, check_size

RANK, SCORE = "rank", "score"
FACTOR_DEPTH = 200  # How many of a user's best items get a rank.
MAX_RANKED_PAIRS = 40_000_000  # With more users than this allows, each gets fewer.

#: What a policy with these key columns passes over.
HistoryOf = Callable[[Sequence[str]], History | None]


def read_ranked(
    source: Table, rule: Ranked, items: Items, log: LogView, history_of: HistoryOf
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
    if (short := counts < (rule.top_k or 1)).any():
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
    policy = TablePolicy(name, len(items), None, keys, rule.epsilon, remarks, lists)
    history = history_of(names)
    return _served(policy, rule, log, f"ranked by {values[0]!r}", history)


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
    users: Table, of_items: Table, rule: Factors, items: Items, log: LogView, history_of: HistoryOf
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
    history = history_of(names)
    n_skipped = _most_skipped(keys, history, log)
    used, n_shown = (
        n_skipped >= 0,
        rule.top_k or (log.slots[1] if _fills_slots(rule, names, log) else 1),
    )
    depth = np.maximum(
        min(FACTOR_DEPTH, max(10, MAX_RANKED_PAIRS // used.sum())), n_shown + n_skipped
    )
    notes = sorted(user_table.notes | item_table.notes)
    if n_unknown := len(items) - n_known:
        notes.append(
            f"{'Up to ' * (times is not None)}{n_unknown:,} items have no vector in "
            f"{item_table.name}, and are not ranked."
        )
    lists = towers.lists(depth, used)
    policy = TablePolicy(name, len(items), None, keys, rule.epsilon, tuple(notes), lists, towers)
    return _served(
        policy, rule, log, f"ranked by the dot product of {vectors.shape[1]} factors", history
    )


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


def _fills_slots(rule: Ranked | Factors, names: Sequence[str], log: LogView) -> bool:
    """Whether the r-th best item goes in the r-th slot. It does not if each slot has a list."""
    has_slots = log.position is not None and normal(log.position) not in map(normal, names)
    return has_slots and rule.top_k is None and rule.temperature is None


def _served(
    policy: TablePolicy, rule: Ranked | Factors, log: LogView, order: str, history: History | None
) -> TablePolicy:
    """The policy with the probabilities that its rule gives, and a note of how it was read."""
    lists, names, top_k, temperature = policy.lists, policy.keys.names, rule.top_k, rule.temperature
    assert lists is not None
    shows = f"one of the {top_k} best items" if top_k else "one of the items"
    shows += (
        " at random" if temperature is None else f" by a softmax at temperature {temperature:g}"
    )
    policy, most = (
        replace(policy, temperature=temperature),
        top_k or (1 if temperature is None else None),
    )
    if _fills_slots(rule, names, log):
        first, n_slots = log.slots
        entries, starts = lists.best(n_slots)
        row = (
            np.repeat(np.arange(len(starts) - 1) * n_slots, np.diff(starts)) + lists.ranks[entries]
        )
        shape = ((len(starts) - 1) * n_slots, policy.n_actions)
        probs = sparse.csr_matrix((np.ones(len(row)), (row, lists.items[entries])), shape)
        policy = replace(policy, probs=probs, n_slots=n_slots, first_slot=first)
        shows = f"the best item where {log.position!r} is {first}, and so on down the list"
    elif most is not None or policy.towers is None:
        entries, starts = lists.best(most or lists.longest)
        shape = (len(starts) - 1, policy.n_actions)
        probs = shares(lists, entries, starts, temperature)
        policy = replace(
            policy, probs=sparse.csr_matrix((probs, lists.items[entries], starts), shape)
        )
        shows = shows if top_k or temperature else "the best item"
    per = f"a list for each {' and '.join(map(repr, names))}" if names else "one list"
    explores = f", and a random item in {100 * rule.epsilon:g}% of slots" if rule.epsilon else ""
    if policy.keys.versions is not None:
        per += f", in versions from {len(np.unique(policy.keys.versions.times)):,} times"
    note = f"{policy.name} was read as {per}, {order}. It shows {shows}{explores}."
    policy = replace(policy, notes=(*policy.notes, note))
    return policy if history is None else SkippingPolicy.of(policy, history, most)
