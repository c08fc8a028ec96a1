"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from html import escape

from ..outcomes import column_lines
from ..verdicts.results import Results
from . import brief, findings, plans, sweep
from .figures import figures
from .formatting import reward_suffix
from .layout import Table, Tables
from .ledger import ledger_lines, record_lines
from .lift_plot import COLOURS, backtest_plot, lift_plot, period_plot, slot_plot, sweep_plot
from .lookups import by_reward, judged

# Every rule is under one class, so that a notebook's own page is left alone.
_RULES = {
    "": "font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 46rem;"
    "margin: 0 auto; padding: .5rem 1rem 2rem; overflow-wrap: anywhere",
    "h1": "font-size: 1rem; font-weight: 400; color: #555; margin: .5rem 0",
    "h2": "font-size: 1.15rem; margin: 1.8rem 0 .4rem",
    "h3": "font-size: 1rem; margin: 1.2rem 0 0",
    "p": "margin: .5rem 0",
    ".finding": "font-size: 1.1rem",
    ".basis": "color: #555; font-size: 14px; margin-top: -.3rem",
    ".columns": "font-size: 14px; padding-left: 1.2rem",
    ".scroll": "overflow-x: auto",
    "table": "border-collapse: collapse; margin: .4rem 0 1rem; font-size: 14px;"
    "font-variant-numeric: tabular-nums; white-space: nowrap",
    ".wraps table": "white-space: normal; overflow-wrap: normal",
    "th": "text-align: left; padding: .25rem .7rem .25rem 0; border-bottom: 1px solid #ccc",
    "td": "text-align: left; padding: .25rem .7rem .25rem 0; border-bottom: 1px solid #eee",
    ".warning": "background: #fff6e0; border-left: 4px solid #e69f00; padding: .4rem .8rem",
    "small": "display: block; color: #555; font-size: 12px; font-weight: 400",
    "details": "border-top: 1px solid #ddd; padding: .5rem 0",
    "summary": "cursor: pointer",
    "figure": "margin: 1rem 0; max-width: 32rem",
    ".lifts": "max-width: none",
    "svg text": "font-size: 13px; fill: #555",
    "svg .name": "font-size: 14px; fill: #222; paint-order: stroke; stroke: #fff;stroke-width: 5px",
    "img": "width: 100%",
    "figcaption": "color: #555; font-size: 13px",
    **{f".{v.split()[0]}": f"color: {c}; font-weight: 700" for v, c in COLOURS.items()},
}
_STYLE = "\n".join(f".obp-mips {selector} {{ {rule} }}" for selector, rule in _RULES.items())


def render(report: Results) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        "<title>Policy evaluation</title>"
    )
    body = f'<body style="margin: 0">\n{fragment(report)}\n</body>'
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n{body}</html>\n'


def fragment(report: Results) -> str:
    """Return the page's body and style. What decides comes first, and how it was found last."""
    body = [_text("h1", brief.plain(Tables(report).heading(), report))]
    if sweep.is_sweep(report):
        body += _sweep(report)
        report = sweep.only(report, sweep.leader(report))
    body += _first_screen(report)
    body += _further_findings(report)
    body += _method(report)
    content = "\n".join(body)
    return f'<style>{_STYLE}</style>\n<div class="obp-mips">\n{content}\n</div>'


def _sweep(report: Results) -> Iterator[str]:
    yield _text("p", brief.plain(sweep.overview(report), report), "finding")
    yield sweep_plot(report) if judged(report) else ""
    yield _table(sweep.shortlist(report))
    yield from _paragraphs(sweep.remarks(report))
    yield _folded("Every candidate", [_table(Tables(report).summary())])
    yield _text("h2", sweep.leader(report))


def _first_screen(report: Results) -> Iterator[str]:
    yield from _decision(report)
    yield _text("h3", "Next step")
    yield from _paragraphs(brief.next_steps(report))
    yield from _paragraphs(brief.warnings(report), "warning")
    if lines := ledger_lines(report.outcomes, report.remarks):
        yield _text("h3", "Rows, as they were counted")
        yield from _bullets((brief.plain(line, report) for line in lines), "columns")


def _further_findings(report: Results) -> Iterator[str]:
    results = by_reward(report)
    for result in results[1:]:
        yield _text("h2", f"On {result.reward}")
        yield from _decision(result)
    for result in results:
        yield from _evidence(result, reward_suffix(report, result))
    if lines := list(column_lines(report.columns)):
        yield _text("h2", "Columns, as they were read")
        yield from _bullets(lines, "columns")
    for result in results:
        for title, table, doubts in Tables(result).segments():
            yield _text("h2", title)
            yield _table(table)
            yield from _paragraphs(doubts)
    follow_ups = [titled for result in results for titled in Tables(result).follow_ups()]
    if follow_ups:
        yield _text("h2", "More answers")
        yield from (_folded(title, [_table(table)]) for title, table in follow_ups)


