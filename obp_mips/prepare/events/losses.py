"""Events that should have found a round, and did not: how many, and why.

Orders that never came from the recommender find none either, and raise no alarm. They differ in
their timing: a lost event closely follows a round that it nearly matches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...alerts import Alert
from ...log.lost import NOTABLE, LostRewards
from ...log.times import HOUR
from ...read.labels import as_text
from ...validation import some
from ..items.catalogue import Items
from .join import Join
from .matching import Matches

Z = 4.0
PROBED_EVENTS, PROBED_ROUNDS = 5000, 2**19
_DISTANCES = """
SELECT least(floor((asked.time - rounds.time) / {step} + 0.25)::INT,
        CASE WHEN asked.time < rounds.time THEN -1 END) AS steps,
    count(DISTINCT asked.row) AS events, count(DISTINCT asked.row) FILTER (is_lost) AS lost,
    coalesce(min(asked.row) FILTER (is_lost), 0) AS example
FROM asked JOIN rounds USING ({key}) JOIN lost ON lost.row = asked.row
WHERE abs(asked.time - rounds.time) / {step} < 60 GROUP BY ALL
"""


class Loss(NamedTuple):
    """About `n_events` lost events, such as row `example`. `cause` completes "3 events ...".

    `suspects` has each `event` that may be one, and its likely `round`. The loss `misleads` if the
    events that did match may have gone to the wrong rounds.
    """

    n_events: int
    example: int
    cause: str
    suspects: pd.DataFrame | None = None
    misleads: bool = False


def lost_events(matches: Matches, items: Items, value: np.ndarray) -> Iterator[LostRewards]:
    """Yield the largest loss, if there is one. `value` has each event's value."""
    if matches.is_matched.all():
        return
    source, table = matches.join.source, matches.join.source.table
    n_matched = np.count_nonzero(matches.is_matched)
    losses = [*_by_item(matches, items), *_by_slot(matches), *_by_clock(matches), *_by_id(matches)]
    loss = max(losses, key=lambda loss: loss.n_events, default=Loss(0, 0, ""))
    suspects = None if loss.suspects is None or loss.suspects.empty else loss.suspects
    is_slight = loss.n_events < NOTABLE * n_matched
    if not loss.n_events or (is_slight and suspects is None):
        return

    columns = [*source.exact, source.time] if source.time else source.exact
    text = (
        f"In {table.name}, about {loss.n_events:,} events {loss.cause}. They were not counted, "
        f"beside {n_matched:,} that were, so {source.reward!r} is too low. An example is "
        f"{table.example(loss.example)}, with {table.cells(loss.example, columns)}."
    )
    share = loss.n_events / (loss.n_events + n_matched)
    percent = f"{share:.1%}" if is_slight else f"{share:.0%}"
    doubt = f"about {percent} of the rewards found no round"
    alert = Alert("events_unmatched", text, doubt, f"Mend those events in {table.name}.")
    if suspects is None:
        amount = loss.n_events * np.abs(value).mean()
        yield LostRewards(alert, unplaced=np.inf if loss.misleads else amount)
    else:
        amounts = pd.Series(value[suspects["event"]], suspects["round"].to_numpy())
        yield LostRewards.of(alert, amounts * (loss.n_events / len(amounts)), is_slight=is_slight)


def _following(matches: Matches, key: list[str], rows: np.ndarray, cause: str) -> Iterator[Loss]:
    """Yield a loss if more of these events closely follow a round with their `key` than precede it.

    The loss is that excess. Close means as close as most matched events are to their rounds.
    """
    join = matches.join
    if not rows.any() or join.source.clock is None:
        return
    nearest = join.nearest(key, rows)
    slack = (join.log_unit + join.event_unit - 2) / 2
    close = min(np.quantile(matches.delay[matches.is_matched].clip(0), 0.95) - slack, HOUR + slack)
    delay, lead = nearest["delay"] - slack, nearest["lead"] + slack  # Between the times' midpoints.
    distance = np.where(delay.abs() < lead, delay, -lead) * (delay.abs() != lead)
    is_after = (distance > 0) & (distance <= close)
    is_before = (distance < 0) & (distance >= -close)
    n_after, n_before = is_after.sum(), np.count_nonzero(is_before)
    if n_after - n_before > Z * np.sqrt(n_after + n_before):
        after = nearest[is_after]
        is_settled = join.source.item in key or not after["is_tied"].any()
        yield Loss(n_after - n_before, after["event"].min(), cause, after if is_settled else None)


def _by_item(matches: Matches, items: Items) -> Iterator[Loss]:
    """Yield the losses of events whose item the catalogue lacks."""
    join, source = matches.join, matches.join.source
    rows = matches.is_waiting & ~matches.has_item
    if source.item is None or not rows.any():
        return
    ids = as_text(source.table.filter(rows).column(source.item))
    cause = "name an item that the catalogue lacks, but that has one's id in it, as a variant does"
    for affix in (r"[^\pL\d][\pL\d]+$", r"^.*[^\pL\d]"):
        stems = pc.replace_substring_regex(ids, affix, "")
        is_variant = items.ids.find(stems) >= 0
        if is_variant.any():
            nearest = join.with_ids(source.item, rows, stems).nearest(source.exact, rows)
            example = np.flatnonzero(rows)[np.argmax(is_variant)]
            yield Loss(is_variant.sum(), example, cause, nearest[nearest["delay"] <= join.window])
    for name in source.ids:
        # Shipping, say, is in one basket with an event that found its round.
        basket = pd.MultiIndex.from_frame(join.events[[join.columns[name], "time"]])
        is_alone = ~basket.isin(basket[matches.is_matched])
        cause = f"closely follow a round with their {name!r}, but name no item of the catalogue"
        yield from _following(matches, [name], rows & is_alone, cause)


