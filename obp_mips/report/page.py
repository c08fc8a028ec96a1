"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from html import escape

from ..validation import column_lines
from ..verdicts.results import Results
from . import brief, findings, sweep
from .figures import figures
from .layout import Table, Tables
from .ledger import ledger_lines, record_lines
from .lift_plot import COLOURS, backtest_plot, lift_plot, period_plot, slot_plot, sweep_plot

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
    """What decides comes first. How it was found is folded away."""
    body = [_text("h1", brief.plain(Tables(report).heading(), report))]
    if sweep.is_sweep(report):
        body += _sweep(report)
        report = sweep.only(report, sweep.leader(report))
    each = findings.by_reward(report)
    body += _decision(report)
    body += [_text("h3", "Next step"), *(_text("p", step) for step in brief.next_steps(report))]
    body += [f'<p class="warning">{escape(text)}</p>' for text in brief.warnings(report)]
    if lines := list(ledger_lines(report.outcomes, report.remarks)):
        rows = (_text("li", brief.plain(line, report)) for line in lines)
        body += [_text("h3", "Rows, as they were counted"), '<ul class="columns">', *rows, "</ul>"]
    for other in each[1:]:
        body += [_text("h2", f"On {other.reward}"), *_decision(other)]
    body += [
        part
        for result in each
        for part in _evidence(result, f" on {result.reward}" * (len(each) > 1))
    ]
    if read := [_text("li", line) for line in column_lines(report.columns)]:
        body += [_text("h2", "Columns, as they were read"), '<ul class="columns">', *read, "</ul>"]
    for title, table, remarks in (part for result in each for part in Tables(result).segments()):
        body += [_text("h2", title), _table(table), *(_text("p", text) for text in remarks)]
    if more := [part for result in each for part in Tables(result).follow_ups()]:
        body += [_text("h2", "More answers"), *(_folded(t, [_table(table)]) for t, table in more)]
    body.append(_text("h2", "How this was found"))
    for result in each:
        body += _details(
            result, f" on {result.reward}" * (len(each) > 1), has_plots=result is report
        )
    warned = [
        f"{names}: {text}"
        for subreport in each
        for text, names in findings.warnings(subreport).items()
    ]
    lists = {
        "Warnings, with their options": list(dict.fromkeys(warned)),
        "Assumptions": report.assumptions,
        "Notes": report.notes,
        "Record: the version, the inputs and the options": record_lines(report),
    }
    for title, items in lists.items():
        if items:
            body.append(_folded(title, ["<ul>", *(_text("li", item) for item in items), "</ul>"]))
    content = "\n".join(body)
    return f'<style>{_STYLE}</style>\n<div class="obp-mips">\n{content}\n</div>'


def _sweep(report: Results) -> Iterator[str]:
    yield f'<p class="finding">{escape(brief.plain(sweep.overview(report), report))}</p>'
    yield sweep_plot(report) if findings.judged(report) else ""
    yield _table(sweep.shortlist(report))
    yield from (_text("p", text) for text in sweep.remarks(report))
    yield _folded("Every candidate", [_table(Tables(report).summary())])
    yield _text("h2", sweep.leader(report))


def _decision(report: Results) -> Iterator[str]:
    for name in report.policies:
        before, verdict, after = (
            brief.plain(x, report) for x in findings.verdict_parts(report, name)
        )
        yield f'<p class="finding">{escape(before)}{_verdict(verdict)}{escape(after)}</p>'
        yield from (f'<p class="basis">{escape(x)}</p>' for x in brief.findings_of(report, name))
    for text in filter(None, [findings.caveat(report), findings.backtest(report)]):
        yield _text("p", brief.plain(text, report))
    yield lift_plot(report) if findings.judged(report) else ""


def _evidence(report: Results, suffix: str) -> Iterator[str]:
    if report.backtest:
        yield from (
            _text("h2", f"Each arm{suffix}, predicted from the others"),
            backtest_plot(report),
        )
    if len(report.periods) > 1 and findings.judged(report):
        yield _text("h2", f"The lift{suffix} over time")
        yield from (period_plot(report, name) for name in findings.judged(report))
    for title, table in Tables(report).ways():
        rows = [[brief.plain(cell, report) for cell in row] for row in table]
        yield from (_text("h2", title), _table(rows, wraps=True))


def _details(report: Results, suffix: str, has_plots: bool) -> Iterator[str]:
    tables = Tables(report)
    overview = [_table(tables.summary())]
    overview += [_table(tables.comparisons())] if report.comparisons else []
    overview += [_text("p", line) for line in findings.corrections(report)]
    yield _folded(f"Values and comparisons{suffix}", overview)
    if report.backtest:
        yield _folded(f"The arms' figures{suffix}", [_table(tables.backtest())])
    if has_plots and report.lists and report.lists.slot_intervals:
        yield _folded("How often each slot is looked at", [slot_plot(report)])
    for name, policy in findings.judged(report).items():
        parts = [_text("p", f"{policy.verdict.capitalize()}, because {policy.reason}.")]
        parts += [_table(tables.estimates(policy)), _text("p", " ".join(findings.facts(policy)))]
        parts += [_text("p", check) for check in findings.checks(report, policy)]
        parts += [_text("p", findings.next_step(report, name))]
        parts += figures(report, policy) if has_plots else ()
        yield _folded(f"Estimators and diagnostics: {name}{suffix}", parts)


def _folded(title: str, parts: Iterable[str]) -> str:
    return f"<details>{_text('summary', title)}{''.join(parts)}</details>"


def _text(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _verdict(verdict: str) -> str:
    return f'<span class="{verdict.split()[0]}">{verdict}</span>'


def _table(table: Table, wraps: bool = False) -> str:
    def cell(tag: str, text: str) -> str:
        first, *rest = map(escape, text.split("\n"))
        first = _verdict(text) if text in COLOURS else first
        return f"<{tag}>{first}{''.join(f'<small>{line}</small>' for line in rest)}</{tag}>"

    if "verdict" in table[0]:  # Second, so that a phone shows it without scrolling.
        place = table[0].index("verdict")
        table = [[row[0], row[place], *row[1:place], *row[place + 1 :]] for row in table]
    rows = ["".join(cell("td" if i else "th", text) for text in row) for i, row in enumerate(table)]
    body = "</tr><tr>".join(rows)
    return f'<div class="scroll{" wraps" * wraps}"><table><tr>{body}</tr></table></div>'
