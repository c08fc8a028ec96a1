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


class Found(NamedTuple):
    """Some `values` of a facet, from the worst. `example` is the number of a round of theirs."""

    score: float
    facet: str
    values: np.ndarray
    n_rounds: int
    example: int
    how: str  # It completes "There, ...".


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
        return Tally(
            sum(summaries[1:], summaries[0]) if summaries else None,
            self.expected + other.expected,
            {k: _summed(pd.concat([table, other.groups[k]])) for k, table in self.groups.items()},
            {
                k: (shown + other.cells[k][0], expected + other.cells[k][1])
                for k, (shown, expected) in self.cells.items()
                if k in other.cells
            },
            self.n_rounds + other.n_rounds,
            self.n_anomalous + other.n_anomalous,
            self.weights + other.weights,
            self.has_impossible or other.has_impossible,
        )


def _summed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.groupby(level=0).agg(
        {"rounds": "sum", "anomalous": "sum", "first": "min", "first anomalous": "min"}
    )


def _facets(log: Log) -> dict[str, np.ndarray]:
    return {k[1]: v for k, v in log.keys.items() if isinstance(k, tuple) and k[0] == "facet"}


@dataclass(frozen=True)
class Search:
    """With `repeats`, a user may get one draw again and again, and counts then show nothing."""

    logging: Policy | None
    repeats: bool

    def tally(self, log: Log) -> Tally:
        size = MAX_LISTED // (self.logging.width if self.logging else 1)
        first, *others = (self._tally(log.take(rows)) for rows in slices(len(log), size))
        return sum(others, first)

    def _tally(self, log: Log) -> Tally:
        even, log = (
            log.unthinned(),
            replace(log, count=None, most_count=1) if log.is_thinned else log,
        )
        kind, count, number = log.keys["anomalous"], log.counts, np.asarray(log.number, float)
        frame = pd.DataFrame({"rounds": count, "anomalous": count * (kind > 0), "first": number})
        frame["first anomalous"] = np.where(kind > 0, number, np.inf)
        groups = {name: _summed(frame.set_index(labels)) for name, labels in _facets(log).items()}
        inverse = count / (1 if log.pscore is None else log.pscore)
        sums = (
            log.n_rounds,
            int(frame["anomalous"].sum()),
            np.array([inverse.sum(), inverse @ (kind > 1)]),
        )
        rest, expected, cells = (
            even.take(np.flatnonzero(even.keys["anomalous"] == 0)),
            np.zeros(log.n_actions),
            {},
        )
        if self.logging is not None and len(rest):
            rows = self.logging.at(rest, "logging")
            expected, cells = rows.mass_of(rest), dict(self._cells(rest, rows))
        summary = Summary.of(rest) if len(rest) else None
        return Tally(summary, expected, groups, cells, *sums, bool((kind == 1).any()))

    def _cells(self, log: Log, rows: PolicyRows) -> Iterator[tuple[str, tuple]]:
        if self.repeats or not isinstance(rows, Shortlist):
            return
        for name, value in _facets(log).items():
            if name in COUNTED and value.min() >= 0 and value.max() < MAX_COUNTED:
                shape = (MAX_COUNTED, log.n_actions)
                shown = sparse.csr_matrix((log.counts, (value, log.action)), shape)
                if (expected := rows.summed_by(value, log.counts, MAX_COUNTED)) is not None:
                    yield name, (shown, expected)

    def where(self, tally: Tally) -> Found | None:
        """Anomalous rounds are the surest sign, so they come first."""
        found = [
            _by_anomalous_rounds(k, table, tally)
            for k, table in tally.groups.items()
            if tally.n_anomalous
        ]
        if not tally.n_anomalous and (summary := tally.summary) and self.logging is not None:
            rows, facets = self.logging.at(summary.sample, "logging"), _facets(summary.sample)
            found = [
                *_by_draws(summary.sample, rows, {k: facets[k] for k in facets if k != "pool"})
            ]
            if not found and items_differ(summary, rows, tally.expected):
                found = [_by_counts(name, *cells) for name, cells in tally.cells.items()]
            found = [one and _sized(one, tally.groups[one.facet]) for one in found]
        # Of two that are as good, the first is the plainer.
        return max(filter(None, found), key=lambda one: round(np.log1p(one.score), 1), default=None)

    def drifts(self, sample: Log) -> bool:
        """Whether some slot or day of an unmarked sample calls for a search."""
        facets = {
            "slot": sample.position,
            "day": None if sample.time is None else sample.time // DAY,
        }
        given = {name: values for name, values in facets.items() if values is not None}
        return bool(
            self.logging
            and given
            and any(_by_draws(sample, self.logging.at(sample, "logging"), given))
        )


