"""The times for which an event table cannot say what the rounds earned."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...alerts import Alert
from ...log.lost import NOTABLE, LostRewards
from ...log.times import DAY, END_OF_TIME, HOUR, MINUTE, NO_TIME, SECOND, format_time
from ...numerics.categories import changes
from ..log.span import Gap
from .join import Join
from .losses import Z
from .matching import Matches

#: A table has stopped, or not begun, if rounds that would usually bring this many events have none.
MAX_MISSED = 20
_MINUTES = f"SELECT time - time % {MINUTE} AS time, count(*) AS rounds FROM rounds GROUP BY ALL"


def gaps_of(matches: Matches, rewards: pd.Series) -> tuple[list[Gap], list[LostRewards]]:
    """Return the gaps in an event table, and the rewards lost on days that have too few events.

    For each minute, its `rounds` are compared with those of them that `earned` an event. `rewards`
    are indexed by the number of the round.
    """
    join, is_matched = matches.join, matches.is_matched
    minutes = join.frame(_MINUTES).set_index("time").sort_index()
    shown_at = (join.events["time"] - matches.delay)[is_matched]
    shown_at = shown_at.groupby(matches.round[is_matched]).first()
    earned = (shown_at - shown_at % MINUTE).value_counts()
    minutes["earned"] = earned.reindex(minutes.index, fill_value=0)

    max_rounds = MAX_MISSED * minutes["rounds"].sum() / is_matched.sum()
    gaps = _without_events(join, minutes["rounds"], max_rounds)
    minutes = _in_busy_hours(_outside(minutes, gaps), join)
    gaps += _without_rewards(minutes, join.source.table.name)
    return gaps, list(_thin_days(_outside(minutes, gaps), join, rewards, shown_at // DAY))


def _outside(minutes: pd.DataFrame, gaps: list[Gap]) -> pd.DataFrame:
    for start, end, _ in gaps:
        minutes = minutes[(minutes.index + MINUTE <= start) | (minutes.index >= end)]
    return minutes


def _without_events(join: Join, rounds: pd.Series, max_rounds: float) -> list[Gap]:
    """Return the gaps before the first event, on days with none, and after the last event.

    Each must hold over `max_rounds` rounds. If no more follow the last event, the events are taken
    to be complete up to the last time in either table.
    """
    name, within = join.source.table.name, join.source.within
    slack = join.event_unit - 1
    time = join.events["time"].to_numpy() - slack
    (log_end,) = join.first_row("SELECT max(time) FROM rounds")
    is_sound = time < log_end + 365 * DAY  # A later event has a wrong clock.
    first, last = int(time.min()), int(time.max(initial=time.min(), where=is_sound))
    begin, end = first - (within or DAY), last + slack
    n_before, n_after = join.first_row(
        f"SELECT count(*) FILTER (time < {begin}), count(*) FILTER (time > {end}) FROM rounds"
    )
    gaps = []
    if n_before > max_rounds:
        gaps.append(Gap(NO_TIME, begin, f"are before {name} begins ({format_time(begin)})"))

    days = rounds.groupby(rounds.index // DAY).sum().loc[first // DAY : last // DAY]
    event_days = np.unique(np.append(time, time + slack) // DAY)
    for day in days.index[days > max_rounds].difference(event_days):
        why = f"need days on which {name} has no events"
        gaps.append(Gap(day * DAY - within, (day + 1) * DAY, why))

    if n_after <= max_rounds:
        end = max(end, log_end)
    why = "are after the last event"
    if within:
        why = f"had their window for {join.source.reward!r} still open"
    why += f" at the end of {name} ({format_time(end - end % SECOND)})"
    return [*gaps, Gap(end - within + 1, END_OF_TIME, why)]


def _in_busy_hours(minutes: pd.DataFrame, join: Join) -> pd.DataFrame:
    """Drop the hours of the day that never earn, as when a shop is closed. They are no gaps."""
    table = join.source.table
    hour = minutes.index // HOUR % 24
    hours = minutes.groupby(hour).sum()
    n_days = pd.Series(minutes.index // DAY).groupby(hour).nunique()
    idle = hours[(hours["earned"] == 0) & (n_days > 1)]
    n_usual = idle["rounds"].sum() * hours["earned"].sum() / max(1, hours["rounds"].sum())
    if n_usual < MAX_MISSED + 3 * len(idle):
        return minutes
    table.ledger.remarks.append(
        f"{table.name}: no round from the hours {', '.join(map(str, idle.index))} UTC has an "
        "event, on any day. Those rounds count, with a reward of 0."
    )
    return minutes[~hour.isin(idle.index)]


def _without_rewards(minutes: pd.DataFrame, name: str) -> list[Gap]:
    """Return the runs of minutes that earned nothing, and are too long for that to be chance.

    The limit grows with the number of runs, since the longest of many is longer.
    """
    is_silent = minutes["earned"].to_numpy() == 0
    if is_silent.all():
        return []
    runs = minutes.reset_index()[is_silent].groupby(changes(is_silent).cumsum()[is_silent])
    runs = runs.agg(start=("time", "min"), last=("time", "max"), rounds=("rounds", "sum"))
    n_missed = runs["rounds"] * minutes["earned"].sum() / minutes["rounds"].sum()
    long = runs[n_missed > MAX_MISSED + 2 * np.log1p(len(runs))].itertuples(index=False)
    return [Gap(start, last + MINUTE, f"are in a gap in {name}") for start, last, _ in long]


def _thin_days(
    minutes: pd.DataFrame, join: Join, rewards: pd.Series, day_of: pd.Series
) -> Iterator[LostRewards]:
    """Yield the loss of days that earned under half the usual, as after a partial export.

    The events that such a day does have stand for those that it lost.
    """
    table = join.source.table
    days = minutes.groupby(minutes.index // DAY).sum()
    usual = days["rounds"] * (days["earned"] / days["rounds"]).median()
    is_thin = days["earned"] + Z * np.sqrt(usual) < usual / 2
    n_earned, n_usual = days["earned"][is_thin].sum(), usual[is_thin].sum()
    if n_usual - n_earned > NOTABLE * days["earned"].sum():
        dates = ", ".join(format_time(day * DAY) for day in days.index[is_thin][:5])
        text = (
            f"Of the rounds of {dates}, {n_earned:,} have an event in {table.name}, where about "
            f"{n_usual:,.0f} are usual. If that is a gap in the export, mend it or leave those "
            "days out."
        )
        doubt = "some days lack most of their rewards"
        remedy = f"Export {table.name} again."
        lost = rewards[day_of.isin(days.index[is_thin])] * (n_usual / max(n_earned, 1) - 1)
        yield LostRewards.of(Alert("events_unmatched", text, doubt, remedy), lost)
