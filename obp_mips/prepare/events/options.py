"""`Events`: how a user describes a table of rewards. `attribution.py` joins it to the log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...log.times import duration
from ...options import Options, listed


@dataclass(frozen=True, eq=False)
class Events:
    """A table of clicks, orders or the like, for `events` in `evaluate` and `learn`.

    Each event goes to the latest round at or before its time that has the same ids. An event that
    was sent twice counts once. The report's `ledger` says what became of each.

    Parameters
    ----------
    table
        Some ids that it shares with the log, such as the user and the item, and a time. With an id
        of the round itself, it needs no time.
    within
        The longest that an event may come after its round: a `timedelta`, or text such as "30min",
        "7d" or "PT1H". The last rounds, whose window is still open, are left out.
    value
        The column to add up. By default a round's reward is 1 if it has any event.
    on, time
        The columns of the ids and of the time, if they are not found by their names.
    where
        For a table with several kinds of event: the value, or values, that some columns must have.
    """

    table: Any
    within: Any = None
    value: str | None = None
    _: KW_ONLY
    on: Sequence[str] | None = None
    time: str | None = None
    where: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.within is not None and duration(self.within) <= 0:
            raise ValueError(
                f"`within` must be a span such as '30min' or '7d', but it is {self.within!r}"
            )


def events_of(options: Options) -> dict[str, Events]:
    """Return the `events` option as `Events` by reward. A bare table is the first reward's."""
    events = {} if options.events is None else options.events
    if not isinstance(events, Mapping):
        events = {listed(options.reward)[0]: events}
    return {
        str(reward): source if isinstance(source, Events) else Events(source)
        for reward, source in events.items()
    }
