"""The report in a terminal."""

from __future__ import annotations

import textwrap

from ..checks import printable
from ..decision.results import Results
from .layout import Table, Tables

WIDTH = 92


def render(report: Results) -> str:
    tables = Tables(report)
    lines = [tables.heading(), "", *_table(tables.summary())]
    if report.comparisons:
        lines += ["", *_table(tables.comparisons())]
    if corrections := tables.correction():
        lines += ["", *(_wrap(line, "") for line in corrections)]
    for name, policy in report.policies.items():
        lines += ["", _wrap(f"{name}: {policy.verdict}, because {policy.reason}.", "")]
        lines += ["  " + line for line in _table(tables.estimates(policy))]
        lines += [_wrap(fact, "  ") for fact in tables.facts(policy)]
        lines += [_wrap(warning, "  ! ") for warning in policy.warnings]
    for title, items in (("Assumptions", report.assumptions), ("Notes", report.notes)):
        if items:
            lines += ["", title, *(_wrap(item, "  - ") for item in items)]
    return "\n".join(lines)


def _wrap(text: str, bullet: str) -> str:
    indent = " " * len(bullet)
    return textwrap.fill(printable(text), WIDTH, initial_indent=bullet, subsequent_indent=indent)


def _table(table: Table) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
