"""What the first screen says of the rows that did not count."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields

from ..options import Options
from ..validation import Outcome, shared_folder
from ..verdicts.results import Results

MAX_REASONS = 4


def ledger_lines(outcomes: Mapping[str, Sequence[Outcome]], remarks: Sequence[str]) -> list[str]:
    """A line for each table that lost rows, with the commonest reasons; and then the `remarks`."""
    lines = [_line(table, *each) for table, each in outcomes.items() if len(each) > 1]
    folder = shared_folder(outcomes)
    return [line.replace(folder, "") if folder else line for line in (*lines, *remarks)]


def _line(table: str, counted: Outcome, *lost: Outcome) -> str:
    n_rows = counted.rows + sum(one.rows for one in lost)
    by_size = sorted(lost, key=lambda one: -one.rows)
    parts = [f"{_share(counted.rows, n_rows)} {counted.outcome}"]
    for outcome, rows, example in by_size[:MAX_REASONS]:
        is_telling = example and not example.startswith("row ")  # A cell is, and a place is not.
        parts.append(
            f"{_share(rows, n_rows)} {outcome}{f', such as {example}' if is_telling else ''}"
        )
    if n_others := sum(one.rows for one in by_size[MAX_REASONS:]):
        parts.append(f"{_share(n_others, n_rows)} have other reasons")
    return f"{table}: {n_rows:,} rows. {'; '.join(parts)}."


def _share(count: int, total: int) -> str:
    """Never rounded to nothing or to all."""
    if 0 < count < total / 1000:
        return f"{count:,}"
    percent = 100 * count / total
    return (
        f"{percent:.0f}%"
        if 1 <= percent <= 99 or count in (0, total)
        else f"{min(percent, 99.9):.1f}%"
    )


def record_lines(report: Results) -> list[str]:
    """The version, each input, and the options that were not left as they are by default."""
    if not (record := report.record):
        return []
    defaults = {option.name: json.dumps(option.default) for option in fields(Options)}
    given = {
        name: json.dumps(value, ensure_ascii=False) for name, value in record["options"].items()
    }
    return [
        f"obp-mips {record['version']}",
        *(
            "{table}: {rows:,} rows, fingerprint {fingerprint}".format(**one)
            for one in record["inputs"]
        ),
        *(f"{name} = {value}" for name, value in given.items() if value != defaults.get(name)),
    ]
