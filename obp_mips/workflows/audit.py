"""When the log and the stated policy disagree: say where, and judge the rest if possible."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..alerts import Alert
from ..diagnostics.departures import Departure, Search
from ..diagnostics.logging_policy import misstated
from ..log import Log
from ..log.times import DAY, format_time
from ..prepare.inputs import Inputs
from ..prepare.rounds import Rounds

#: Of the log: one day of a week may be left out, but not one slot of five.
MAX_LEFT_OUT = 0.15
#: Anomalous rounds that lie nowhere in particular. Leaving out more would change what was logged.
MAX_STRAYS = 0.01
N_NAMED = 5
UNTIMED_STOCK = Alert(
    "untimed_stock",
    "The item table says when its items were available, but the log has no times, so policies may "
    "choose items that were not. Name the log's column of times (--time). If that column is only a "
    "feature, list it (--features).",
    "the log has no times to tell which items were in stock",
    "Name the log's column of times (--time).",
)


def search_of(inputs: Inputs) -> Search:
    return Search(inputs.stated, inputs.roles.cluster is not None)


def audited(rounds: Rounds) -> tuple[Rounds, tuple[Alert, ...]]:
    """Return the rounds to judge, and the warnings about them and those that were left out.

    Each search takes a pass, and leaves out what it found before the next.
    """
    search, alerts = search_of(rounds.inputs), []
    n_rounds = n_left_out = 0
    while True:
        tally = replace(rounds, shows_marks=True).scan(search.tally)
        n_rounds = n_rounds or tally.n_rounds
        anomalous_rows = rounds.anomalous_rows
        found = search.where(tally)
        if not found or n_left_out + found.n_rounds > MAX_LEFT_OUT * n_rounds:
            break
        why = _described(found, rounds, n_rounds)
        if anomalous_rows:
            why += f" In all, {anomalous_rows}"
        alerts.append(_left_out(found.n_rounds, n_rounds, why))
        rounds = rounds.without(f"are in {_named(found, rounds.inputs)}", partial(_is_in, found))
        n_left_out += found.n_rounds
    is_light = tally.weights[1] <= MAX_STRAYS * tally.weights[0]
    if 0 < tally.n_anomalous <= MAX_STRAYS * n_rounds and is_light:
        alerts.append(_left_out(tally.n_anomalous, n_rounds, anomalous_rows))
        rounds = rounds.without("do not fit what was stated", lambda log: log.keys["anomalous"] > 0)
        found = search.where(replace(tally, n_anomalous=0))
    elif tally.has_impossible:
        where = _described(found, rounds, n_rounds) if found else "They lie all over the log."
        raise ValueError(f"{anomalous_rows}\n{where} That is too much of the log to leave out.")
    if found:
        alerts.append(misstated(_described(found, rounds, n_rounds)))
    return rounds, tuple(alerts)


def _is_in(found: Departure, log: Log) -> np.ndarray:
    return np.isin(log.keys["facet", found.facet], found.values)


def _left_out(count: int, n_rounds: int, why: str) -> Alert:
    return Alert(
        "left_out",
        f"Left out {count:,} of the log's rounds ({100 * count / n_rounds:.2g}%), for not fitting "
        f"what was stated. {' '.join(why.split())} Every value is that of the other rounds.",
    )


def _described(found: Departure, rounds: Rounds, n_rounds: int) -> str:
    return (
        f"The mismatch is in {_named(found, rounds.inputs)}, with "
        f"{float(f'{100 * found.n_rounds / n_rounds:.2g}'):g}% of the rounds. There, {found.how}. "
        f"An example is {rounds.place(found.example)}."
    )


def _named(found: Departure, inputs: Inputs) -> str:
    """Name the slots, days, pools or keys that do not fit, as in "1 day (2024-03-05)"."""
    pools, logging = inputs.pools, inputs.control
    first = found.values[:N_NAMED].tolist()
    if found.facet == "slot":
        noun, names = "slot", [f"{inputs.roles.position} {value}" for value in sorted(first)]
    elif found.facet == "day":
        noun, names = "day", [format_time(value * DAY) for value in sorted(found.values)[:N_NAMED]]
    elif found.facet == "pool" and pools is not None:
        if first == [len(pools.sets) - 1]:
            return "the requests with no pool"
        keyed = (value for value in first if pools.of_round is None and value < len(pools.keys))
        noun, names = "pool", [pools.keys.describe(value) for value in keyed]
    else:
        assert logging is not None
        keys = replace(logging.keys, versions=None)
        noun, names = "key", [keys.describe(v) if v >= 0 else "those with no list" for v in first]
    n_values = len(found.values)
    counted = f"{n_values:,} {noun}s" if n_values > 1 else f"{n_values} {noun}"
    if not names:
        return counted
    listed = "; ".join([*names, "..."] if n_values > len(names) else names)
    return f"{counted} ({listed})"
