"""Where does a log depart from the stated logging policy? Rewards play no part in this.

Rounds are grouped by each *facet*, such as the slot or the day. A group is found by any of these:

- it has far more than its share of anomalous rounds, which cannot have been made as stated;
- its items are likelier or better ranked, or less so, than fresh draws from the policy;
- its items' counts are far from those expected, if they are so in the whole log too.

A wrong slot shows in every day too. So the facet is chosen that gathers the departures most
closely: that with the greatest sum, over the groups found, of their squared total over their size.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import bdtrc

from ..log import Log, Summary
from ..log.times import DAY
from ..numerics.threads import slices
from ..policies import Policy, PolicyRows, Shortlist
from ..policies.base import MAX_LISTED
from .logging_policy import items_differ, pearson

LEVEL = 1e-4  # For all groups of a facet together.
COUNTED = ("pool", "key")  # The facets whose items' counts are compared.
MAX_COUNTED = 200_000  # Of groups.
_OPPOSITES = {"likelier": "less likely", "better ranked": "worse ranked"}


class Departure(NamedTuple):
    """The `values` of a facet in which the log departs from the policy, from the worst."""

    score: float
    facet: str
    values: np.ndarray
    how: str  # It completes "There, ...".
    n_rounds: int = 0
    example: int = 0  # The number of one of those rounds.


@dataclass(frozen=True)
class Tally:
    """Sums over a log whose `keys` mark its anomalous rounds and its facets. These add up.

    `groups` has, for each facet and value: the count of its rounds and of its anomalous rounds,
    and the number of the first of each.
    `cells` has the times that each item was shown and expected, in each value of some facets.
    """

    summary: Summary | None  # Of the rounds that are not anomalous.
    expected: np.ndarray  # By item.
    groups: Mapping[str, pd.DataFrame]
    cells: Mapping[str, tuple[sparse.csr_matrix, sparse.csr_matrix]]
    n_rounds: int
    n_anomalous: int
    weights: np.ndarray  # The sum of 1 / propensity, over all rounds and over the mismatched ones.
    has_impossible: bool

    def __add__(self, other: Tally) -> Tally:
        summaries = [summary for summary in (self.summary, other.summary) if summary]
        groups = {k: _summed(pd.concat([self.groups[k], other.groups[k]])) for k in self.groups}
        cells = {
            facet: (shown + other.cells[facet][0], expected + other.cells[facet][1])
            for facet, (shown, expected) in self.cells.items()
            if facet in other.cells
        }
        return Tally(
            summary=sum(summaries[1:], summaries[0]) if summaries else None,
            expected=self.expected + other.expected,
            groups=groups,
            cells=cells,
            n_rounds=self.n_rounds + other.n_rounds,
            n_anomalous=self.n_anomalous + other.n_anomalous,
            weights=self.weights + other.weights,
            has_impossible=self.has_impossible or other.has_impossible,
        )


def _summed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.groupby(level=0).agg(
        {"rounds": "sum", "anomalous": "sum", "first": "min", "first anomalous": "min"}
    )


def _facets(log: Log) -> dict[str, np.ndarray]:
    return {k[1]: v for k, v in log.keys.items() if isinstance(k, tuple) and k[0] == "facet"}


@dataclass(frozen=True)
class Search:
    """`tally` is summed over the whole log, and `where` then finds the departures in it.

    With `repeats`, a user may get one draw again and again, and counts then show nothing.
    """

    logging: Policy | None
    repeats: bool

    def tally(self, log: Log) -> Tally:
        size = MAX_LISTED // (self.logging.width if self.logging else 1)
        first, *others = (self._tally(log.take(rows)) for rows in slices(len(log), size))
        return sum(others, first)

    def _tally(self, log: Log) -> Tally:
        uniform = log.unthinned()
        if log.is_thinned:
            log = replace(log, count=None, most_count=1)
        kind = log.keys["anomalous"]  # It is 1 for an impossible round, and more for a mismatch.
        count = log.counts
        number = np.asarray(log.number, float)
        frame = pd.DataFrame({"rounds": count, "anomalous": count * (kind > 0), "first": number})
        frame["first anomalous"] = np.where(kind > 0, number, np.inf)
        groups = {name: _summed(frame.set_index(labels)) for name, labels in _facets(log).items()}
        inverse = count / (1 if log.pscore is None else log.pscore)

        ordinary = uniform.take(np.flatnonzero(uniform.keys["anomalous"] == 0))
        expected = np.zeros(log.n_actions)
        cells = {}
        if self.logging is not None and len(ordinary):
            rows = self.logging.at(ordinary, "logging")
            expected = rows.mass_of(ordinary)
            cells = dict(self._cells(ordinary, rows))
        return Tally(
            summary=Summary.of(ordinary) if len(ordinary) else None,
            expected=expected,
            groups=groups,
            cells=cells,
            n_rounds=log.n_rounds,
            n_anomalous=int(frame["anomalous"].sum()),
            weights=np.array([inverse.sum(), inverse @ (kind > 1)]),
            has_impossible=bool((kind == 1).any()),
        )

    def _cells(self, log: Log, rows: PolicyRows) -> Iterator[tuple[str, tuple]]:
        if self.repeats or not isinstance(rows, Shortlist):
            return
        for name, value in _facets(log).items():
            if name in COUNTED and value.min() >= 0 and value.max() < MAX_COUNTED:
                shape = (MAX_COUNTED, log.n_actions)
                shown = sparse.csr_matrix((log.counts, (value, log.action)), shape)
                if (expected := rows.summed_by(value, log.counts, MAX_COUNTED)) is not None:
                    yield name, (shown, expected)

    def where(self, tally: Tally) -> Departure | None:
        """Return the facet that gathers the departures most closely, with its values at fault."""
        # Anomalous rounds are the surest sign, so nothing else is looked at if there are any.
        findings = _by_anomalous_rounds(tally) if tally.n_anomalous else self._by_items(tally)
        # Of two that are as good, the first is the plainer.
        return max(findings, key=lambda found: round(np.log1p(found.score), 1), default=None)

    def _by_items(self, tally: Tally) -> Iterator[Departure]:
        """Compare the logged items with fresh draws, and failing that with the expected counts."""
        summary = tally.summary
        if summary is None or self.logging is None:
            return
        rows = self.logging.at(summary.sample, "logging")
        facets = _facets(summary.sample)
        facets.pop("pool", None)
        findings = list(_by_draws(summary.sample, rows, facets))
        if not findings and items_differ(summary, rows, tally.expected):
            findings = list(_by_counts(tally))
        for found in findings:
            suspects = tally.groups[found.facet].loc[found.values]
            n_rounds = int(suspects["rounds"].sum())
            yield found._replace(n_rounds=n_rounds, example=int(suspects["first"].iloc[0]))

    def drifts(self, sample: Log) -> bool:
        """Whether some slot or day of an unmarked sample calls for a search."""
        facets = {}
        if sample.position is not None:
            facets["slot"] = sample.position
        if sample.time is not None:
            facets["day"] = sample.time // DAY
        if self.logging is None or not facets:
            return False
        return any(_by_draws(sample, self.logging.at(sample, "logging"), facets))


def _by_anomalous_rounds(tally: Tally) -> Iterator[Departure]:
    for facet, groups in tally.groups.items():
        rounds, anomalous = (groups[name].to_numpy(np.int64) for name in ("rounds", "anomalous"))
        p_value = bdtrc(anomalous - 1, rounds, tally.n_anomalous / tally.n_rounds)
        suspects = groups[p_value < LEVEL / len(groups)]
        if suspects.empty:
            continue
        suspects = suspects.sort_values("anomalous", ascending=False, kind="stable")
        score = (suspects["anomalous"] ** 2 / suspects["rounds"] - 1).sum()
        share = suspects["anomalous"].sum() / suspects["rounds"].sum()
        yield Departure(
            score=max(0, score),
            facet=facet,
            values=suspects.index.to_numpy(),
            how=f"{share:.0%} of rounds cannot have been made as stated",
            n_rounds=int(suspects["rounds"].sum()),
            example=int(suspects["first anomalous"].iloc[0]),
        )


def _by_draws(log: Log, rows: PolicyRows, facets: Mapping[str, np.ndarray]) -> Iterator[Departure]:
    """Yield the groups whose logged items are unlike fresh draws from the policy.

    A logged item and a fresh draw are exchangeable, so Hoeffding's bound holds.
    """
    actions = np.column_stack([log.action, rows.sample(log.uniforms(0, "misfits")[:, None])])
    probes = {"likelier": np.log1p(rows.probabilities(actions) * log.n_actions)}
    key = np.zeros(len(log), np.int64)
    if (ranking := rows.ranking) is not None:
        key = ranking.key.astype(np.int64)
        ranks = ranking.ranks(actions)
        probes["better ranked"] = -np.log1p(np.where(ranks < 0, ranking.longest, ranks))
    pair = key * log.n_actions + log.action
    unit = pair if log.cluster is None else log.cluster
    if log.user is not None and log.user.min() < log.user.max():
        unit = np.where(log.user > 0, log.user, unit)
    gaps = pd.DataFrame({k: np.round(v[:, 0] - v[:, 1], 9) for k, v in probes.items()})
    for facet, value in facets.items():
        by_unit = gaps.groupby([value, pair if facet == "key" else unit]).sum()
        totals = by_unit.groupby(level=0).sum()
        squares = np.square(by_unit).groupby(level=0).sum()
        sizes = pd.Series(value).value_counts()
        for probe, total in totals.items():
            is_found = total**2 > 2 * np.log(2 * totals.size / LEVEL) * squares[probe]
            scores = (total[is_found] ** 2 / sizes).dropna().sort_values(ascending=False)
            # A wrong slot also changes a little what the others can draw.
            scores = scores[scores > scores.max() / 10]
            if len(scores):
                direction = probe if total[scores.index[0]] > 0 else _OPPOSITES[probe]
                how = f"the items shown are {direction} than the policy's own draws"
                yield Departure(
                    scores.sum() / gaps[probe].var(), facet, scores.index.to_numpy(), how
                )


def _by_counts(tally: Tally) -> Iterator[Departure]:
    for facet, (shown, expected) in tally.cells.items():
        cells = (shown + expected).tocoo()
        counts, means = (np.ravel(matrix[cells.row, cells.col]) for matrix in (shown, expected))
        excess, p_value = pearson(counts, means, cells.row)
        values = np.flatnonzero(p_value < LEVEL / len(np.unique(cells.row)))
        if len(values):
            order = np.argsort(-excess[values], kind="stable")
            how = "some items were shown far more often than they should have been"
            yield Departure(excess[values].sum(), facet, values[order], how)
