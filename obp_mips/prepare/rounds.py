"""The prepared log: rounds that were decoded once, for the engine to scan as often as it needs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from ..log import Log
from ..log.times import DAY, format_time, widest
from ..numerics.sampling import as_integers
from ..numerics.threads import in_lanes, one_blas_thread, side_by_side
from ..outcomes import Outcome
from ..policies.keyed import POOL
from ..progress import Progress
from ..read.limits import release_memory
from ..read.spool import Spool
from .anomalies import IMPOSSIBLE, Fault
from .cluster import Cluster, summed
from .decoding import Decoder, RawRows
from .inputs import Inputs
from .log.counts import Counts, SampleWeights
from .log.span import UNTIMED

T = TypeVar("T")
#: Some rows as a log, and the number of rounds that each stands for.
Rows = tuple[Log, np.ndarray | None]


@dataclass(frozen=True)
class Rounds:
    """The prepared log, as stored batches that the engine can scan many times.

    With a `cluster`, the scans run on Dask's workers.

    Attributes
    ----------
    left_out
        The outcomes of the log's other rows, each with the number of rounds that it stands for.
    anomalies
        The numbers of the rows that have each fault.
    expansion
        What turns a row into the rounds that it stands for, if the log has counts or weights.
    shows_marks
        Whether a scan's `keys` have "anomalous", and ("facet", name) for each grouping of rounds.
    """

    inputs: Inputs
    batches: Sequence[Callable[[], Rows]]
    spool: Spool
    n_rows: int
    left_out: Mapping[str, tuple[Outcome, float]]
    anomalies: Mapping[Fault, np.ndarray]
    notes: Sequence[str] = ()
    expansion: Counts | SampleWeights | None = None
    cluster: Cluster | None = None
    shows_marks: bool = False

    @classmethod
    def of(cls, inputs: Inputs, spool: Spool, cluster: Cluster | None = None) -> Rounds:
        """Decode the whole log, and store its batches in the `spool`."""
        log, roles = inputs.log, inputs.roles
        rounds, batches = cls._decoded(Decoder.of(inputs), spool)
        notes = []
        if inputs.span and log.clock:
            first, last = map(format_time, reduce(widest, (batch.extent for batch in batches)))
            if not rounds.n_rows:
                raise ValueError(
                    f"{log.name} must have some rounds to judge, but its times run from {first} to "
                    f"{last}: {rounds.reasons}"
                )
            notes.append(
                f"The log's times are column {log.time!r}, read as {log.clock.form}. They run from "
                f"{first} to {last} UTC."
            )
        if n_untimed := sum(batch.n_untimed for batch in batches):
            notes.append(f"Of the judged rounds, {n_untimed:,} {UNTIMED}, and so no period.")
        if not rounds.n_rows:
            raise ValueError(f"{log.name} has no rounds to judge")
        expansion: Counts | SampleWeights | None = None
        if roles.count:
            expansion = Counts.read(log, roles.count, sum(batch.n_rounds for batch in batches))
        elif roles.sample_weight:
            expansion = SampleWeights.read(log, roles.sample_weight)
        return replace(rounds, notes=notes, expansion=expansion, cluster=cluster)

    @classmethod
    def _decoded(cls, decoder: Decoder, spool: Spool) -> tuple[Rounds, list[RawRows]]:
        table = decoder.inputs.log.table
        batches = [
            RawRows(rows, range(first, first + rows.n_rows)) for first, rows in table.batches()
        ]

        def stored(batch: RawRows) -> Callable[[], Rows] | None:
            log = decoder.decode(batch)
            progress.advance(batch.table.n_rows)
            batch.number, batch.time, batch.keys = range(0), None, {}  # The log has them now.
            return None if log is None else _stored(spool, log, batch.count)

        with Progress(table.n_rows) as progress:
            loaders = list(filter(None, side_by_side(stored, batches)))
        release_memory()
        n_rows = sum(batch.table.n_rows for batch in batches)
        left_out = _merged(outcome for batch in batches for outcome in batch.left_out)
        anomalies: dict[Fault, np.ndarray] = {}
        for batch in batches:
            for fault, rows in batch.anomalies.items():
                anomalies[fault] = np.append(anomalies.get(fault, rows[:0]), rows)
        rounds = cls(decoder.inputs, loaders, spool, n_rows, left_out=left_out, anomalies=anomalies)
        return rounds, batches

    @property
    def has_impossible(self) -> bool:
        return any(fault.kind == IMPOSSIBLE for fault in self.anomalies)

    def earlier(self) -> Rounds | None:
        """Return the rounds before the candidates' training ended, or None if there are none."""
        if self.inputs.span is None or self.inputs.span.earlier is None:
            return None
        rounds = self._decoded(Decoder.of(self.inputs, only_trains=True), self.spool)[0]
        if not rounds.n_rows:
            return None
        return replace(rounds, expansion=self.expansion, cluster=self.cluster)

    def without(self, why: str, is_out: Callable[[Log], np.ndarray]) -> Rounds:
        """Return these rounds less those that `is_out` selects. `why` completes "3 rounds ..."."""
        batches = []
        outcomes = list(self.left_out.values())
        dropped = [np.arange(0)]
        for load in self.batches:
            log, count = load()
            out = is_out(_marked(log))
            if not out.any():
                batches.append(load)
                continue
            dropped.append(as_integers(log.number)[out])
            outcome = Outcome(why, int(out.sum()), self.inputs.log.table.example(dropped[-1][0]))
            outcomes.append((outcome, out.sum() if count is None else count[out].sum()))
            kept = np.flatnonzero(~out)
            if len(kept):
                kept_count = None if count is None else count[kept]
                batches.append(_stored(self.spool, log.take(kept), kept_count))
        numbers = np.concatenate(dropped)
        anomalies = {fault: np.setdiff1d(rows, numbers) for fault, rows in self.anomalies.items()}
        return replace(
            self,
            batches=batches,
            n_rows=self.n_rows - len(numbers),
            left_out=_merged(outcomes),
            anomalies=anomalies,
        )

    @property
    def n_left_out(self) -> int:
        return sum(round(n_rounds) for _, n_rounds in self.left_out.values())

    @property
    def reasons(self) -> str:
        counted = ((why, round(n)) for why, (_, n) in sorted(self.left_out.items()))
        return "; ".join(f"{n_rounds:,} {why}" for why, n_rounds in counted if n_rounds)

    @property
    def anomalous_rows(self) -> str:
        """A sentence on each kind of anomaly, with its count and its first row."""
        table = self.inputs.log.table
        sentences = []
        for (columns, what, _), rows in self.anomalies.items():
            if len(rows):
                is_anomalous = np.isin(np.arange(table.n_rows), rows)
                sentences.append(table.described(is_anomalous, columns, what))
        return "\n".join(sentences)

    def account(self) -> None:
        """Put the log's rows in the ledger."""
        table = self.inputs.log.table
        outcomes = [outcome for outcome, _ in self.left_out.values()]
        if not table.is_unnested:  # Otherwise the repeats were counted with the rows of lists.
            outcomes.insert(0, self.inputs.repeats)
        table.account(self.n_rows, outcomes)

    def label(self, action: int) -> object:
        return self.inputs.items.ids[action]

    def row(self, number: int) -> int:
        """Return the row of the log's table that the round with this number came from."""
        return self.expansion.row(number) if self.expansion else number

    def place(self, number: int) -> str:
        return self.inputs.log.table.place(self.row(number))

    def scan(self, aggregate: Callable[[Log], T]) -> T:
        """Apply `aggregate` to each batch, and return the sum of the results."""
        job = partial(_aggregated, aggregate, self.expansion, self.shows_marks)
        if self.cluster is None:
            total = summed(self._in_threads(job))
        else:
            total = self.cluster.total(job, self.batches)
        if total is None:
            raise ValueError(f"{self.inputs.log.name} has too few rounds or clusters to split")
        return total

    @one_blas_thread
    def _in_threads(self, job: Callable[[Rows], Any]) -> list[Any]:
        def work(lane: Iterator[slice]) -> Any:
            total = None
            for block in lane:
                rows = self.batches[block.start]()
                result = job(rows)
                if result is not None:
                    total = result if total is None else total + result
                progress.advance(len(rows[0]))
            return total

        with Progress(self.n_rows) as progress:
            totals = in_lanes(len(self.batches), 1, work, quiet=True)
        if len(self.batches) > 1:
            release_memory()
        return totals


