"""Writes the suggested job file, and prints what each file and column is taken for."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..outcomes import UNUSED, column_lines
from ..prepare.items.catalogue import STOCK_COLUMNS
from ..read.header import normal
from ..read.ledger import Ledger
from ..read.sources import Reader
from ..report.ledger import ledger_lines
from ..validation import free_path, printable, some
from .advice import Advice
from .files import SAMPLED_ROWS, Files, Sampled
from .job import amount_column, column_roles, missed_columns, suggested_job
from .job_file import job_file

#: How a job's key is shown, where that differs.
_SHOWN_AS = {"action": "item", "position": "slot", "sample_weight": "weight", "cluster": "user"}


def run_check(
    paths: Sequence[str],
    out: Path,
    stated: Mapping[str, str],
    reader: Reader,
    prepare: Callable[[Path, Reader], Ledger],
) -> None:
    """Write a job file for the files in `paths`, and print what their log can answer.

    `stated` has the columns that the user named, by role. `prepare` gives the ledger of a job file.
    """
    files = Files.of(paths, reader, stated)
    job, todo = suggested_job(files, reader)
    out = free_path(out.expanduser())
    out.write_text(job_file(job, files.log, out), encoding="utf-8")
    advice = Advice.of(files, job, is_explained=not any("[logging]" in line for line in todo))
    rows = []
    if "items" in job and ("reward" in job or "events" in job):
        try:
            ledger = prepare(out, reader)
        except ValueError as error:
            if not any(str(error) in line for line in todo):
                todo.append(f"Mend this: {error}")
        else:
            rows = [*ledger_lines(ledger.rows, ledger.remarks), *(a.text for a in ledger.alerts)]
    columns = list(column_lines(_uses_by_file(files, job)))
    _print_section(f"From the first rows of each file, at most {SAMPLED_ROWS:,}", columns)
    _print_section("A column may have been missed", missed_columns(files.log, job))
    _print_section("Rows, as they will be counted", rows)
    _print_section("This log can tell", advice.can)
    _print_section("It cannot tell", advice.cannot)
    _print_section("To log next", advice.next)
    _print_section(f"Still to do in {out}", todo)
    print(f"Wrote {out}. {'Finish' if todo else 'Read'} it, and then run:\n")
    print(f"    obp-mips evaluate --config {out}")


def _print_section(title: str, lines: Sequence[str]) -> None:
    if not lines:
        return
    print(title)
    for line in lines:
        print(textwrap.fill(printable(line), 92, initial_indent="  - ", subsequent_indent="    "))
    print()


def _uses_by_file(files: Files, job: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Return what each column is taken for, under a heading that says what its file is."""
    log = files.log
    by_file: dict[str, dict[str, str]] = {}

    def add(file: Sampled, kind: str, uses: dict[str, str]) -> None:
        by_file[f"{file.path} ({kind})"] = uses or {"arrays": "vectors"}

    for file in (log, *files.more_logs):
        add(file, "the log", _uses_in_log(files, job))
    if files.items:
        uses = _uses(files.items, log, shared="feature", other="feature")
        if log.time:
            stock = files.items.matching("|".join(map(normal, STOCK_COLUMNS)))
            uses |= dict.fromkeys(stock, "stock")
        add(files.items, "the items", uses)
    if files.users:
        add(files.users, "the users", _uses(files.users, log, item="key", other="context"))
    if files.pool:
        add(files.pool, "the pools", _uses(files.pool, log))
    for file in files.events:
        uses = _uses(file, log, item="id", shared="id")
        for name, use in ((amount_column(file), "value"), (file.time, "time")):
            if name:
                uses[name] = use
        rewards = [name for name, rule in job["events"].items() if file.path in rule["table"]]
        add(file, f"events of {some(rewards)}", uses)
    is_needed = "logging" in job or "propensity" not in job
    for file in files.production:
        kind = "production" if is_needed else "production, not needed beside the propensities"
        add(file, kind, _uses(file, log))
    for name, tables in files.candidates.items():
        kind = "a candidate" if len(tables) == 1 else f"factors of the candidate {name}"
        for file in tables:
            add(file, kind, _uses(file, log))
    for file in files.others:
        add(file, "of no known use", dict.fromkeys(file.names or ["arrays"], UNUSED))
    return by_file


def _uses_in_log(files: Files, job: Mapping[str, Any]) -> dict[str, str]:
    roles = {name: _SHOWN_AS.get(key, key) for name, key in column_roles(job).items()}
    candidates = [file for tables in files.candidates.values() for file in tables]
    keys = {normal(name) for file in candidates for name in file.names}
    return {n: roles.get(n, "key" if normal(n) in keys else UNUSED) for n in files.log.names}


def _uses(
    file: Sampled, log: Sampled, *, item: str = "item", shared: str = "key", other: str = UNUSED
) -> dict[str, str]:
    """Return what each column of a file other than the log is taken for.

    The keywords are the words for its item id, for a column that the log has too, and for the rest.
    """
    in_log = set(map(normal, log.names))
    uses = {name: shared if normal(name) in in_log else other for name in file.names}
    if other == UNUSED:
        uses |= {name: "list" for name in file.names if file.holds_lists(name)}
        uses |= dict.fromkeys(file.order, "order")
    uses |= dict.fromkeys(file.vector, "vector")
    ids = (file.column("action"), file.first_matching("id"))
    return uses | {name: item for name in ids if name}
