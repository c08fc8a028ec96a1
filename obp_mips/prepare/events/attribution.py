"""`events`: each table becomes a column of rewards in the log, and each of its rows an outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...alerts import Alert
from ...database import session
from ...log.lost import NOTABLE, LostRewards
from ...log.times import MINUTE
from ...outcomes import MATCHED, Outcome
from ...read.header import is_id
from ...read.labels import is_text
from ...read.sources import Reader
from ...validation import MAX_MAGNITUDE, some
from ..items.catalogue import Items
from ..log.repeats import RESENT_WITHIN, Repeats, is_nearly_unique, is_of_a_delivery, no_times
from ..log.span import Gap
from ..log.table import LogTable, is_among, is_visit
from .columns import EventTable, is_of_kind
from .gaps import gaps_of
from .join import Join
from .kinds import show_kinds
from .losses import lost_events
from .matching import Matches
from .options import Events


@dataclass
class Attribution:
    """The log with a column for each reward, and the rounds whose reward is unknown.

    The reward is unknown for the rounds in the `gaps` of time, and for the `anonymous` rounds,
    which have no id. Those are given by their numbers, under the reason.
    """

    log: LogTable
    gaps: list[Gap] = field(default_factory=list)
    anonymous: dict[str, np.ndarray] = field(default_factory=dict)
    is_timed: bool = False
    rewards: tuple[str, ...] = ()
    lost: list[tuple[str, LostRewards]] = field(default_factory=list)  # Each with its reward.

    @classmethod
    def of(
        cls, events: Mapping[str, Events], log: LogTable, items: Items, reader: Reader
    ) -> Attribution:
        attribution = cls(log, rewards=tuple(events))
        sources = {k: EventTable.open(k, rule, log, reader) for k, rule in events.items()}
        for reward, source in sources.items():
            name = source.table.name
            is_shared = sum(other.table.name == name for other in sources.values()) > 1
            outcomes = attribution._add(source, events[reward], log, items)
            reader.ledger.rows[f"{name} (as {reward})" if is_shared else name] = outcomes
        return attribution

    def _add(
        self, source: EventTable, events: Events, log: LogTable, items: Items
    ) -> list[Outcome]:
        """Join one table of events to the log, and return what became of its rows."""
        source, skipped = _counted_events(source, events)
        table = source.table
        if not table.n_rows:
            table.ledger.notes.append(
                f"{table.name} has no such events, so every {source.reward!r} is 0."
            )
            self.log = self.log.with_column(source.reward, np.arange(0), np.arange(0))
            return [Outcome(MATCHED, 0), *skipped]

        value = table.numbers(source.value) if source.value else np.ones(table.n_rows)
        what = "a value that is missing or is not a finite number"
        table.refuse(~(np.abs(value) <= MAX_MAGNITUDE), [source.value or ""], what)
        has_item = np.zeros(table.n_rows, bool)
        if source.item:
            has_item = items.find(table, source.item) >= 0
        with session(log.table.n_rows) as database:
            join = Join.load(database, source, log)
            matches = Matches(join, has_item)
            _check(matches)
            is_matched = matches.is_matched
            rewards = pd.Series(value[is_matched]).groupby(matches.round[is_matched]).sum()
            if not source.value:
                rewards = rewards.clip(upper=1)
            losses = list(lost_events(matches, items, value))
            self._note_anonymous(join)
            if source.clock:
                gaps, thin_days = gaps_of(matches, rewards)
                self.gaps += gaps
                self.is_timed = True
                losses += thin_days
        for lost in losses:
            self.lost.append((source.reward, lost))
            if not lost.is_slight:  # The study bounds it for its own reward, and doubts no other.
                table.ledger.alerts.append(lost.alert._replace(doubt=""))
        has_orders = source.value and source.clock and join.event_unit < MINUTE
        time = join.events["time"].to_numpy() if has_orders else None
        show_kinds(source, matches.round, time, value)

        self.log = self.log.with_column(source.reward, rewards.index.to_numpy(), rewards.to_numpy())
        _remark_on_merged(matches, n_rewarded=len(rewards))
        outcomes = skipped + _unmatched_outcomes(matches)
        table.ledger.notes.append(_note(matches, outcomes))
        return [Outcome(MATCHED, int(is_matched.sum())), *outcomes]

    def _note_anonymous(self, join: Join) -> None:
        """Record the rounds with no id. No event can match them, so their reward is unknown."""
        source, log = join.source, join.log
        if not source.ids:
            return
        empty = " AND ".join(f"{join.columns[name]} IS NULL" for name in source.ids)
        rows = join.database.execute(f"SELECT row FROM rounds WHERE {empty}").fetchnumpy()["row"]
        why = f"have no id by which {source.table.name} could find them"
        self.anonymous[why] = np.asarray(rows)
        if len(rows) > NOTABLE * log.table.n_rows:
            text = (
                f"{len(rows):,} rounds were left out: their {some(source.ids)} is empty, so no "
                f"event can find them. The first is {log.table.place(rows.min())}. Every value is "
                "that of the other rounds."
            )
            log.table.ledger.alerts.append(Alert("left_out", text))


def _counted_events(source: EventTable, events: Events) -> tuple[EventTable, list[Outcome]]:
    """Return the table without duplicates and events of other kinds, and the outcomes of those."""
    is_wanted = is_of_kind(source.table, events)
    other_kinds = source.table.outcome("are of another kind", ~is_wanted, source.filters)
    source = replace(source, table=source.table.filter(is_wanted))
    is_repeat = _repeated_events(source)
    duplicates = source.table.outcome("are duplicates", is_repeat)
    source = replace(source, table=source.table.filter(~is_repeat))
    return source, [outcome for outcome in (other_kinds, duplicates) if outcome.rows]


def _repeated_events(source: EventTable) -> np.ndarray:
    """Return a mask of the events that were delivered twice.

    Such an event equals an earlier row, or has that row's ids, value and unique id.
    """
    table = source.table
    is_repeat = np.zeros(table.n_rows, bool)
    if not table.n_rows:
        return is_repeat
    others = source.other_columns()
    times = source.clock.checked if source.clock else no_times
    content = [*source.exact, *filter(None, [source.value])]
    # With neither a time nor an id of its own, an equal row may be a second purchase.
    if source.clock or any(map(is_id, others)) or not source.value:
        repeats = Repeats.of(table, [], [*content, *others], times)
        is_repeat[repeats.simultaneous] = True
    unique = [name for name in others if _may_name_a_row(source, name)]
    described = [name for name in others if name not in unique]
    # Another id, such as a line's, proves that two rows differ, unless each delivery gets one.
    proofs = [n for n in unique if is_id(n) and not (is_of_a_delivery(n) or is_visit(n))]
    for name in unique:
        if is_visit(name):
            continue
        repeats = Repeats.of(table, [name], [*content, *source.filters, *proofs], times)
        resent = repeats.resent(RESENT_WITHIN)
        is_repeat[resent] = True
        if source.value:
            repeats.warn_of_the_rest(table, name, is_repeat)
        if len(resent):
            table.use({name: "row id"})
    if not (unique and source.value and source.clock):
        return is_repeat
    alike = Repeats.of(table, [], [*content, *described], times).simultaneous
    n_alike = np.count_nonzero(~is_repeat[alike])
    if n_alike > NOTABLE * table.n_rows:
        table.ledger.remarks.append(
            f"{table.name}: {n_alike:,} rows equal another but for {some(unique)}, and all count. "
            "If they were sent twice, drop that column."
        )
    return is_repeat


def _may_name_a_row(source: EventTable, name: str) -> bool:
    cells = source.table.head(1).column(name)
    is_code = is_id(name) or (source.clock and (is_text(cells) or "int" in str(cells.type)))
    return bool(is_code) and is_nearly_unique(source.table, name)


def _check(matches: Matches) -> None:
    """Raise an error if no event matches a round, or if events fit several rounds equally."""
    source, log = matches.join.source, matches.join.log
    name = source.table.name
    ids = some(source.exact)
    if matches.is_waiting.all():
        raise ValueError(
            f"`events` must share some ids with the log, but no row of {name} has the {ids} of "
            f"any round. It starts with {source.table.cells(0, source.exact)}, and {log.name} "
            f"with {log.table.cells(0, source.exact)}. If only some of these link them, name "
            "those as `on`"
        )
    if not matches.is_matched.any():
        raise ValueError(
            f"`events` must follow their rounds, but in {name} {matches.is_early.sum():,} come "
            f"before theirs and the other {matches.is_late.sum():,} too late. Check the time "
            f"zones, `within`, and that {source.time!r} is their `time`"
        )
    exact = matches.exact_in_time
    is_vague = not (source.item or source.slot)
    is_ambiguous = exact["is_tied"] & (is_vague or source.clock is None)
    is_ambiguous |= exact["has_others"] & (is_vague and bool(log.position or log.roles.has_lists))
    if is_ambiguous.any():
        remedy = "a time (`time` in `Events` names its column), or an id of the round"
        remedy = "the item's id, under one name" if is_vague else remedy
        raise ValueError(
            f"An event must belong to one round, but {is_ambiguous.sum():,} in {name} fit several "
            f"with the same {ids}. Give both tables {remedy}"
        )
    if is_vague and exact["has_others"].any():
        text = (
            f"The events in {name} name no item, so each went to the latest round with its {ids}, "
            f"whatever that showed. If they have one, call its column {log.roles.action!r}."
        )
        source.table.ledger.alerts.append(Alert("events_without_item", text))


def _remark_on_merged(matches: Matches, n_rewarded: int) -> None:
    """Tell the user if rounded times sent many events to a round that had one already."""
    join, table = matches.join, matches.join.source.table
    if join.source.value or max(join.log_unit, join.event_unit) < MINUTE:
        return
    n_merged = matches.is_matched.sum() - n_rewarded
    if n_merged > NOTABLE * n_rewarded:
        table.ledger.remarks.append(
            f"{table.name}: {n_merged:,} events went to a round that had one already, and add "
            "nothing. With times that are not rounded, they might have gone to others."
        )


def _unmatched_outcomes(matches: Matches) -> list[Outcome]:
    """Count the events that found no round, each under the first reason that applies."""
    source, table = matches.join.source, matches.join.source.table
    time = [source.time] if source.time else []
    outcomes = [
        table.outcome("come after the window", matches.is_late, time),
        table.outcome("come before any round with their ids", matches.is_early, time),
    ]
    is_left = matches.is_waiting
    reasons = [(f"have no {name!r}", ~matches.join.has(name), list[str]()) for name in source.exact]
    if source.item:
        reasons.append(("name an item that the catalogue lacks", ~matches.has_item, [source.item]))
    for why, holds, columns in reasons:
        outcomes.append(table.outcome(why, is_left & holds, columns))
        is_left = is_left & ~holds
    outcomes.append(table.outcome("match no round's ids", is_left, source.exact))
    return [outcome for outcome in outcomes if outcome.rows]


def _note(matches: Matches, outcomes: list[Outcome]) -> str:
    """Return the ledger's note on how the reward was made, and what became of the events."""
    source = matches.join.source
    n_matched = np.count_nonzero(matches.is_matched)
    n_events = n_matched + sum(outcome.rows for outcome in outcomes)
    earned = f"the sum of {source.value!r} over" if source.value else "1 for any of"
    fates = "".join(f"; {outcome.rows:,} {outcome.outcome}" for outcome in outcomes)
    sentences = [
        f"A round's {source.reward!r} is {earned} its events in {source.table.name}, by "
        f"{some(source.exact)}. Of {n_events:,} events, {n_matched:,} went to a round{fates}."
    ]
    for name, count in matches.n_by_one_id.items():
        sentences.append(
            f"{count:,} found theirs by {name!r}, though another id was empty or differed."
        )
    if count := matches.n_early_by_their_clock:
        sentences.append(
            f"{count:,} bear their request's id, and count though their time is before it."
        )
    if count := np.count_nonzero(matches.exact_in_time["is_tied"]):
        sentences.append(f"{count:,} fit several rounds of one time, and went to the last.")
    if source.clock and not source.within:
        sentences.append("With no `within`, the last rounds may have more to come.")
    if is_among(source.reward, matches.join.log.table.header.names):
        sentences.append("The log's own column of that name was not used.")
    return " ".join(sentences)
