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
    """Sets the rounds of each minute beside those of them that `earned` an event.

    `rewards` are by the number of the round.
    """
    join, is_matched = matches.join, matches.is_matched
    minutes = join.frame(_MINUTES).set_index("time").sort_index()
    shown_at = (join.events["time"] - matches.delay)[is_matched]
    shown_at = shown_at.groupby(matches.round[is_matched]).first()
    earned = (shown_at - shown_at % MINUTE).value_counts()
    minutes["earned"] = earned.reindex(minutes.index, fill_value=0)

    most = MAX_MISSED * minutes["rounds"].sum() / is_matched.sum()
    gaps = _without_events(join, minutes["rounds"], most)
    minutes = _in_busy_hours(_outside(minutes, gaps), join)
    gaps += _without_rewards(minutes, join.source.table.name)
    return gaps, list(_thin_days(_outside(minutes, gaps), join, rewards, shown_at // DAY))


def _outside(minutes: pd.DataFrame, gaps: list[Gap]) -> pd.DataFrame:
    for start, end, _ in gaps:
        minutes = minutes[(minutes.index + MINUTE <= start) | (minutes.index >= end)]
    return minutes


def _without_events(join: Join, rounds: pd.Series, most: float) -> list[Gap]:
    """Before the first event, on days with none, and after the last, if over `most` rounds are.

    Otherwise the events are taken to be complete up to the last time in either table.
    """
    source, within, slack = join.source, join.source.within, join.event_unit - 1
    name, time = source.table.name, join.events["time"].to_numpy() - slack
    (log_end,) = join.one("SELECT max(time) FROM rounds")
    is_sound = time < log_end + 365 * DAY  # A later event has a wrong clock.
    first, last = int(time.min()), int(time.max(initial=time.min(), where=is_sound))
    begin, end, gaps = first - (within or DAY), last + slack, []
    n_before, n_after = join.one(
        f"SELECT count(*) FILTER (time < {begin}), count(*) FILTER (time > {end}) FROM rounds"
    )
    if n_before > most:
        gaps.append(Gap(NO_TIME, begin, f"are before {name} begins ({format_time(begin)})"))
    days = rounds.groupby(rounds.index // DAY).sum().loc[first // DAY : last // DAY]
    for day in days.index[days > most].difference(np.unique(np.append(time, time + slack) // DAY)):
        why = f"need days on which {name} has no events"
        gaps.append(Gap(day * DAY - within, (day + 1) * DAY, why))
    end = end if n_after > most else max(end, log_end)
    why = (
        f"had their window for {source.reward!r} still open"
        if within
        else "are after the last event"
    )
    return [
        *gaps,
        Gap(
            end - within + 1,
            END_OF_TIME,
            f"{why} at the end of {name} ({format_time(end - end % SECOND)})",
        ),
    ]


def _in_busy_hours(minutes: pd.DataFrame, join: Join) -> pd.DataFrame:
    """An hour of the day that never earns, as when a shop is closed, is no gap."""
    hour, table = minutes.index // HOUR % 24, join.source.table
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
    """Runs of minutes that earned nothing. Of many such, the longest is longer by chance."""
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
    """Days that earned under half of the usual, as after an export of only some servers.

    The events that such a day does have stand for those that it lost.
    """
    days, table = minutes.groupby(minutes.index // DAY).sum(), join.source.table
    usual = days["rounds"] * (days["earned"] / days["rounds"]).median()
    is_thin = days["earned"] + Z * np.sqrt(usual) < usual / 2
    n_earned, n_usual = days["earned"][is_thin].sum(), usual[is_thin].sum()
    if n_usual - n_earned > NOTABLE * days["earned"].sum():
        dates = ", ".join(format_time(day * DAY) for day in days.index[is_thin][:5])
        text = (
            f"Of the rounds of {dates}, "
            f"{n_earned:,} have an event in {table.name}, where about {n_usual:,.0f} are usual. If "
            "that is a gap in the export, mend it or leave those days out."
        )
        doubt, remedy = "some days lack most of their rewards", f"Export {table.name} again."
        lost = rewards[day_of.isin(days.index[is_thin])] * (n_usual / max(n_earned, 1) - 1)
        yield LostRewards.of(Alert("events_unmatched", text, doubt, remedy), lost)