def _method(report: Results) -> Iterator[str]:
    yield _text("h2", "How this was found")
    warnings = []
    for result in by_reward(report):
        yield from _details(result, reward_suffix(report, result), has_plots=result is report)
        warnings += findings.warnings(result)
    sections = {
        "Warnings, with their options": list(dict.fromkeys(warnings)),
        "Assumptions": report.assumptions,
        "Notes": report.notes,
        "Record: the version, the inputs and the options": record_lines(report),
    }
    for title, items in sections.items():
        if items:
            yield _folded(title, _bullets(items))


def _decision(report: Results) -> Iterator[str]:
    for name in report.policies:
        parts = findings.verdict_parts(report, name)
        before, verdict, after = (brief.plain(text, report) for text in parts)
        yield f'<p class="finding">{escape(before)}{_verdict(verdict)}{escape(after)}</p>'
        yield from _paragraphs(brief.findings_of(report, name), "basis")
    yield from _paragraphs(brief.remarks(report))
    yield lift_plot(report) if judged(report) else ""


def _evidence(report: Results, suffix: str) -> Iterator[str]:
    if report.backtest:
        yield _text("h2", f"Each arm{suffix}, predicted from the others")
        yield backtest_plot(report)
    if len(report.periods) > 1 and judged(report):
        yield _text("h2", f"The lift{suffix} over time")
        yield from (period_plot(report, name) for name in judged(report))
    for title, table in Tables(report).ways():
        rows = [[brief.plain(cell, report) for cell in row] for row in table]
        yield _text("h2", title)
        yield _table(rows, wraps=True)


def _details(report: Results, suffix: str, *, has_plots: bool) -> Iterator[str]:
    tables = Tables(report)
    overview = [_table(tables.summary())]
    if report.comparisons:
        overview.append(_table(tables.comparisons()))
    overview += _paragraphs(findings.corrections(report))
    yield _folded(f"Values and comparisons{suffix}", overview)
    if report.backtest:
        yield _folded(f"The arms' figures{suffix}", [_table(tables.backtest())])
    if has_plots and report.lists and report.lists.slot_intervals:
        yield _folded("How often each slot is looked at", [slot_plot(report)])
    for name, policy in judged(report).items():
        elements = [
            _text("p", f"{policy.verdict.capitalize()}, because {policy.reason}."),
            _table(tables.estimates(policy)),
            _text("p", " ".join(findings.facts(policy))),
            *_paragraphs(findings.checks(report, policy)),
            _text("p", plans.next_step(report, name)),
        ]
        if has_plots:
            elements += figures(report, policy)
        yield _folded(f"Estimators and diagnostics: {name}{suffix}", elements)


def _opening(tag: str, css_class: str) -> str:
    return f'<{tag} class="{css_class}">' if css_class else f"<{tag}>"


def _text(tag: str, text: str, css_class: str = "") -> str:
    return f"{_opening(tag, css_class)}{escape(text)}</{tag}>"


def _paragraphs(texts: Iterable[str], css_class: str = "") -> list[str]:
    return [_text("p", text, css_class) for text in texts]


def _bullets(items: Iterable[str], css_class: str = "") -> list[str]:
    return [_opening("ul", css_class), *(_text("li", item) for item in items), "</ul>"]


def _folded(title: str, elements: Iterable[str]) -> str:
    return f"<details>{_text('summary', title)}{''.join(elements)}</details>"


def _verdict(verdict: str) -> str:
    return _text("span", verdict, css_class=verdict.split()[0])


def _table(table: Table, *, wraps: bool = False) -> str:
    if "verdict" in table[0]:  # It goes second, so that a phone shows it without scrolling.
        column = table[0].index("verdict")
        table = [[row[0], row[column], *row[1:column], *row[column + 1 :]] for row in table]
    rows = [_row("th", table[0]), *(_row("td", row) for row in table[1:])]
    css_class = "scroll wraps" if wraps else "scroll"
    return f'<div class="{css_class}"><table>{"".join(rows)}</table></div>'


def _row(tag: str, texts: Iterable[str]) -> str:
    """Return a table's row, in which the lines after a cell's first are small print."""
    cells = []
    for text in texts:
        first, *rest = text.split("\n")
        content = _verdict(text) if text in COLOURS else escape(first)
        content += "".join(_text("small", line) for line in rest)
        cells.append(f"<{tag}>{content}</{tag}>")
    return f"<tr>{''.join(cells)}</tr>"
