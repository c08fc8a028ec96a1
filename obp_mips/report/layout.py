"""The report's tables as rows of text, shared by the terminal and the page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from ..intervals.interval import Interval
from ..verdicts.results import Backtest, PolicyReport, Results
from .findings import segment_doubts
from .formatting import WITHHELD, in_days, level, lift_cells, unsigned_zero
from .lookups import judged

LABELS = {
    "adaptive": "adaptive MIPS",
    "mdr": "doubly robust MIPS",
    "mips": "MIPS",
    "snmips": "self-normalized MIPS",
    "mips_mse": "MIPS, selected features",
    "ips": "IPS",
    "snips": "self-normalized IPS",
    "log_only": "the log alone",
}

MAX_WIDENING = 5  # A table of exploration that widens more comes from a log that hardly explored.

Table = list[list[str]]


def backtest_intervals(backtest: Backtest) -> tuple[Interval, Interval]:
    """Return an arm's predicted value and its observed one."""
    predicted = Interval(backtest.predicted, backtest.lower, backtest.upper, 0)
    observed = Interval(backtest.observed, backtest.observed_lower, backtest.observed_upper, 0)
    return predicted, observed


def _decimals(report: Results) -> int:
    """Return enough decimals for two digits of the first interval that has a width."""
    estimates = (policy.estimates[policy.estimator] for policy in report.policies.values())
    widths = (interval.width for interval in (report.logged, *estimates))
    scale = next((width for width in widths if width > 0), math.inf)
    if scale == math.inf:
        scale = abs(report.logged.value) or 1
    return min(12, max(0, 1 - math.floor(math.log10(scale))))


