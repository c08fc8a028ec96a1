"""`evaluate` and `learn`: from flags and a job file to a report and an exit code."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..options import Options
from ..progress import phase, status_line
from .arguments import keyword_arguments, read_settings
from .flags import parse
from .job import Served

FAILED = 3


def run(arguments: argparse.Namespace, options: Mapping[str, argparse.Action]) -> int:
    """Run `evaluate` or `learn`, print and write its results, and return the exit code."""
    settings, flagged = read_settings(arguments, options)
    as_json = settings.pop("json", False)
    with_details = settings.pop("details", False)
    required = settings.pop("fail_unless", None)
    page = _output_path(settings.pop("html", None))
    within_log = _output_path(settings.pop("within_log", None))
    if page is not None:
        _check_page(page, [arguments.config, *settings.values()], settings.get("out"))
    with status_line(), redirect_stdout(sys.stderr):  # A user's function may print.
        phase("starting")
        keywords = keyword_arguments(settings, flagged, has_candidates="target" in options)
        if within_log is not None:
            _check_within_log(keywords["target"], within_log)
        report = _learn(keywords) if arguments.command == "learn" else _evaluate(keywords)
        if page is not None:
            phase("drawing the page")
            report.to_html(page)
    if as_json:
        _print(report.to_json())
    else:
        _print(report.details() if with_details else str(report))
    if within_log is not None:
        _write_within_log(report, within_log)
    failed = [name for name, policy in report.policies.items() if _fails(policy, required)]
    if failed:
        print(f"obp-mips: --fail-unless {required} is not met by {failed}", file=sys.stderr)
    return FAILED if failed else 0


def prepared_ledger(job_file: Path, reader: Any) -> Any:
    """Return a job's ledger, as far as it is known without a study. `reader` has read its files."""
    from ..workflows.job import Job

    settings, flagged = read_settings(*parse(["evaluate", "--config", str(job_file)]))
    settings["target"] = settings.get("target") or ["uniform"]
    keywords = keyword_arguments(settings, flagged, has_candidates=True)
    job = Job.checked(Options(**keywords))
    reader = replace(reader, ledger=job.reader.ledger)
    replace(job, reader=reader).prepare(job.options.target).rounds.account()
    return reader.ledger


def _evaluate(keywords: dict[str, Any]) -> Any:
    from ..workflows.evaluate import evaluate

    return evaluate(**keywords)


def _learn(keywords: dict[str, Any]) -> Any:
    from ..report.files import check_writable
    from ..validation import check_integer
    from ..workflows.learn import learn
    from ..workflows.learned import check_folder

    folder = Path(keywords.pop("out")).expanduser()
    top_k = keywords.pop("top_k", 10)
    check_folder(folder)
    check_writable(folder / "report.json", "--out")
    check_integer(top_k, "top_k", 1)
    learned = learn(**keywords)
    phase("writing the recommendations")
    learned.save(folder, top_k)
    return learned.report


def _fails(policy: Any, required: str | None) -> bool:
    """Whether a candidate misses the `required` verdict, or breaks a guardrail."""
    if required is None:
        return False
    if not policy.keeps_guardrails:
        return True
    if required == "not-worse":  # An interval that is in doubt cannot show that.
        return policy.verdict == "worse" or bool(policy.doubt)
    return policy.verdict != required


def _print(text: str) -> None:
    """Print the report. A closed pipe, as `head` leaves one, must not hide a failing verdict."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _output_path(value: str | Path | None) -> Path | None:
    return None if value is None else Path(value).expanduser()


def _check_page(page: Path, inputs: list[Any], out: str | None) -> None:
    """Refuse an `--html` path that cannot be written, or that is among the `inputs`."""
    from ..report.files import check_writable

    is_in_out = out is not None and page.parent.resolve() == Path(out).expanduser().resolve()
    if page.is_dir() or not (page.parent.is_dir() or is_in_out):
        raise ValueError(f"--html must be a file in a folder that exists, but it is {str(page)!r}")
    if page.exists() and page.resolve() in _paths_in(inputs):
        raise ValueError(f"--html must not overwrite an input, but it is {str(page)!r}")
    check_writable(page, "--html")


def _paths_in(value: Any) -> Iterator[Path]:
    """Yield all text in a setting, however it is nested, as resolved paths."""
    if isinstance(value, Served):
        yield from _paths_in([value.source, *value.rule.values()])
    elif isinstance(value, dict):
        yield from _paths_in(list(value.values()))
    elif isinstance(value, list):
        for inner in value:
            yield from _paths_in(inner)
    elif isinstance(value, str | Path):
        yield Path(value).resolve()


def _within_log_path(folder: Path, candidate: str) -> Path:
    return folder / (candidate.replace(os.sep, "_") + "-within-log.csv")


def _check_within_log(target: Any, folder: Path) -> None:
    """Refuse to replace any file, since it might be a candidate's own."""
    from ..prepare.inputs import by_name
    from ..report.files import check_writable

    for name in by_name(target):
        path = _within_log_path(folder, name)
        if path.exists():
            raise ValueError(f"--within-log must not overwrite a file, but {str(path)!r} exists")
        check_writable(path, "--within-log")


def _write_within_log(report: Any, folder: Path) -> None:
    from ..report.files import as_csv, write_whole

    policies = {name: policy for name, policy in report.policies.items() if policy.within_log}
    if not policies:
        print("obp-mips: --within-log wrote nothing: no candidate has a safe form", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    tables = {name: as_csv(policy.within_log.table()) for name, policy in policies.items()}
    write_whole({_within_log_path(folder, name): table for name, table in tables.items()})
