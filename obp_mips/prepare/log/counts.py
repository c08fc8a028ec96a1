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
    """No row stands for more than `most` rounds."""

    most: float

    @classmethod
    def read(cls, log: LogTable, column: str) -> SampleWeights:
        weights, notes = weights_in(log.table, column), log.table.ledger.notes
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
        """Thinning may have cut a list short, so it is a cluster whose slots are not pooled."""
        log = replace(rows, request=None, slot=None)
        return log if self.most == 1 else replace(log, count=weights, most_count=self.most)


@dataclass(frozen=True)
class Counts:
    """`firsts` has the number of each row's first round. No round stands for more than `most`."""

    firsts: np.ndarray
    most: int
    are_clicks: tuple[bool, ...]  # By reward.

    @classmethod
    def read(cls, log: LogTable, column: str, n_judged: int) -> Counts:
        table, rewards, are_clicks = log.table, log.roles.rewards, []
        count, ledger = counts_in(table, column), table.ledger
        note = f"By column {column!r}, the log's {len(count):,} rows are {count.sum():,} rounds."
        ledger.notes.append(note)
        for name in rewards:
            total = table.numbers(name)
            table.refuse(
                (count == 0) & (np.abs(total) > 0), [name, column], "a reward, but a count of 0"
            )
            is_amount = (total < 0) | (total > count) | (total % 1 > 0)
            are_clicks.append(not is_amount.any())
            if are_clicks[-1]:
                note = (
                    f"Column {name!r} was read as the number of a row's rounds with a reward of 1."
                )
                ledger.notes.append(note)
                continue
            row = int(np.argmax(is_amount))
            text = (
                f"Column {name!r} is no count of clicks, from 0 to the row's count: "
                f"{table.place(row)} has {total[row]:g} in {count[row]:,} rounds. Totals do not "
                "show how an amount varies, so each is taken to come from one round. That gives "
                "the widest interval."
            )
            ledger.alerts.append(Alert("totals", text))
        most = _most(n_judged, len(count))
        room = count if most == 1 else _in_folds(count) + FOLDS * len(rewards)
        return cls(room.cumsum() - room, most, tuple(are_clicks))

    def row(self, number: int) -> int:
        return int(self.firsts.searchsorted(number % rounds.HELD_OUT, "right")) - 1

    def rounds_of(self, rows: Log, count: np.ndarray) -> Log:
        """In each row, the rounds with a reward come first."""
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
        place, row = (
            np.arange(len(piece)) - (written.cumsum() - written)[piece],
            piece // ends.shape[1],
        )
        rewards = [
            (ends.ravel()[piece] <= n[row]) * (1.0 if clicks else total[row])
            for n, (total, clicks) in zip(n_rewarded, pairs, strict=True)
        ]
        log = replace(rows.take(row), number=firsts.ravel()[piece] + place, reward=rewards[0])
        log = replace(log, rewards=dict(enumerate(rewards))) if log.rewards else log
        if self.most == 1:
            return log
        each, rest = np.divmod(sizes.ravel()[piece], written[piece])
        return replace(log, count=each + (place < rest), most_count=self.most)


def _most(n_rounds: int, n_rows: int) -> int:
    """Rows of very many rounds need little of a model, so their sample keeps to their number."""
    few = n_rounds // min(max(2 * n_rows, rounds.SAMPLE_ROUNDS // 4), rounds.SAMPLE_ROUNDS)
    return (
        few
        if n_rounds >= rounds.MANY * rounds.SAMPLE_ROUNDS
        else max(1, -(-n_rounds // rounds.SAMPLE_ROUNDS))
    )


def _in_folds(sizes: np.ndarray) -> np.ndarray:
    return -(-sizes // FOLDS) * FOLDS
