"""The report's tables as rows of text, shared by the terminal and the page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from ..intervals.interval import Interval
from ..verdicts.results import PolicyReport, Results
from .findings import WITHHELD, in_days, judged, level, lift_cells, segment_doubts, unsigned_zero

ESTIMATORS = {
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


class Tables:
    def __init__(self, report: Results) -> None:
        self._report, self.level = report, level(report)
        self._logging = "(logging)" if report.control is None else f"(arm {report.control})"
        estimates = (policy.estimates[policy.estimator] for policy in report.policies.values())
        widths = (interval.upper - interval.lower for interval in (report.logged, *estimates))
        width = next((width for width in widths if width > 0), 0)
        scale = width if 0 < width < math.inf else abs(report.logged.value) or 1
        self._digits = min(12, max(0, 1 - math.floor(math.log10(scale))))

    def cells(self, interval: Interval, sign: str = "") -> list[str]:
        if math.isnan(interval.value):
            return [WITHHELD, ""]
        numbers = (interval.value, interval.lower, interval.upper)
        value, lower, upper = (unsigned_zero(f"{x:{sign},.{self._digits}f}") for x in numbers)
        return [value, f"{lower} to {upper}"]

    def value(self, policy: PolicyReport) -> list[str]:
        return self.cells(
            policy.lift if policy.has_seen_log else policy.estimates[policy.estimator]
        )

    def heading(self) -> str:
        report = self._report
        lists = f" in {report.lists.n_lists:,} lists" if report.lists else ""
        counts = {"used for learning": report.n_trained_on, "left out": report.n_left_out}
        others = "; ".join(f"{count:,} more {what}" for what, count in counts.items() if count)
        others = f" ({others})" if others else ""
        looks = "; the intervals allow for repeated looks" if report.sequential else ""
        return f"{report.n_rounds:,} rounds{lists}{others}, {report.n_items:,} items{looks}"

    def summary(self) -> Table:
        rows = [
            ["policy", self._report.reward, self.level, "lift", self.level, "verdict", "rests on"]
        ]
        rows.append([self._logging, *self.cells(self._report.logged), "", "", "", ""])
        for name, policy in self._report.policies.items():
            value = self.value(policy)
            rests_on = "" if policy.has_seen_log else policy.rests_on
            rows.append([name, *value, *self.cells(policy.lift, "+"), policy.verdict, rests_on])
        return rows

    def comparisons(self) -> Table:
        rows = [["policy", "against", "difference", self.level, "verdict"]]
        for c in self._report.comparisons:
            rows.append([c.first, c.second, *self.cells(c.difference, "+"), c.verdict])
        return rows

    def backtest(self) -> Table:
        rows = [
            ["arm", "predicted", self.level, "observed", self.level, "on shared items", "agree"]
        ]
        for arm, backtest in self._report.backtest.items():
            each = (
                (backtest.predicted, backtest.lower, backtest.upper),
                (backtest.observed, backtest.observed_lower, backtest.observed_upper),
            )
            cells = (cell for numbers in each for cell in self.cells(Interval(*numbers, 0)))
            shared = (
                "{} ({})".format(*self.cells(backtest.on_shared, "+")) if backtest.on_shared else ""
            )
            rows.append(
                [
                    arm,
                    *cells,
                    shared,
                    "cannot tell" if backtest.doubt else "yes" if backtest.agree else "no",
                ]
            )
        return rows

    def ways(self) -> Iterator[tuple[str, Table]]:
        """For the candidates that have a choice beyond waiting and an A/B test."""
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
                    rows.append([way.how, length, f"{float(f'{way.reward_lost:.2g}'):,.10g}"])
            yield f"Ways to settle {name} on {report.reward}", rows

    def estimates(self, policy: PolicyReport) -> Table:
        rows = [["estimator", "value", self.level]]
        for key, estimate in policy.estimates.items():
            rows.append(
                [
                    ESTIMATORS.get(key, key) + " (used)" * (key == policy.estimator),
                    *self.cells(estimate),
                ]
            )
        return rows

    def segments(self) -> Iterator[tuple[str, Table, list[str]]]:
        """Each with its title and its remarks. A cell's second line is the lesser."""
        report = self._report
        for name in judged(report) if report.segments else ():
            title = f"{name} on {report.reward}, by {report.by}"
            yield (
                title,
                self._parts(name, report.segments, "segment"),
                list(segment_doubts(report, name)),
            )

    def follow_ups(self) -> Iterator[tuple[str, Table]]:
        report, reward = self._report, self._report.reward
        if report.lists:
            size = report.lists.slots_per_list
            values = {self._logging: report.logged.times(size)}
            values |= {name: p.per_list for name, p in judged(report).items() if p.per_list}
            rows = ([name, *self.cells(value)] for name, value in values.items())
            yield f"{reward} per list of {size:.3g} slots", [["policy", reward, self.level], *rows]
        for name, policy in judged(report).items():
            if len(report.periods) > 1:
                yield f"{name} on {reward}, over time", self._parts(name, report.periods, "from")
            widths = [value.upper - value.lower for _, value in policy.exploration]
            if widths and not policy.doubt and max(widths) <= MAX_WIDENING * min(widths):
                yield f"What exploration costs: {name} on {reward}", self._exploration(policy)

    def _parts(self, name: str, segments: Mapping[str, Results], kind: str) -> Table:
        interval = level(next(iter(segments.values())))
        rows = [[f"{kind}\n(rounds)", "verdict", f"lift\n({interval})", self._report.reward]]
        for label, segment in segments.items():
            policy = segment.policies[name]
            value = self.cells(policy.estimates[policy.estimator])[0]
            lift = "{}\n({})".format(*lift_cells(segment, policy.lift))
            rows.append([f"{label}\n({segment.n_rounds:,})", policy.verdict, lift, value])
        return rows

    def _exploration(self, policy: PolicyReport) -> Table:
        rows = [["random items", self._report.reward, self.level, "change"]]
        greedy = policy.exploration[0][1].value
        for epsilon, value in policy.exploration:
            change = (
                unsigned_zero(f"{(value.value - greedy) / abs(greedy):+.1%}")
                if epsilon and greedy
                else ""
            )
            rows.append([f"{epsilon:.0%}", *self.cells(value), change])
        return rows
