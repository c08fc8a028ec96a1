"""From a policy's scores and its rule to what it shows, and how a round finds its row of that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...policies.keyed import Filters, Fixed, KeyedPolicy, SoftmaxOfFactors
from ...policies.lists import Lists
from ...policies.recommenders import Factors, Ranked
from ...policies.served import Ranker, Served
from ...policies.showing import Rule
from ...read.numbers import as_numbers
from ...read.table import Table
from ..items.catalogue import Items
from ..log.keys import Keys
from ..log.table import LogTable, is_among
from .history import History
from .scores import Scores

#: A policy's scores, and what the user said of them.
Stated = tuple[Scores, Ranked | Factors]


@dataclass(frozen=True)
class PolicyTable:
    """A `policy`, with what joins it to the log.

    Attributes
    ----------
    fallbacks
        The keys of each ranker but the first. It is None if the policy has no fallback.
    position
        The key column that is the log's position, if one is.
    stated
        The scores and rules that it was made from: its own, and then its fallbacks'.
    """

    policy: KeyedPolicy
    keys: Keys
    fallbacks: tuple[Keys, ...] | None = None
    history: History | None = None
    position: str | None = None
    trained_until: int | None = None
    stated: Sequence[Stated] = ()

    @property
    def name(self) -> str:
        return self.policy.name

    @property
    def columns(self) -> list[str]:
        """The columns of the log that the policy depends on."""
        names = [name for keys in (self.keys, *(self.fallbacks or ())) for name in keys.names]
        if self.history is not None:
            names += [*self.history.keys.names, *filter(None, [self.history.request])]
        return list(dict.fromkeys(names))

    @property
    def needs_time(self) -> bool:
        is_dated = any(keys.versions is not None for keys in (self.keys, *(self.fallbacks or ())))
        return is_dated or bool(self.history and self.history.needs_time)

    def checked(self, rounds: Table, key: np.ndarray, remedy: str = "") -> np.ndarray:
        """Return the policy's first row for each round's `key`.

        A missing key is an error, unless there is a fallback. It then comes after the last key.
        """
        if self.fallbacks is not None:
            key = np.where(key < 0, len(self.keys), key)
        lacking = "vector" if self.policy.towers else "list" if self.policy.lists else "policy"
        what = f"no {lacking} in {self.name} ({remedy or '`fallback` can serve them'})"
        rounds.refuse(key < 0, self.keys.names, what)
        return key if self.policy.n_slots == 1 else key.astype(np.int64) * self.policy.n_slots


def uniform_over(filters: Filters) -> KeyedPolicy:
    common: dict[str, Any] = {"name": "uniform", "n_actions": filters.n_actions, "filters": filters}
    if filters.names:
        return Served(**common, epsilon=1, fills_at_random=True)
    return Fixed(**common, epsilon=1, probs=sparse.csr_matrix((1, filters.n_actions)))


def served(
    stated: Sequence[Stated], filters: Filters, history: History | None, items: Items, log: LogTable
) -> PolicyTable:
    """Build a policy from scores and rules, in the simplest form that can hold it.

    The first of the `stated` is the policy's own, and any others are its fallbacks'. The last may
    be uniform.
    """
    scores, rule = stated[0]
    has_fallback = len(stated) > 1
    position = next((name for name in scores.keys.names if is_among(name, [log.position])), None)
    _check(scores.name, position, rule, has_fallback, log)
    ties_slots = rule.distinct or rule.explore_slots is not None
    is_fixed = not (filters.names or has_fallback or ties_slots)
    rankers = [_ranker(s, r, rule) for s, r in stated if s.lists or not (s.is_uniform or is_fixed)]
    is_by_slot = bool(rankers) and (ties_slots or any(r.rule.is_best_first for r in rankers))
    slots = log.slots if is_by_slot and log.position and not position else None
    if rule.distinct and slots and (rule.top_k or len(slots)) < len(slots):
        raise ValueError(
            f"With `distinct`, `top_k` must be at least the log's {len(slots)} slots, but it is "
            f"{rule.top_k}"
        )
    if scores.is_uniform:
        return PolicyTable(uniform_over(filters), scores.keys, history=history, stated=stated)

    common = _common_fields(scores, filters, items, has_fallback)
    common["epsilon"] = rule.epsilon
    if slots:
        common |= {"first_slot": slots.start, "n_slots": len(slots)}
    elif position and (rule.explore_slots or log.roles.has_whole_lists):
        common["slots"] = _slots_by_key(scores, position)

    is_softmax = scores.towers is not None and rule.temperature is not None and rule.top_k is None
    needs_lists = slots or has_fallback or rule.explore_slots is not None or filters.pools
    policy: KeyedPolicy
    if is_softmax and not needs_lists:
        policy = SoftmaxOfFactors(**common, temperature=rule.temperature or 1)
    elif is_fixed and scores.probs is not None:
        policy = Fixed(**common, probs=scores.probs)
    elif is_fixed:
        n_slots = len(slots) if slots else 1
        policy = Fixed(**common, probs=rankers[0].probabilities(n_slots, filters))
    else:
        explore_slots = None if rule.explore_slots is None else tuple(rule.explore_slots)
        policy = Served(
            **common,
            rankers=tuple(rankers),
            fills_at_random=stated[-1][0].is_uniform,
            explore_slots=explore_slots,
            distinct=rule.distinct,
        )
    fallbacks = tuple(s.keys for s, _ in stated[1:] if not s.is_uniform) if has_fallback else None
    return PolicyTable(
        policy=policy,
        keys=scores.keys,
        fallbacks=fallbacks,
        history=history,
        position=position,
        trained_until=scores.training.until if scores.training else None,
        stated=stated,
    )


def _common_fields(
    scores: Scores, filters: Filters, items: Items, has_fallback: bool
) -> dict[str, Any]:
    """Return the fields that every form of `KeyedPolicy` takes from the scores."""
    towers = scores.towers
    if towers and has_fallback:
        towers = towers.with_stranger()
    return {
        "name": scores.name,
        "n_actions": len(items),
        "filters": filters,
        "lists": scores.lists,
        "towers": towers,
        "trained_on": scores.training.rounds(items) if scores.training else None,
    }


def _slots_by_key(scores: Scores, position: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each key's slot and the number of its list, for a policy keyed by `position`."""
    if scores.towers is not None:
        raise ValueError(
            f"With `request`, the factors in {scores.name} must not depend on the slot"
        )
    values, owner = scores.keys.apart(position)
    return as_numbers(values, "."), owner


