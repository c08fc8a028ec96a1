"""The report's tables as rows of text, shared by the terminal and the page."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ..decision.results import Comparison, PolicyReport, Results
from ..inference.interval import Interval

ESTIMATORS = {
    "adaptive": "adaptive MIPS",
    "mdr": "doubly robust MIPS",
    "mips": "MIPS",
    "snmips": "self-normalized MIPS",
    "mips_mse": "MIPS, selected features",
    "ips": "IPS",
    "snips": "self-normalized IPS",
}

_DIRECT_EFFECT = "Items differ beyond their features, so MIPS on features alone may be biased here."
_RESTS_ON = {
    "log": "The logged items themselves support this interval.",
    "model": "This interval needs the features, ranks or scores to explain the reward.",
}

Table = list[list[str]]


class Tables:
    def __init__(self, report: Results) -> None:
        self._report, self.level = report, f"{100 * (1 - report.alpha):g}% interval"
        own = (policy.estimates[policy.estimator] for policy in report.policies.values())
        widths = (found.upper - found.lower for found in (report.logged, *own))
        width = next((width for width in widths if width > 0), 0)
        scale = width if 0 < width < math.inf else abs(report.logged.value) or 1
        self._digits = min(12, max(0, 1 - math.floor(math.log10(scale))))

    def _cells(self, found: Interval, sign: str = "") -> list[str]:
        spec = f"{sign},.{self._digits}f"
        return [format(found.value, spec), f"{found.lower:{spec}} to {found.upper:{spec}}"]

    def heading(self) -> str:
        return f"{self._report.n_rounds:,} rounds, {self._report.n_items:,} items"

    def summary(self) -> Table:
        rows = [["policy", "value", self.level, "lift", self.level, "verdict", "rests on"]]
        rows.append(["(logging)", *self._cells(self._report.logged), "", "", "", ""])
        for name, policy in self._report.policies.items():
            value = self._cells(policy.estimates[policy.estimator])
            rows.append(
                [name, *value, *self._cells(policy.lift, "+"), policy.verdict, policy.rests_on]
            )
        return rows

    def correction(self) -> list[str]:
        """Which verdicts survive Bonferroni's correction, if there are several to correct for."""
        report, lines = self._report, []
        pairs = {f"{c.first} against {c.second}": c for c in report.comparisons}
        results: Mapping[str, PolicyReport | Comparison]
        for what, results in (("candidates", report.policies), ("pairs", pairs)):
            given = [name for name, found in results.items() if found.verdict != "cannot tell"]
            lost = ", ".join(name for name in given if not results[name].survives_correction)
            if len(results) > 1 and given:
                which = f"Every verdict but that on {lost}" if lost else "Every verdict"
                is_none = not any(found.survives_correction for found in results.values())
                which = "No verdict" if is_none else which
                lines.append(f"{which} survives a correction for the {len(results)} {what}.")
        return lines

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
        if policy.weighted_features and policy.weighted_features != policy.features:
            facts.append(f"Weighted by: {', '.join(policy.weighted_features)}.")
        if policy.selected_features:
            facts.append(f"Selection kept: {', '.join(policy.selected_features)}.")
        facts.append(
            f"Effective sample size {figures.effective_sample_size:,.0f}; "
            f"largest weight {figures.max_weight:,.1f}; mean weight {figures.mean_weight:.2f}."
        )
        direct = [_DIRECT_EFFECT] * (policy.has_direct_effect and policy.estimator == "adaptive")
        return [_RESTS_ON[policy.rests_on], *direct, *facts]