def _by_slot(matches: Matches) -> Iterator[Loss]:
    """Yield the loss of events that have a round's id, but a slot that the log never has."""
    join, source = matches.join, matches.join.source
    if source.slot and source.ids and not source.item:
        is_unknown = matches.is_waiting & ~join.is_logged(source.slot, matches.is_waiting)
        rows = join.is_logged(source.ids[0], is_unknown)
        cause = (
            "name no slot of the log. If one table counts from 0 and the other from 1, the other "
            "events went to the wrong items"
        )
        yield Loss(rows.sum(), int(np.argmax(rows)), cause, misleads=True)


def _by_id(matches: Matches) -> Iterator[Loss]:
    """Yield the losses of events that match a round by the item and one id, or the item alone."""
    join, source = matches.join, matches.join.source
    if source.item is None:
        return
    rows = matches.is_waiting & matches.has_item
    if len(source.exact) > 2:
        for name in source.ids:
            others = some([other for other in source.exact if other not in (name, source.item)])
            cause = f"closely follow a round with their {name!r} and item, but differ in {others}"
            yield from _following(matches, [name, source.item], rows, cause)
    one_in = 1 + join.log.table.n_rows // PROBED_ROUNDS
    is_probed = join.events[join.columns[source.item]].to_numpy() % np.uint64(one_in) == 0
    cause = f"closely follow a round with their item, but have an empty or other {some(source.ids)}"
    for loss in _following(matches, [source.item], rows & is_probed, cause):
        yield loss._replace(n_events=loss.n_events * one_in)


def _by_clock(matches: Matches) -> Iterator[Loss]:
    """Yield the losses to a wrong clock or zone, which puts many events at one distance in time.

    An order from elsewhere may well come just before a round, but then it does so whatever its
    item. So the events are counted again with their items shuffled.
    """
    join = matches.join
    is_lost = matches.is_late | matches.is_early
    if not is_lost.any():
        return
    step = max(HOUR // 4, join.log_unit, join.event_unit)
    one_in = 1 + len(is_lost) // PROBED_EVENTS
    is_probed = np.arange(len(is_lost)) % one_in == 0
    is_unmatched = ~matches.is_matched
    join.database.register("lost", join.events[["row"]].assign(is_lost=is_unmatched)[is_probed])

    def by_distance(join: Join) -> pd.DataFrame:
        query = _DISTANCES.format(step=step, key=join.ask(join.source.exact, is_probed))
        return join.frame(query).set_index("steps").reindex(range(-61, 62), fill_value=0)

    counts = by_distance(join)
    by_chance = 0
    if join.source.item is not None:
        key = join.columns[join.source.item]
        item = join.events[key].to_numpy().copy()
        item[is_unmatched] = np.random.default_rng(0).permutation(item[is_unmatched])
        by_chance = by_distance(replace(join, events=join.events.assign(**{key: item})))["lost"]
    # Another round with the same ids has about the same weight.
    near = matches.exact[is_lost[matches.exact["event"]]]
    near = near.assign(round=np.where(near["delay"] < near["lead"], near["round"], near["next"]))
    for steps, (_, n_lost, example) in _peaks(counts, by_chance).iterrows():
        hours = steps * step / HOUR
        how_much = f"about {abs(hours):g} h" if abs(hours) >= 0.5 else "a little"
        direction = "late" if hours > 0 else "early"
        cause = f"come {how_much} too {direction}: a clock or a time zone is wrong"
        yield Loss(int(n_lost) * one_in, int(example), cause, near[near["round"] >= 0])


def _peaks(counts: pd.DataFrame, by_chance: pd.Series | int) -> pd.DataFrame:
    """Return the rows of `counts`, by distance, at which the lost events form a peak.

    Events that are really late form none, since they only ever grow rarer with the distance.
    """
    events, lost = counts["events"], counts["lost"]
    # Events just before a round lie beside the many that just follow one.
    beside = events.shift(1).where(events.index < 0, np.maximum(events.shift(1), events.shift(-1)))
    is_peak = (events > 3 * beside + Z * np.sqrt(events)) & (lost > events / 4)
    is_peak &= lost > 2 * by_chance + Z * np.sqrt(lost)
    # In a busy log, chance puts many events at every distance, and the peak stands on those.
    usual = np.maximum(np.maximum(lost.shift(1), lost.shift(-1)), by_chance)
    stands_out = events - beside > Z * np.sqrt(events + beside)
    stands_out &= lost - usual > Z * np.sqrt(lost + usual)
    return counts.assign(lost=lost.where(is_peak, lost - usual))[is_peak | stands_out]