def _sized(found: Found, groups: pd.DataFrame) -> Found:
    suspects = groups.loc[found.values]
    return found._replace(
        n_rounds=int(suspects["rounds"].sum()), example=int(suspects["first"].iloc[0])
    )


def _by_anomalous_rounds(facet: str, groups: pd.DataFrame, tally: Tally) -> Found | None:
    rounds, anomalous = (groups[name].to_numpy(np.int64) for name in ("rounds", "anomalous"))
    is_found = bdtrc(anomalous - 1, rounds, tally.n_anomalous / tally.n_rounds) < LEVEL / len(
        groups
    )
    if not len(
        suspects := groups[is_found].sort_values("anomalous", ascending=False, kind="stable")
    ):
        return None
    score, share = (
        (suspects["anomalous"] ** 2 / suspects["rounds"] - 1).sum(),
        suspects["anomalous"].sum() / suspects["rounds"].sum(),
    )
    how = f"{share:.0%} of rounds cannot have been made as stated"
    return Found(
        max(0, score),
        facet,
        suspects.index.to_numpy(),
        int(suspects["rounds"].sum()),
        int(suspects["first anomalous"].iloc[0]),
        how,
    )


def _by_draws(log: Log, rows: PolicyRows, facets: Mapping[str, np.ndarray]) -> Iterator[Found]:
    """A logged item and a fresh draw are exchangeable, so Hoeffding's bound holds."""
    actions = np.column_stack([log.action, rows.sample(log.uniforms(0, "misfits")[:, None])])
    probes = {"likelier": np.log1p(rows.probabilities(actions) * log.n_actions)}
    key = np.zeros(len(log), np.int64)
    if (ranking := rows.ranking) is not None:
        ranks, key = ranking.ranks(actions), ranking.key.astype(np.int64)
        probes["better ranked"] = -np.log1p(np.where(ranks < 0, ranking.longest, ranks))
    pair = key * log.n_actions + log.action
    unit = pair if log.cluster is None else log.cluster
    if log.user is not None and log.user.min() < log.user.max():
        unit = np.where(log.user > 0, log.user, unit)
    gaps = pd.DataFrame({k: np.round(v[:, 0] - v[:, 1], 9) for k, v in probes.items()})
    for facet, value in facets.items():
        by_unit = gaps.groupby([value, pair if facet == "key" else unit]).sum()
        totals, squares = by_unit.groupby(level=0).sum(), np.square(by_unit).groupby(level=0).sum()
        sizes = pd.Series(value).value_counts()
        for word, total in totals.items():
            is_found = total**2 > 2 * np.log(2 * totals.size / LEVEL) * squares[word]
            scores = (total[is_found] ** 2 / sizes).dropna().sort_values(ascending=False)
            # A wrong slot also changes a little what the others can draw.
            if len(scores := scores[scores > scores.max() / 10]):
                how = (
                    word
                    if total[scores.index[0]] > 0
                    else word.replace("likelier", "less likely").replace("better", "worse")
                )
                yield Found(
                    scores.sum() / gaps[word].var(),
                    facet,
                    scores.index.to_numpy(),
                    0,
                    0,
                    f"the items shown are {how} than the policy's own draws",
                )


def _by_counts(facet: str, shown: sparse.csr_matrix, expected: sparse.csr_matrix) -> Found | None:
    cells = (shown + expected).tocoo()
    seen, mean = (np.ravel(each[cells.row, cells.col]) for each in (shown, expected))
    excess, p_value = pearson(seen, mean, cells.row)
    values = np.flatnonzero(p_value < LEVEL / len(np.unique(cells.row)))
    how = "some items were shown far more often than they should have been"
    order = np.argsort(-excess[values], kind="stable")
    return Found(excess[values].sum(), facet, values[order], 0, 0, how) if len(values) else None
