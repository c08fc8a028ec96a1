"""A table with `valid_from`: each of its keys has a version for each such time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..log.times import SECOND, spelled
from ..numerics.timeline import Timeline, changes
from .faults import Faults
from .keys import Keys
from .log_view import LogView
from .read.part import Chunk
from .read.table import Table
from .times import clock_of

VALID_FROM = "valid_from"


def version_column(table: Table, log: LogView) -> list[str]:
    """One that the log has too is a key like any other."""
    is_dated = VALID_FROM in table.header and (table.cutoffs or not log.is_key(VALID_FROM))
    return [VALID_FROM] if is_dated else []


def with_versions(
    table: Table, keys: Keys, key: np.ndarray, log: LogView, column: str = VALID_FROM
) -> tuple[Keys, np.ndarray]:
    """From the key of each of the table's rows: keys that tell versions apart, and each row's."""
    if column == VALID_FROM and not version_column(table, log):
        return keys, key
    clock = clock_of(table, column)

    def runs(chunk: Chunk, _: int) -> tuple[np.ndarray, np.ndarray, Faults]:
        """Of rows with one time: that time, and how many they are."""
        time = clock.read(chunk, faults := Faults())
        heads = np.flatnonzero(changes(time))
        return time[heads], np.diff(heads, append=len(time)), faults

    times, lengths, faults = zip(*table.each([column], runs), strict=True)
    sum(faults, Faults()).raise_any()
    # A list's rows usually lie together, so only the first of each run is sorted.
    ends, is_first = np.concatenate(lengths).cumsum(), changes(key)
    is_first[ends[:-1]] = True
    first = np.flatnonzero(is_first)
    time = np.concatenate(times)[ends.searchsorted(first, "right")]
    versions, entry = Timeline.distinct(key[first], time, len(keys))
    for entry_before in np.flatnonzero(
        (np.diff(versions.times) < SECOND) & ~changes(versions.keys)[1:]
    )[:1]:
        one, other = map(spelled, versions.times[entry_before:][:2])
        raise ValueError(
            f"A key's versions must be at least a second apart, but {table.name} has one from "
            f"{one} and one from {other}. Give all rows of a list the same {column!r}"
        )
    if log.clock is None and len(versions) == len(keys):
        return keys, key  # There is nothing to choose between.
    log.needs_time(f"`{column}` in {table.name}")
    dated = replace(keys, versions=versions, cutoffs=table.cutoffs)
    return dated, np.repeat(entry, np.diff(first, append=len(key)))


def crossed(keys: Keys, times: np.ndarray) -> tuple[Keys, np.ndarray, np.ndarray]:
    """Keys that also start a version at each of the ascending `times`, and have none before them.

    For each of those, its number among `keys` and the place of its time.
    """
    key, time = np.repeat(np.arange(keys.n_plain), len(times)), np.tile(times, keys.n_plain)
    if (own := keys.versions) is not None:
        key, time = np.append(key, own.keys), np.append(time, own.times)
    kept = (keys.at(key, time) >= 0) & (time >= times[0])
    versions = Timeline.distinct(key[kept], time[kept], keys.n_plain)[0]
    old, place = keys.at(versions.keys, versions.times), times.searchsorted(versions.times, "right")
    return replace(keys, versions=versions), old, place - 1
