"""From a policy's scores and its rule to what it shows, and a note of how that was read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from ..policies.lists import shares
from ..policies.offer import ItemSets
from ..policies.recommenders import Factors, Ranked
from ..policies.showing import Rule
from ..policies.stock import Stock
from .history import History
from .log_view import LogView
from .policy import TablePolicy
from .served import ServedPolicy
from .tiers import Tier

#: A policy's scores, and what the user said of them.
Stated = tuple[TablePolicy, Ranked | Factors]


@dataclass(frozen=True)
class Supply:
    """What limits a policy's choice."""

    pools: ItemSets | None = None
    stock: Stock | None = None
    history: History | None = None

    @property
    def is_whole(self) -> bool:
        return self.pools is None and self.stock is None and self.history is None


def served(stated: Sequence[Stated], supply: Supply, log: LogView) -> TablePolicy:
    """The first is the policy itself, and the others its fallbacks. The last may be uniform."""
    (policy, rule), notes = stated[0], [note for scores, _ in stated for note in scores.notes]
    tiers = tuple(_tier(scores, own, rule) for scores, own in stated if scores.favoured)
    _check(policy, rule, len(stated) > 1, log)
    by_slot = any(tier.rule.is_best_first for tier in tiers) or _ties_slots(rule)
    if tiers and by_slot and log.position is not None and policy.position is None:
        policy = replace(policy, first_slot=log.slots[0], n_slots=log.slots[1])
    if rule.distinct and (rule.top_k or policy.n_slots) < policy.n_slots:
        raise ValueError(
            f"With `distinct`, `top_k` must be at least the log's {policy.n_slots} slots, but it "
            f"is {rule.top_k}"
        )
    notes += _notes(policy, rule, supply, [scores.name for scores, _ in stated[1:]], log)
    policy = replace(policy, notes=tuple(notes), temperature=rule.temperature)
    if supply.is_whole and len(stated) == 1 and not (tiers and _ties_slots(rule)):
        return _fixed(policy, rule) if policy.lists else policy
    if len(stated) > 1:
        policy = replace(policy, towers=policy.towers and policy.towers.with_stranger())
    return ServedPolicy(
        **{each.name: getattr(policy, each.name) for each in fields(policy)},
        **vars(supply),
        tiers=tuple(
            replace(tier, n_slots=policy.n_slots, n_pools=len(supply.pools or ())) for tier in tiers
        ),
        fills_at_random=len(tiers) < len(stated),
        explore_slots=None
        if rule.explore_slots is None or not tiers
        else tuple(rule.explore_slots),
        distinct=rule.distinct,
    )


def uniform_over(supply: Supply, n_items: int) -> TablePolicy:
    if supply.is_whole:
        return TablePolicy.uniform(n_items)
    return ServedPolicy("uniform", n_items, None, epsilon=1, fills_at_random=True, **vars(supply))


def _ties_slots(rule: Ranked | Factors) -> bool:
    return rule.distinct or rule.explore_slots is not None


def _tier(scores: TablePolicy, own: Ranked | Factors, first: Ranked | Factors) -> Tier:
    """A fallback takes from its policy the parts of the rule that it does not state."""
    top_k, temperature = own.top_k, own.temperature
    if scores.lists is None:  # A table of probabilities has their logarithms as its scores.
        temperature = 1.0
    elif top_k is None and temperature is None:
        has_scores = scores.towers is not None or scores.lists.scores is not None
        top_k, temperature = first.top_k, first.temperature if has_scores else None
    return Tier(scores, Rule(top_k, temperature, first.distinct), own.epsilon or first.epsilon)


def _check(policy: TablePolicy, rule: Ranked | Factors, has_fallback: bool, log: LogView) -> None:
    if policy.position is not None and (rule.distinct or has_fallback):
        raise ValueError(
            f"`distinct` and `fallback` need one list for all slots, but {policy.name} has one for "
            f"each {policy.position!r}"
        )
    if log.position is None and (rule.explore_slots or (rule.distinct and log.roles.request)):
        name = "explore_slots" if rule.explore_slots else "distinct"
        raise ValueError(f"`{name}` needs the log's column of slots, but `position` is None")
    for slot in rule.explore_slots or ():
        if not log.slots[0] <= slot < sum(log.slots):
            raise ValueError(
                f"`explore_slots` must hold values of {log.position!r}, from {log.slots[0]} to "
                f"{sum(log.slots) - 1}, but it has {slot}"
            )


def _fixed(policy: TablePolicy, rule: Ranked | Factors) -> TablePolicy:
    """With the probabilities of each key, which hold in all of its rounds."""
    lists, n_slots = policy.lists, policy.n_slots
    assert lists is not None
    most = rule.top_k or (1 if rule.temperature is None else None)
    if policy.first_slot is not None:
        entries, starts = lists.best(n_slots)
        row = (
            np.repeat(np.arange(len(starts) - 1) * n_slots, np.diff(starts)) + lists.ranks[entries]
        )
        shape = ((len(starts) - 1) * n_slots, policy.n_actions)
        probs = sparse.csr_matrix((np.ones(len(row)), (row, lists.items[entries])), shape)
        return replace(policy, probs=probs)
    if most is None and policy.towers is not None:
        return policy
    entries, starts = lists.best(most or lists.longest)
    own = (shares(lists, entries, starts, rule.temperature), lists.items[entries], starts)
    return replace(policy, probs=sparse.csr_matrix(own, (len(starts) - 1, policy.n_actions)))


def _notes(
    policy: TablePolicy, rule: Ranked | Factors, supply: Supply, fallbacks: list[str], log: LogView
) -> list[str]:
    name, notes = policy.name, []
    if policy.lists is not None:
        keys, versions = policy.keys.names, policy.keys.versions
        per = f"a list for each {' and '.join(map(repr, keys))}" if keys else "one list"
        if versions and (count := len(np.unique(versions.times))) > 1:
            per += f", in versions from {count:,} times"
        notes.append(
            f"{name} was read as {per}, {policy.order}. It shows {_shows(policy, rule, log)}."
        )
    if supply.history:
        notes.append(f"{name} passes over {supply.history.note}")
    if fallbacks:
        notes.append(
            f"Where {name} has no list, or too short a one, it takes from "
            f"{', then '.join(fallbacks)}."
        )
    return notes + [f"{name} may choose outside the pool."] * bool(rule.beyond_pool)


def _shows(policy: TablePolicy, rule: Ranked | Factors, log: LogView) -> str:
    shows = f"one of the {rule.top_k} best items" if rule.top_k else "one of the items"
    if rule.temperature is not None:
        shows += f" by a softmax at temperature {rule.temperature:g}"
    elif rule.top_k:
        shows += " at random"
    elif policy.first_slot is not None:
        shows = (
            f"the best item where {log.position!r} is {policy.first_slot}, and so on down the list"
        )
    else:
        shows = "the best item"
    if rule.epsilon:
        shows += f", and a random item in {100 * rule.epsilon:g}% of slots"
    if rule.epsilon and rule.explore_slots is not None:
        shows += f" whose {log.position!r} is {' or '.join(map(str, rule.explore_slots)) or 'none'}"
    return shows + ", with no item twice in a request" * bool(rule.distinct)