class Tables:
    """The tables of one reward's report, in which all values have the same number of decimals."""

    def __init__(self, report: Results) -> None:
        self._report = report
        self._level = level(report)
        self._logging = "(logging)" if report.control is None else f"(arm {report.control})"
        self._digits = _decimals(report)

    def cells(self, interval: Interval, sign: str = "") -> list[str]:
        if math.isnan(interval.value):
            return [WITHHELD, ""]
        numbers = (interval.value, interval.lower, interval.upper)
        value, lower, upper = (unsigned_zero(f"{x:{sign},.{self._digits}f}") for x in numbers)
        return [value, f"{lower} to {upper}"]

    def value(self, policy: PolicyReport) -> list[str]:
        if policy.has_seen_log:
            return self.cells(policy.lift)  # It is withheld, and so the value is too.
        return self.cells(policy.estimates[policy.estimator])

    def heading(self) -> str:
        report = self._report
        lists = f" in {report.lists.n_lists:,} lists" if report.lists else ""
        counts = {"used for learning": report.n_trained_on, "left out": report.n_left_out}
        others = "; ".join(f"{count:,} more {what}" for what, count in counts.items() if count)
        others = f" ({others})" if others else ""
        looks = "; the intervals allow for repeated looks" if report.sequential else ""
        return f"{report.n_rounds:,} rounds{lists}{others}, {report.n_items:,} items{looks}"

    def summary(self) -> Table:
        report = self._report
        rows = [["policy", report.reward, self._level, "lift", self._level, "verdict", "rests on"]]
        rows.append([self._logging, *self.cells(report.logged), "", "", "", ""])
        for name, policy in report.policies.items():
            value = self.value(policy)
            rests_on = "" if policy.has_seen_log else policy.rests_on
            rows.append([name, *value, *self.cells(policy.lift, "+"), policy.verdict, rests_on])
        return rows

    def comparisons(self) -> Table:
        rows = [["policy", "against", "difference", self._level, "verdict"]]
        for pair in self._report.comparisons:
            rows.append([pair.first, pair.second, *self.cells(pair.difference, "+"), pair.verdict])
        return rows

    def backtest(self) -> Table:
        rows = [
            ["arm", "predicted", self._level, "observed", self._level, "on shared items", "agree"]
        ]
        for arm, backtest in self._report.backtest.items():
            predicted, observed = backtest_intervals(backtest)
            shared = ""
            if backtest.on_shared:
                gap, ends = self.cells(backtest.on_shared, "+")
                shared = f"{gap} ({ends})"
            agree = "yes" if backtest.agree else "no"
            if backtest.doubt:
                agree = "cannot tell"
            rows.append([arm, *self.cells(predicted), *self.cells(observed), shared, agree])
        return rows

    def ways(self) -> Iterator[tuple[str, Table]]:
        """Yield a titled table for each candidate with a choice beyond waiting and an A/B test."""
        report = self._report
        for name, policy in report.policies.items():
            if policy.plan is None or len(policy.plan.ways) <= 2:
                continue
            rows = [["way", "takes", f"{report.reward} lost, at most"]]
            for way in policy.plan.ways:
                if way.rounds is None:
                    rows.append([way.how, "out of reach", ""])
                else:
                    length = f"{way.rounds:,} rounds" if way.days is None else in_days(way.days)
                    lost = float(f"{way.reward_lost:.2g}")
                    rows.append([way.how, length, f"{lost:,.10g}"])
            yield f"Ways to settle {name} on {report.reward}", rows

    def estimates(self, policy: PolicyReport) -> Table:
        rows = [["estimator", "value", self._level]]
        for key, estimate in policy.estimates.items():
            label = LABELS.get(key, key)
            if key == policy.estimator:
                label += " (used)"
            rows.append([label, *self.cells(estimate)])
        return rows

    def segments(self) -> Iterator[tuple[str, Table, list[str]]]:
        """Yield for each candidate a title, its table by segment, and the doubts about those."""
        report = self._report
        if not report.segments:
            return
        for name in judged(report):
            title = f"{name} on {report.reward}, by {report.by}"
            table = self._breakdown(name, report.segments, "segment")
            yield title, table, segment_doubts(report, name)

    def follow_ups(self) -> Iterator[tuple[str, Table]]:
        """Yield titled tables of the values per list, the lifts over time, and exploration."""
        report = self._report
        reward = report.reward
        if report.lists:
            size = report.lists.slots_per_list
            values = {self._logging: report.logged.times(size)}
            values |= {name: p.per_list for name, p in judged(report).items() if p.per_list}
            rows = ([name, *self.cells(value)] for name, value in values.items())
            yield f"{reward} per list of {size:.3g} slots", [["policy", reward, self._level], *rows]
        for name, policy in judged(report).items():
            if len(report.periods) > 1:
                table = self._breakdown(name, report.periods, "from")
                yield f"{name} on {reward}, over time", table
            widths = [value.width for _, value in policy.exploration]
            if widths and not policy.doubt and max(widths) <= MAX_WIDENING * min(widths):
                yield f"What exploration costs: {name} on {reward}", self._exploration(policy)

    def _breakdown(self, name: str, segments: Mapping[str, Results], heading: str) -> Table:
        """Return a row for each segment or period. A cell's second line is its small print."""
        interval = level(next(iter(segments.values())))
        rows = [[f"{heading}\n(rounds)", "verdict", f"lift\n({interval})", self._report.reward]]
        for label, segment in segments.items():
            policy = segment.policies[name]
            value = self.cells(policy.estimates[policy.estimator])[0]
            lift = "{}\n({})".format(*lift_cells(segment, policy.lift))
            rows.append([f"{label}\n({segment.n_rounds:,})", policy.verdict, lift, value])
        return rows

    def _exploration(self, policy: PolicyReport) -> Table:
        rows = [["random items", self._report.reward, self._level, "change"]]
        greedy = policy.exploration[0][1].value
        for epsilon, value in policy.exploration:
            change = ""
            if epsilon and greedy:
                change = unsigned_zero(f"{(value.value - greedy) / abs(greedy):+.1%}")
            rows.append([f"{epsilon:.0%}", *self.cells(value), change])
        return rows
