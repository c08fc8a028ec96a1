"""Ranked lists and factor tables, read and served as policies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..numerics.categories import rows_by_key
from ..policies.ranking import Lists, Towers
from ..policies.recommenders import Factors, Ranked
from .faults import Faults, refuse
from .items import Items
from .keys import Keys, split_header
from .log_view import LogView
from .numbers import as_numbers
from .policy import MAX_POLICY_ROWS, TablePolicy, ignored_note, key_hint
from .read.header import normal
from .read.limits import check_held
from .read.part import Chunk
from .read.table import Table
from .vectors import read_vector
from .whole import WholeTable, check_size

RANK, SCORE = "rank", "score"
FACTOR_DEPTH = 200  # How many of a user's best items get a rank.
MAX_RANKED_PAIRS = 40_000_000  # With more users than this allows, each gets fewer.


def read_ranked(source: Table, rule: Ranked, items: Items, log: LogView) -> TablePolicy:
    """The table is read twice, in chunks, so that only its decoded form is ever held."""
    name, action = source.name, source.id
    values = [column for column in (RANK, SCORE) if column in source.header]
    if rule.temperature is not None and SCORE not in values:
        raise ValueError(f"`temperature` needs a column {SCORE!r}, but {name} has only {RANK!r}")
    names, ignored = split_header(source, [action, *values], log.is_key)

    def chunks(*columns: str) -> Iterator[Chunk]:
        return source.chunks(columns)

    source.require([action, *values, *names])
    n_rows = sum(part.count(action) for part in source.parts)
    check_size(name, n_rows, MAX_POLICY_ROWS)
    check_held(name, 12 * n_rows)
    keys, faults, notes = Keys.of_chunks(source, names), Faults(), set[str]()
    key, item = np.empty(n_rows, np.int32), np.empty(n_rows, np.int32)
    # Scores set the order only if there are no ranks, and then need all their digits.
    numbers = {column: np.empty(n_rows, "f8" if values == [SCORE] else "f4") for column in values}
    counts, stop = np.zeros(len(keys) + 1, np.int64), 0
    for chunk in chunks(action, *values, *names):
        rows = slice(stop, stop := stop + len(chunk))
        key[rows], item[rows] = (
            keys.find(chunk.columns, len(chunk)),
            items.ids.find(chunk.columns[action]),
        )
        faults.check_ids(chunk, [action, *names])
        faults.note(chunk, key[rows] < 0, names, "no key")
        faults.note(chunk, item[rows] < 0, [action], items.lacking)
        for column in values:
            found = as_numbers(chunk.columns[column], chunk.decimal)
            valid, what = np.abs(found) < 1e30, "a score that is missing or is not a finite number"
            if column == RANK:
                valid &= (found >= 0) & (found == np.rint(found))
                what = "a rank that is missing or is not a whole number from 0"
            faults.note(chunk, ~valid, [column], what)
            numbers[column][rows] = np.where(valid, -found if column == RANK else found, 0)
        counts += np.bincount(key[rows] + 1, minlength=len(counts))
        notes.update(chunk.notes)
    faults.raise_any()

    starts, hint = counts.cumsum(), key_hint(ignored)
    if (short := counts[1:] < (rule.top_k or 1)).any():
        length = counts[1:][key[np.argmax(short[key])]]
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
    return _served(policy, rule, log, f"ranked by {values[0]!r}")


def read_factors(
    users: Table, of_items: Table, rule: Factors, items: Items, log: LogView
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
    if not names and user_table.n_rows > 1:
        raise ValueError(
            f"{name} must share a key column, such as a user id, with the log, but it has only "
            + ", ".join(map(repr, users.header.names[:8]))
        )
    keys, item = Keys.of_rows(user_table, names), _items_of(item_table, items, column)
    if (rule.top_k or 1) > len(item):
        raise ValueError(
            f"`top_k` must be at most the {len(item)} items of {item_table.name}, "
            f"but it is {rule.top_k}"
        )
    dtype = np.result_type(user_vectors, item_vectors)
    vectors = np.zeros((len(items), item_vectors.shape[1]), dtype)
    known = np.zeros(len(items), bool)
    vectors[item], known[item] = item_vectors, True
    towers = Towers(user_vectors.astype(dtype, copy=False), vectors, known)
    used = log.uses(keys)
    depth = min(FACTOR_DEPTH, max(10, MAX_RANKED_PAIRS // used.sum()))
    depth = max(depth, rule.top_k or (log.slots[1] if _fills_slots(rule, names, log) else 0))
    notes = sorted(user_table.notes | item_table.notes)
    if n_unknown := len(items) - len(item):
        notes.append(
            f"{n_unknown:,} items have no vector in {item_table.name}, and are not ranked."
        )
    lists = towers.lists(depth, used)
    policy = TablePolicy(name, len(items), None, keys, rule.epsilon, tuple(notes), lists, towers)
    return _served(policy, rule, log, f"ranked by the dot product of {vectors.shape[1]} factors")


def _items_of(table: WholeTable, items: Items, column: str) -> np.ndarray:
    Keys.of_rows(table, [column])
    item = items.ids.find(table.column(column))
    table.refuse(item < 0, [column], items.lacking)
    return item


def _fills_slots(rule: Ranked | Factors, names: Sequence[str], log: LogView) -> bool:
    """Whether the r-th best item goes in the r-th slot. It does not if each slot has a list."""
    has_slots = log.position is not None and normal(log.position) not in map(normal, names)
    return has_slots and rule.top_k is None and rule.temperature is None


def _served(policy: TablePolicy, rule: Ranked | Factors, log: LogView, order: str) -> TablePolicy:
    """The policy with the probabilities that its rule gives, and a note of how it was read."""
    lists, names, top_k, temperature = policy.lists, policy.keys.names, rule.top_k, rule.temperature
    assert lists is not None
    shows = f"one of the {top_k} best items" if top_k else "one of the items"
    shows += (
        " at random" if temperature is None else f" by a softmax at temperature {temperature:g}"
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
    elif policy.towers is not None and temperature is not None and top_k is None:
        policy = replace(policy, temperature=temperature)
    else:
        entries, starts = lists.best(top_k or (1 if temperature is None else lists.longest))
        shape = (len(starts) - 1, policy.n_actions)
        probs = _shares(lists, entries, np.diff(starts), temperature)
        policy = replace(
            policy, probs=sparse.csr_matrix((probs, lists.items[entries], starts), shape)
        )
        shows = shows if top_k or temperature else "the best item"
    per = f"a list for each {' and '.join(map(repr, names))}" if names else "one list"
    explores = f", and a random item in {100 * rule.epsilon:g}% of slots" if rule.epsilon else ""
    note = f"{policy.name} was read as {per}, {order}. It shows {shows}{explores}."
    return replace(policy, notes=(*policy.notes, note))


def _shares(
    lists: Lists, entries: np.ndarray, sizes: np.ndarray, temperature: float | None
) -> np.ndarray:
    sizes = sizes[sizes > 0]
    if temperature is None:
        return np.repeat(1 / sizes, sizes)
    assert lists.scores is not None
    logits, firsts = lists.scores[entries].astype(np.float64), sizes.cumsum() - sizes
    logits -= np.repeat(np.maximum.reduceat(logits, firsts), sizes)
    with np.errstate(over="ignore"):
        shares = np.exp(logits / temperature, out=logits)
    shares /= np.repeat(np.add.reduceat(shares, firsts), sizes)
    return shares
