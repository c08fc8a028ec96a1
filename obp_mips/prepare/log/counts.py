"""Rows that stand for several rounds each: by `count`, or by `sample_weight`.

A counted row holds the total of its rewards, and is cut into pieces of equal rewards. In a short
log, every round of a piece is then written out. In a long one, a few rounds stand for them all, as
many in each fold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...alerts import Alert
from ...log import Log, rounds
from ...numerics.sampling import as_integers
from ...read.table import Table
from .table import LogTable

FOLDS = 4
MAX_COUNT, MAX_WEIGHT = 10**12, 1e9


def counts_in(table: Table, column: str) -> np.ndarray:
    count = table.numbers(column)
    is_valid = (count >= 0) & (count <= MAX_COUNT) & (count == np.rint(count))
    table.refuse(~is_valid, [column], "a count that is not a whole number of at least 0")
    return count.astype(np.int64)


def weights_in(table: Table, column: str) -> np.ndarray:
    weights = table.numbers(column)
    what = (
        "a `sample_weight` that is missing, negative or not from 1 to 1e9 (it is 1 over the "
        "row's chance of being kept)"
    )
    table.refuse(~((weights >= 1 - 1e-6) & (weights <= MAX_WEIGHT)), [column], what)
    return weights


@dataclass(frozen=True)
class SampleWeights:
    """Turns the rows of a thinned log into rounds. No row stands for more than `most` rounds."""

    most: float

    @classmethod
    def read(cls, log: LogTable, column: str) -> SampleWeights:
        weights = weights_in(log.table, column)
        notes = log.table.ledger.notes
        notes.append(
            f"By column {column!r}, the log's {len(weights):,} rows stand for {weights.sum():,.0f} "
            "rounds. The intervals allow for the rounds that were not kept."
        )
        if log.roles.has_lists:
            notes.append(
                "In a thinned log each slot is weighted alone, and an item is taken not to change "
                "how the others in its list do."
            )
        return cls(weights.max(initial=1))

    def row(self, number: int) -> int:
        return number

    def rounds_of(self, rows: Log, weights: np.ndarray) -> Log:
        """Return the rows as rounds that have their weights as counts.

        Thinning may have cut a list short, so each is a cluster whose slots are not pooled.
        """
        log = replace(rows, request=None, slot=None)
        return log if self.most == 1 else replace(log, count=weights, most_count=self.most)


@dataclass(frozen=True)
class Counts:
    """Turns the rows of a log of totals into rounds.

    `firsts` has the number of each row's first round. No round stands for more than `most`.
    """

    firsts: np.ndarray
    most: int
    are_clicks: tuple[bool, ...]  # By reward.

    @classmethod
    def read(cls, log: LogTable, column: str, n_judged: int) -> Counts:
        table, rewards = log.table, log.roles.rewards
        count = counts_in(table, column)
        note = f"By column {column!r}, the log's {len(count):,} rows are {count.sum():,} rounds."
        table.ledger.notes.append(note)
        are_clicks = tuple(_counts_clicks(table, reward, column, count) for reward in rewards)
        most = _most_per_round(n_judged, len(count))
        room = count if most == 1 else _in_folds(count) + FOLDS * len(rewards)
        return cls(room.cumsum() - room, most, are_clicks)

    def row(self, number: int) -> int:
        return int(self.firsts.searchsorted(number % rounds.HELD_OUT, "right")) - 1

    def rounds_of(self, rows: Log, count: np.ndarray) -> Log:
        """Return the rounds of these rows. In each row, those with a reward come first."""
        pairs = list(zip(rows.all_rewards, self.are_clicks, strict=True))
        n_rewarded = [total if clicks else total != 0 for total, clicks in pairs]
        ends = np.sort(np.column_stack([*n_rewarded, count]).astype(np.int64), axis=1)
        sizes = np.diff(ends, prepend=0)
        room = sizes if self.most == 1 else _in_folds(sizes)
        firsts = self.firsts[as_integers(rows.number), None] + room.cumsum(axis=1) - room
        written = -(-sizes.ravel() // self.most)
        if self.most < rounds.MANY:
            written = np.minimum(sizes.ravel(), _in_folds(written))
        piece = np.repeat(np.arange(len(written)), written)
        place = np.arange(len(piece)) - (written.cumsum() - written)[piece]
        row = piece // ends.shape[1]
        rewards = [
            (ends.ravel()[piece] <= n[row]) * (1.0 if clicks else total[row])
            for n, (total, clicks) in zip(n_rewarded, pairs, strict=True)
        ]
        log = replace(rows.take(row), number=firsts.ravel()[piece] + place, reward=rewards[0])
        if log.rewards:
            log = replace(log, rewards=dict(enumerate(rewards)))
        if self.most == 1:
            return log
        per_round, remainder = np.divmod(sizes.ravel()[piece], written[piece])
        return replace(log, count=per_round + (place < remainder), most_count=self.most)


def _counts_clicks(table: Table, reward: str, count_column: str, count: np.ndarray) -> bool:
    """Return whether a reward's totals count clicks or are amounts, and tell the user which."""
    total = table.numbers(reward)
    is_impossible = (count == 0) & (np.abs(total) > 0)
    table.refuse(is_impossible, [reward, count_column], "a reward, but a count of 0")
    is_amount = (total < 0) | (total > count) | (total % 1 > 0)
    if not is_amount.any():
        note = f"Column {reward!r} was read as the number of a row's rounds with a reward of 1."
        table.ledger.notes.append(note)
        return True
    row = int(np.argmax(is_amount))
    text = (
        f"Column {reward!r} is no count of clicks, from 0 to the row's count: {table.place(row)} "
        f"has {total[row]:g} in {count[row]:,} rounds. Totals do not show how an amount varies, so "
        "each is taken to come from one round. That gives the widest interval."
    )
    table.ledger.alerts.append(Alert("totals", text))
    return False


def _most_per_round(n_rounds: int, n_rows: int) -> int:
    """Return how many of the log's rounds one written round may stand for.

    Rows of very many rounds need little of a model, so about twice their number are written.
    """
    if n_rounds < rounds.MANY * rounds.SAMPLE_ROUNDS:
        return max(1, -(-n_rounds // rounds.SAMPLE_ROUNDS))
    n_written = min(max(2 * n_rows, rounds.SAMPLE_ROUNDS // 4), rounds.SAMPLE_ROUNDS)
    return n_rounds // n_written


def _in_folds(sizes: np.ndarray) -> np.ndarray:
    """Round each size up to a multiple of `FOLDS`."""
    return -(-sizes // FOLDS) * FOLDS
