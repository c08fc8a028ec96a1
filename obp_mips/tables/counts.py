"""`count`: rows that stand for several rounds each, and hold the total of their rewards.

A row is cut into pieces of equal rewards. In a short log, every round of a piece is then written
out. In a long one, a few rounds stand for them all, as many in each fold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..alerts import Alert
from ..log import Log, rounds
from ..numerics.sampling import as_integers
from .faults import Faults
from .log_view import LogView
from .numbers import as_numbers
from .read.part import Chunk
from .span import Omitted, Span

FOLDS = 4
MAX_COUNT = 10**12


@dataclass(frozen=True)
class Counts:
    """`firsts` has the number of each row's first round. No round stands for more than `most`."""

    column: str
    firsts: np.ndarray
    most: int
    are_clicks: tuple[bool, ...]  # By reward.
    notes: tuple[str, ...]
    alerts: tuple[Alert, ...]

    @classmethod
    def read(cls, log: LogView, column: str, span: Span | None) -> Counts:
        roles, faults, counts, n_judged = log.roles, Faults(), [np.zeros(0, np.int64)], 0
        if roles.has_lists:
            raise ValueError(
                "`count` must not be given for lists: a row of totals does not say which rounds "
                "were in one request. Leave out `request`, and keep `position`"
            )
        amounts: dict[str, str] = {}
        for chunk in log.table.chunks(
            [column, *roles.rewards, *([span.clock.column] if span else ())]
        ):
            counts.append(count := count_in(chunk, column, faults))
            is_judged = span.read(chunk, Faults(), Omitted(), count)[1] if span else count >= 0
            n_judged += int(count[is_judged].sum())
            for name in roles.rewards:
                total = as_numbers(chunk.columns[name], chunk.decimal)
                what = "a reward, but a count of 0"
                faults.note(
                    chunk,
                    (count == 0) & (np.abs(total) > 0) & ~_is_bad(chunk, column),
                    [name, column],
                    what,
                )
                for row in np.flatnonzero((total < 0) | (total > count) | (total % 1 > 0))[:1]:
                    found = f"{total[row]:g} in {count[row]:,} rounds"
                    amounts.setdefault(name, f"{chunk.place(row)} of {chunk.part.name} has {found}")
        faults.raise_any()
        count = np.concatenate(counts)
        most = _most(n_judged, len(count))
        room = count if most == 1 else _in_folds(count) + FOLDS * len(roles.rewards)
        notes = [f"By column {column!r}, the log's {len(count):,} rows are {count.sum():,} rounds."]
        notes += [
            f"Column {name!r} was read as the number of a row's rounds with a reward of 1."
            for name in roles.rewards
            if name not in amounts
        ]
        alerts = tuple(
            Alert(
                "totals",
                f"Column {name!r} is no count of clicks, from 0 to the row's count: {found}. "
                "Totals do not show how an amount varies, so each is taken to come from one "
                "round. That gives the widest interval.",
            )
            for name, found in amounts.items()
        )
        are_clicks = tuple(name not in amounts for name in roles.rewards)
        return cls(column, room.cumsum() - room, most, are_clicks, tuple(notes), alerts)

    def row(self, number: int) -> int:
        return int(self.firsts.searchsorted(number % rounds.HELD_OUT, "right")) - 1

    def rounds_of(self, rows: Log, count: np.ndarray) -> Log | None:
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
        if not len(piece):
            return None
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


def count_in(chunk: Chunk, column: str, faults: Faults) -> np.ndarray:
    is_bad = _is_bad(chunk, column)
    faults.note(chunk, is_bad, [column], "a count that is not a whole number of at least 0")
    return np.where(is_bad, 0, as_numbers(chunk.columns[column], chunk.decimal)).astype(np.int64)


def _is_bad(chunk: Chunk, column: str) -> np.ndarray:
    count = as_numbers(chunk.columns[column], chunk.decimal)
    return ~((count >= 0) & (count <= MAX_COUNT) & (count == np.rint(count)))


def _in_folds(sizes: np.ndarray) -> np.ndarray:
    return -(-sizes // FOLDS) * FOLDS
