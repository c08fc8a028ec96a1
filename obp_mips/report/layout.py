"""The report's tables as rows of text, shared by the terminal and the page."""

from __future__ import annotations

import math

from ..decision.results import PolicyReport, Results
from ..inference.interval import Interval

ESTIMATORS = {
    "mdr": "doubly robust MIPS",
    "mips": "MIPS",
    "snmips": "self-normalized MIPS",
    "mips_mse": "MIPS, selected features",
    "ips": "IPS",
    "snips": "self-normalized IPS",
}

Table = list[list[str]]


class Tables:
    def __init__(self, report: Results) -> None:
        self._report, self.level = report, f"{100 * (1 - report.alpha):g}% interval"
        width = report.logged.upper - report.logged.lower
        scale = width if 0 < width < math.inf else abs(report.logged.value) or 1
        self._digits = min(12, max(0, 1 - math.floor(math.log10(scale))))

    def _cells(self, found: Interval, sign: str = "") -> list[str]:
        spec = f"{sign},.{self._digits}f"
        return [format(found.value, spec), f"{found.lower:{spec}} to {found.upper:{spec}}"]

    def heading(self) -> str:
        return f"{self._report.n_rounds:,} rounds, {self._report.n_items:,} items"

    def summary(self) -> Table:
        rows = [["policy", "value", self.level, "lift", self.level, "verdict"]]
        rows.append(["(logging)", *self._cells(self._report.logged), "", "", ""])
        for name, policy in self._report.policies.items():
            value = self._cells(policy.estimates[policy.estimator])
            rows.append([name, *value, *self._cells(policy.lift, "+"), policy.verdict])
        return rows

    def comparisons(self) -> Table:
        rows = [["policy", "against", "difference", self.level, "verdict"]]
        for c in self._report.comparisons:
            rows.append([c.first, c.second, *self._cells(c.difference, "+"), c.verdict])
        return rows

    def estimates(self, policy: PolicyReport) -> Table:
        rows = [["estimator", "value", self.level]]
        for key, found in policy.estimates.items():
            rows.append(
                [ESTIMATORS[key] + " (used)" * (key == policy.estimator), *self._cells(found)]
            )
        return rows

    def facts(self, policy: PolicyReport) -> list[str]:
        figures = policy.diagnostics
        facts = [f"Features: {', '.join(policy.features)}."] if policy.features else []
        if policy.selected_features:
            facts.append(f"Selection kept: {', '.join(policy.selected_features)}.")
        facts.append(
            f"Effective sample size {figures.effective_sample_size:,.0f}; "
            f"largest weight {figures.max_weight:,.1f}; mean weight {figures.mean_weight:.2f}."
        )
        return facts
