"""The report in a terminal."""

from __future__ import annotations

import textwrap

from ..checks import printable
from ..decision.results import Results
from . import findings
from .layout import Table, Tables

WIDTH = 92


def render(report: Results) -> str:
    each = findings.by_reward(report)
    lines = [Tables(report).heading()]
    for result in each:
        lines += _decision(result)
    for title, table, remarks in (part for result in each for part in Tables(result).segments()):
        lines += [*_titled(title, table), *(_wrap(remark, "  ") for remark in remarks)]
    for title, table in (part for result in each for part in Tables(result).follow_ups()):
        lines += _titled(title, table)
    for result in each:
        tables, suffix = Tables(result), f" on {result.reward}" * (len(each) > 1)
        for name, policy in findings.judged(result).items():
            lines += ["", _wrap(f"{name}{suffix}: {policy.verdict}, because {policy.reason}.", "")]
            lines += ["  " + line for line in _table(tables.estimates(policy))]
            lines += [_wrap(fact, "  ") for fact in findings.facts(policy)]
    for title, items in (("Assumptions", report.assumptions), ("Notes", report.notes)):
        if items:
            lines += ["", title, *(_wrap(item, "  - ") for item in items)]
    return "\n".join(lines)


def _decision(report: Results) -> list[str]:
    tables = Tables(report)
    lines = ["", *(_wrap("".join(findings.verdict_parts(report, n)), "") for n in report.policies)]
    for text in filter(
        None, [*(findings.provable(report, n) for n in report.policies), findings.backtest(report)]
    ):
        lines += ["", _wrap(text, "")]
    if report.columns:
        lines += [
            "",
            "Columns, as they were read",
            *(_wrap(own, "  - ") for own in tables.columns()),
        ]
    lines += ["", *_table(tables.summary())]
    if report.backtest:
        lines += ["", *_table(tables.backtest())]
    if report.comparisons:
        lines += ["", *_table(tables.comparisons())]
    warnings = [f"{names}: {warning}" for warning, names in findings.warnings(report).items()]
    for bullet, texts in (
        ("", findings.corrections(report)),
        ("! ", warnings),
        ("", findings.steps(report)),
    ):
        wrapped = [_wrap(text, bullet) for text in texts]
        lines += ["", *wrapped] if wrapped else []
    return lines + [line for title, table in tables.ways() for line in _titled(title, table)]


def _titled(title: str, table: Table) -> list[str]:
    return ["", _wrap(title, ""), *("  " + line for line in _table(table))]


def _wrap(text: str, bullet: str) -> str:
    indent = " " * len(bullet)
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=bullet,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _table(table: Table) -> list[str]:
    rows = [[printable(cell.replace("\n", " ")) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
