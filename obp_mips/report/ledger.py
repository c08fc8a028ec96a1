"""What a report says of its inputs: the rows that did not count, and the record of the run."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields

from ..options import Options
from ..outcomes import Outcome, shared_folder
from ..verdicts.results import Results

MAX_REASONS = 4


def ledger_lines(outcomes: Mapping[str, Sequence[Outcome]], remarks: Sequence[str]) -> list[str]:
    """Return a line for each table that lost rows, with the commonest reasons; then `remarks`."""
    lines = [_line(table, *counts) for table, counts in outcomes.items() if len(counts) > 1]
    folder = shared_folder(outcomes)
    return [line.replace(folder, "") if folder else line for line in (*lines, *remarks)]


def _line(table: str, counted: Outcome, *lost: Outcome) -> str:
    n_rows = counted.rows + sum(reason.rows for reason in lost)
    reasons = sorted(lost, key=lambda reason: -reason.rows)
    clauses = [f"{_share(counted.rows, n_rows)} {counted.outcome}"]
    for outcome, rows, example in reasons[:MAX_REASONS]:
        clause = f"{_share(rows, n_rows)} {outcome}"
        if example and not example.startswith("row "):  # A cell explains, and a row number doesn't.
            clause += f", such as {example}"
        clauses.append(clause)
    if n_others := sum(reason.rows for reason in reasons[MAX_REASONS:]):
        clauses.append(f"{_share(n_others, n_rows)} have other reasons")
    return f"{table}: {n_rows:,} rows. {'; '.join(clauses)}."


def _share(count: int, total: int) -> str:
    """Write a percentage that is never rounded to 0 or to 100, or the count if that is tiny."""
    if 0 < count < total / 1000:
        return f"{count:,}"
    percent = 100 * count / total
    if 1 <= percent <= 99 or count in (0, total):
        return f"{percent:.0f}%"
    return f"{min(percent, 99.9):.1f}%"


def record_lines(report: Results) -> list[str]:
    """Return a line for the version, each input, and each option that differs from its default."""
    record = report.record
    if not record:
        return []
    lines = [f"obp-mips {record['version']}"]
    for source in record["inputs"]:
        lines.append("{table}: {rows:,} rows, fingerprint {fingerprint}".format(**source))
    defaults = {option.name: json.dumps(option.default) for option in fields(Options)}
    for name, value in record["options"].items():
        text = json.dumps(value, ensure_ascii=False)
        if text != defaults.get(name):
            lines.append(f"{name} = {text}")
    return lines
