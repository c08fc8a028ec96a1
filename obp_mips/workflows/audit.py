"""When the log and the stated policy disagree: say where, and judge the rest if possible."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..alerts import Alert
from ..inference.logging_policy import misstated
from ..inference.misfits import Found, Search
from ..log.times import DAY, spelled
from ..tables.asking import Sieve
from ..tables.faults import Misfit
from ..tables.layout import Layout
from ..tables.passes import Passes

#: Of the log: one day of a week may be left out, but not one slot of five.
MAX_LEFT_OUT = 0.15
#: Odd rounds that lie nowhere in particular. Leaving out more would change what was logged.
MAX_STRAYS = 0.01
N_NAMED = 5
UNTIMED_STOCK = Alert(
    "untimed_stock",
    "The item table says when its items were available, but the log has no times, so policies may "
    "choose items that were not. Name the log's column of times (--time). If that column is only a "
    "feature, list it (--features).",
    "the log has no times to tell which items were in stock",
)


@dataclass(frozen=True)
class Audit:
    """The rounds to leave out, and the warnings about them and about those that are left."""

    sieve: Sieve = field(default_factory=Sieve)
    alerts: tuple[Alert, ...] = ()


def search_of(layout: Layout) -> Search:
    return Search(layout.stated, layout.roles.cluster is not None)


def audited(passes: Passes, layout: Layout) -> Audit:
    """Each search takes a pass, and leaves out what it found before the next."""
    search, sieve, alerts, n_rounds, left_out = search_of(layout), Sieve(), list[Alert](), 0, 0
    while True:
        marking = passes.of(layout.sieved(replace(sieve, marks=True)))
        tally, oddities = marking.scan(search.tally), str(marking.omitted.oddities)
        found, n_rounds = search.where(tally), n_rounds or tally.n_rounds
        if found and left_out + found.n_rounds <= MAX_LEFT_OUT * n_rounds:
            place, left_out = _named(found, layout), left_out + found.n_rounds
            sieve = Sieve((*sieve.places, (found.facet, found.values, f"are in {place}")))
            alerts.append(
                _left_out(
                    found.n_rounds,
                    n_rounds,
                    f"{_said(found, layout, passes, n_rounds)} "
                    f"{'In all, ' * bool(oddities)}{oddities}",
                )
            )
            continue
        is_light = tally.weights[1] <= MAX_STRAYS * tally.weights[0]
        if 0 < tally.n_odd <= MAX_STRAYS * n_rounds and is_light and not sieve.drops_odd:
            sieve, left_out = replace(sieve, drops_odd=True), left_out + tally.n_odd
            alerts.append(_left_out(tally.n_odd, n_rounds, oddities))
            found = search.where(replace(tally, n_odd=0))
        elif tally.has_impossible:
            where = (
                _said(found, layout, passes, n_rounds) if found else "They lie all over the log."
            )
            raise Misfit(f"{oddities}\n{where} That is too much of the log to leave out.")
        if found:
            alerts.append(misstated(_said(found, layout, passes, n_rounds)))
        return Audit(sieve, tuple(alerts))


def _left_out(count: int, n_rounds: int, why: str) -> Alert:
    return Alert(
        "left_out",
        f"Left out {count:,} of the log's rounds ({100 * count / n_rounds:.2g}%), for not fitting "
        f"what was stated. {' '.join(why.split())} Every value is that of the other rounds.",
    )


def _said(found: Found, layout: Layout, passes: Passes, n_rounds: int) -> str:
    return (
        f"The mismatch is in {_named(found, layout)}, with "
        f"{float(f'{100 * found.n_rounds / n_rounds:.2g}'):g}% of the rounds. There, {found.how}. "
        f"An example is {passes.place(found.example)}."
    )


def _named(found: Found, layout: Layout) -> str:
    pools, logging, few = layout.asking.pools, layout.logging, found.values[:N_NAMED].tolist()
    if found.facet == "slot":
        noun, names = "slot", [f"{layout.roles.position} {value}" for value in sorted(few)]
    elif found.facet == "day":
        noun, names = "day", [spelled(value * DAY) for value in sorted(found.values)[:N_NAMED]]
    elif found.facet == "pool" and pools is not None:
        if few == [len(pools.sets) - 1]:
            return "the requests with no pool"
        keyed = (value for value in few if pools.of_round is None and value < len(pools.keys))
        noun, names = "pool", [pools.keys.spelled(value) for value in keyed]
    else:
        assert logging is not None
        keys = logging.keys.without_versions
        noun, names = "key", [keys.spelled(v) if v >= 0 else "those with no list" for v in few]
    n_values, listed = len(found.values), "; ".join(names)
    listed += "; ..." * (n_values > len(names) > 0)
    return f"{n_values:,} {noun}{'s' * (n_values > 1)}" + f" ({listed})" * bool(names)