def _stored(spool: Spool, log: Log, count: np.ndarray | None) -> Callable[[], Rows]:
    """Put a batch in the spool, and return the function that loads it.

    A key that is 0 in every round is held as a single number.
    """
    keys = {
        name: key if key.any() or key.ndim > 1 else np.broadcast_to(key[0], len(key))
        for name, key in log.keys.items()
    }
    n_bytes = sum(getattr(column, "nbytes", 0) for column in (*vars(log).values(), *keys.values()))
    return spool.put((replace(log, keys=keys), count), n_bytes)


def _merged(outcomes: Iterable[tuple[Outcome, float]]) -> dict[str, tuple[Outcome, float]]:
    """Add up the rows and the rounds of each outcome, and keep its first example."""
    total: dict[str, tuple[Outcome, float]] = {}
    for outcome, n_rounds in outcomes:
        first, so_far = total.get(outcome.outcome, (outcome._replace(rows=0), 0))
        total[outcome.outcome] = first._replace(rows=first.rows + outcome.rows), so_far + n_rounds
    return total


def _marked(log: Log) -> Log:
    """Return the batch with all of the audit's facets, from the most to the least telling."""
    keys = {**_unmarked(log).keys, "anomalous": log.keys["anomalous"]}
    for name, values in [
        ("slot", log.keys.get(("facet", "slot"))),
        ("day", None if log.time is None else log.time // DAY),
        ("pool", log.keys.get(POOL)),
        ("key", log.keys.get(("facet", "key"))),
    ]:
        if values is not None:
            keys["facet", name] = values
    return replace(log, keys=keys)


def _unmarked(log: Log) -> Log:
    marks = ("anomalous", ("facet", "slot"), ("facet", "key"))
    return replace(log, keys={name: key for name, key in log.keys.items() if name not in marks})


def _aggregated(
    aggregate: Callable[[Log], T],
    expansion: Counts | SampleWeights | None,
    shows_marks: bool,
    rows: Rows,
) -> T:
    log, count = rows
    log = _marked(log) if shows_marks else _unmarked(log)
    if expansion is not None and count is not None:
        return aggregate(expansion.rounds_of(log, count))
    return aggregate(log)