def _ranker(scores: Scores, stated: Ranked | Factors, first: Ranked | Factors) -> Ranker:
    """Return the ranker of a policy or a fallback. What is not `stated` is taken from `first`."""
    top_k, temperature = stated.top_k, stated.temperature
    lists = scores.lists
    if lists is None:  # A table of probabilities has their logarithms as its scores.
        lists = Lists.of_probabilities(scores.probs)
        temperature = 1.0
    elif top_k is None and temperature is None:
        has_scores = scores.towers is not None or lists.scores is not None
        top_k = first.top_k
        temperature = first.temperature if has_scores else None
    rule = Rule(top_k, temperature, first.distinct)
    return Ranker(lists, scores.towers, rule, stated.epsilon or first.epsilon)


def _check(
    name: str, position: str | None, rule: Ranked | Factors, has_fallback: bool, log: LogTable
) -> None:
    if position is not None and (rule.distinct or has_fallback):
        raise ValueError(
            f"`distinct` and `fallback` need one list for all slots, but {name} has one for each "
            f"{position!r}"
        )
    if log.position is None and (rule.explore_slots or (rule.distinct and log.roles.request)):
        option = "explore_slots" if rule.explore_slots else "distinct"
        raise ValueError(f"`{option}` needs the log's column of slots, but `position` is None")
    for slot in rule.explore_slots or ():
        if slot not in log.slots:
            raise ValueError(
                f"`explore_slots` must hold values of {log.position!r}, from {log.slots[0]} to "
                f"{log.slots[-1]}, but it has {slot}"
            )


def note_policy(table: PolicyTable, log: LogTable) -> None:
    """Say in the ledger's notes how the policy was read, and what it shows."""
    notes = log.table.ledger.notes
    scores, rule = table.stated[0]
    name, keys = scores.name, scores.keys
    if scores.lists is not None:
        per = f"a list for each {' and '.join(map(repr, keys.names))}" if keys.names else "one list"
        n_times = len(np.unique(keys.versions.times)) if keys.versions else 1
        if n_times > 1:
            per += f", in versions from {n_times:,} times"
        shows = _shows(rule, None if table.policy.first_slot is None else log.slots, log)
        notes.append(f"{name} was read as {per}, {scores.order}. It shows {shows}.")
    if table.history is not None:
        notes.append(f"{name} passes over {table.history.note}")
    if fallbacks := ", then ".join(other.name for other, _ in table.stated[1:]):
        notes.append(f"Where {name} has no list, or too short a one, it takes from {fallbacks}.")
    if rule.beyond_pool:
        notes.append(f"{name} may choose outside the pool.")


def _shows(rule: Ranked | Factors, slots: range | None, log: LogTable) -> str:
    shows = f"one of the {rule.top_k} best items" if rule.top_k else "one of the items"
    if rule.temperature is not None:
        shows += f" by a softmax at temperature {rule.temperature:g}"
    elif rule.top_k:
        shows += " at random"
    elif slots:
        shows = f"the best item where {log.position!r} is {slots[0]}, and so on down the list"
    else:
        shows = "the best item"
    if rule.epsilon:
        shows += f", and a random item in {100 * rule.epsilon:g}% of slots"
    if rule.epsilon and rule.explore_slots is not None:
        shows += f" whose {log.position!r} is {' or '.join(map(str, rule.explore_slots)) or 'none'}"
    return f"{shows}, with no item twice in a request" if rule.distinct else shows
