"""The report in a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator

from ..outcomes import column_lines
from ..validation import printable
from ..verdicts.results import Results
from . import brief, findings, plans, sweep
from .formatting import reward_suffix
from .layout import Table, Tables
from .ledger import ledger_lines, record_lines
from .lookups import by_reward, judged

WIDTH = 92
_MORE = "The notes, assumptions and other figures: --details, or print(report.details())."

Block = list[str]  # Lines that stand together, between blank ones. An empty block is left out.


def render(report: Results) -> str:
    """Write the decision, on one screen."""
    return _joined(_brief_blocks(report))


def details(report: Results) -> str:
    """Write the whole report."""
    return _joined(_detailed_blocks(report))


def _brief_blocks(report: Results) -> Iterator[Block]:
    yield [brief.plain(Tables(report).heading(), report)]
    if sweep.is_sweep(report):
        overview = " ".join([sweep.overview(report), *sweep.remarks(report)])
        yield _wrap([brief.plain(overview, report)])
        yield _table(sweep.shortlist(report))
        report = sweep.only(report, sweep.leader(report))
    for name in report.policies:
        verdict = brief.plain("".join(findings.verdict_parts(report, name)), report)
        yield _paragraph([verdict, *brief.findings_of(report, name)])
    yield _wrap(brief.remarks(report))
    yield _table(brief.table(report))
    for title, (header, *rows), doubts in Tables(report).segments():
        header = [brief.plain(cell, report) for cell in header]
        doubts = [brief.plain(doubt, report) for doubt in doubts]
        yield _titled(title, [header, *rows]) + _wrap(doubts, "  ")
    yield _wrap(brief.warnings(report), "! ")
    yield _paragraph(brief.next_steps(report), "Next: ")
    yield from _inputs(report)
    yield [_MORE]


def _detailed_blocks(report: Results) -> Iterator[Block]:
    results = by_reward(report)
    yield [Tables(report).heading()]
    for result in results:
        yield from _decision(result)
    for result in results:
        for title, table, doubts in Tables(result).segments():
            yield _titled(title, table) + _wrap(doubts, "  ")
    for result in results:
        for title, table in Tables(result).follow_ups():
            yield _titled(title, table)
    for result in results:
        yield from _estimates(result, reward_suffix(report, result))
    yield _bullets("Assumptions", report.assumptions)
    yield _bullets("Notes", report.notes)
    yield _bullets("Record", record_lines(report))


def _decision(report: Results) -> Iterator[Block]:
    for name in report.policies:
        sentences = (
            "".join(findings.verdict_parts(report, name)),
            findings.log_alone(report, name),
            findings.nearest_check(report, name),
            findings.within_log(report, name),
            findings.like_for_like(report, name),
            findings.guardrails(report, name),
        )
        yield _paragraph(filter(None, sentences))
    if report.backtest:
        yield _wrap([findings.backtest(report)])
    yield from _inputs(report)
    tables = Tables(report)
    yield _table(tables.summary())
    if report.backtest:
        yield _table(tables.backtest())
    if report.comparisons:
        yield _table(tables.comparisons())
    yield _wrap(findings.corrections(report))
    yield _wrap(findings.warnings(report), "! ")
    yield _wrap(plans.steps(report))
    for title, table in tables.ways():
        yield _titled(title, table)


def _estimates(report: Results, suffix: str) -> Iterator[Block]:
    tables = Tables(report)
    for name, policy in judged(report).items():
        title = f"{name}{suffix}: {policy.verdict}, because {policy.reason}."
        sentences = findings.facts(policy) + findings.checks(report, policy)
        yield _titled(title, tables.estimates(policy)) + _wrap(sentences, "  ")


def _inputs(report: Results) -> Iterator[Block]:
    lines = ledger_lines(report.outcomes, report.remarks)
    yield _bullets("Rows, as they were counted:", (brief.plain(line, report) for line in lines))
    yield _bullets("Columns, as they were read:", column_lines(report.columns))


def _joined(blocks: Iterable[Block]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _bullets(title: str, items: Iterable[str]) -> Block:
    lines = _wrap(items, "  - ")
    return [title, *lines] if lines else []


def _titled(title: str, table: Table) -> Block:
    return _wrap([title]) + ["  " + line for line in _table(table)]


def _paragraph(sentences: Iterable[str], bullet: str = "") -> Block:
    return _wrap([" ".join(sentences)], bullet)


def _wrap(texts: Iterable[str], bullet: str = "") -> Block:
    """Start each text on a new line, after the bullet, and indent its other lines to match."""
    wrapper = textwrap.TextWrapper(
        WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet), break_on_hyphens=False
    )
    return [wrapper.fill(printable(text)) for text in texts]


def _table(table: Table) -> Block:
    rows = [[printable(cell.replace("\n", " ")) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
