"""The report in a terminal."""

from __future__ import annotations

import textwrap

from ..validation import column_lines, printable
from ..verdicts.results import Results
from . import brief, findings, sweep
from .layout import Table, Tables
from .ledger import ledger_lines, record_lines

WIDTH = 92


def render(report: Results) -> str:
    """The decision, on one screen."""
    blocks = [[brief.plain(Tables(report).heading(), report)]]
    if sweep.is_sweep(report):
        texts = [sweep.overview(report), *sweep.remarks(report)]
        blocks += [
            [_wrap(brief.plain(" ".join(texts), report), "")],
            _table(sweep.shortlist(report)),
        ]
        report = sweep.only(report, sweep.leader(report))
    for name in report.policies:
        verdict = brief.plain("".join(findings.verdict_parts(report, name)), report)
        blocks.append([_wrap(" ".join([verdict, *brief.findings_of(report, name)]), "")])
    remarks = filter(None, [findings.caveat(report), findings.backtest(report)])
    blocks += [
        [_wrap(brief.plain(text, report), "") for text in remarks],
        _table(brief.table(report)),
    ]
    for title, table, doubts in Tables(report).segments():
        rows = [[brief.plain(cell, report) for cell in table[0]], *table[1:]]
        blocks.append(
            [*_titled(title, rows)[1:], *(_wrap(brief.plain(x, report), "  ") for x in doubts)]
        )
    blocks.append([_wrap(text, "! ") for text in brief.warnings(report)])
    blocks += [
        [_wrap(" ".join(brief.next_steps(report)), "Next: ")],
        _rows(report),
        _columns(report),
    ]
    blocks.append(
        ["The notes, assumptions and other figures: --details, or print(report.details())."]
    )
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _rows(report: Results) -> list[str]:
    lines = ledger_lines(report.outcomes, report.remarks)
    wrapped = [_wrap(brief.plain(line, report), "  - ") for line in lines]
    return ["Rows, as they were counted:", *wrapped] if wrapped else []


def _columns(report: Results) -> list[str]:
    lines = [_wrap(line, "  - ") for line in column_lines(report.columns)]
    return ["Columns, as they were read:", *lines] if lines else []


def details(report: Results) -> str:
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
            lines += [_wrap(check, "  ") for check in findings.checks(result, policy)]
    said = {
        "Assumptions": report.assumptions,
        "Notes": report.notes,
        "Record": record_lines(report),
    }
    for title, items in said.items():
        if items:
            lines += ["", title, *(_wrap(item, "  - ") for item in items)]
    return "\n".join(lines)


def _decision(report: Results) -> list[str]:
    tables = Tables(report)
    lines = []
    for name in report.policies:
        verdict = "".join(findings.verdict_parts(report, name))
        said = (
            findings.log_alone,
            findings.nearest_check,
            findings.provable,
            findings.like_for_like,
            findings.guardrails,
        )
        beside = [sentence(report, name) for sentence in said]
        lines += ["", _wrap(" ".join([verdict, *filter(None, beside)]), "")]
    if report.backtest:
        lines += ["", _wrap(findings.backtest(report), "")]
    for block in filter(None, [_rows(report), _columns(report)]):
        lines += ["", *block]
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
