"""`evaluate` and `learn`: from flags and a job file to a report and an exit code."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..options import SERVING, Options
from ..progress import phase, status_line
from .flags import EVENT_RULES, ID_TABLES, parse
from .functions import imported
from .job import Served, read_job

FAILED = 3
# A flag replaces every way in which the job file gives the same thing.
_ALTERNATIVES = [("target", "factors"), ("logging", "logging_factors", "arm_logging")]


def run(arguments: argparse.Namespace, options: Mapping[str, argparse.Action]) -> int:
    given, flagged = _given(arguments, options)
    as_json, page, required = (given.pop(name, None) for name in ("json", "html", "fail_unless"))
    folder, is_whole = given.pop("within_log", None), given.pop("details", None)
    if page is not None:
        _check_page(Path(page).expanduser(), [arguments.config, *given.values()], given.get("out"))
    with status_line(), redirect_stdout(sys.stderr):  # A user's function may print.
        phase("starting")
        given = _arguments(given, flagged, has_candidates="target" in options)
        if folder is not None:
            _check_within_log(given["target"], Path(folder).expanduser())
        report = (_learn if arguments.command == "learn" else _evaluate)(given)
        if page is not None:
            phase("drawing the page")
            report.to_html(Path(page).expanduser())
    _print(report.to_json() if as_json else report.details() if is_whole else str(report))
    if folder is not None:
        _write_within_log(report, Path(folder).expanduser())
    failed = [name for name, policy in report.policies.items() if _fails(policy, required)]
    if failed:
        print(f"obp-mips: --fail-unless {required} is not met by {failed}", file=sys.stderr)
    return FAILED if failed else 0


def _given(
    arguments: argparse.Namespace, options: Mapping[str, argparse.Action]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Every option from the job file and the flags; and those from the flags."""
    flagged = {k: v for k, v in vars(arguments).items() if k in options and v not in (None, [])}
    job = read_job(arguments.config, options) if arguments.config else {}
    if isinstance(stated := job.get("logging"), Served):  # Its rule outlasts a flag for its table.
        job |= {f"logging_{key}": value for key, value in stated.rule.items()}
    for names in _ALTERNATIVES:
        if any(name in flagged for name in names):
            job = {name: value for name, value in job.items() if name not in names}
    given = job | flagged
    if "guardrails" in given:  # A flag for one reward leaves those of the others.
        given["guardrails"] = _guardrails(job) | _guardrails(flagged)
    for name, flag in (("logs", "LOGS"), ("items", "--items"), ("out", "--out")):
        if name in options and not given.get(name):
            raise ValueError(
                f"{flag} must be given, on the command line or as `{name}` in --config"
            )
    return given, flagged


def _guardrails(given: Mapping[str, Any]) -> dict[str, str]:
    rails = _one_or_each(given.get("guardrails", []), "guardrails", "REWARD=LIFT")
    if isinstance(rails, str):
        raise ValueError(
            f"--guardrails must name each reward, as in revenue=-1%, but it is {rails!r}"
        )
    return rails


def prepared_ledger(job_file: Path, reader: Any) -> Any:
    """That of a job, as far as it can be known without a study. `reader` has read its files."""
    from ..workflows.job import Job

    given, flagged = _given(*parse(["evaluate", "--config", str(job_file)]))
    given["target"] = given.get("target") or ["uniform"]
    job = Job.checked(Options(**_arguments(given, flagged, has_candidates=True)))
    reader = replace(reader, ledger=job.reader.ledger)
    replace(job, reader=reader).prepare(job.options.target).rounds.account()
    return reader.ledger


def _evaluate(given: dict[str, Any]) -> Any:
    from ..workflows.evaluate import evaluate

    return evaluate(**given)


def _learn(given: dict[str, Any]) -> Any:
    from ..report.files import check_writable
    from ..validation import check_integer
    from ..workflows.learn import learn
    from ..workflows.learned import check_folder

    folder, top_k = Path(given.pop("out")).expanduser(), given.pop("top_k", 10)
    check_folder(folder)
    check_writable(folder / "report.json", "--out")
    check_integer(top_k, "top_k", 1)
    learned = learn(**given)
    phase("writing the recommendations")
    learned.save(folder, top_k)
    return learned.report


def _fails(policy: Any, required: str | None) -> bool:
    """An interval that is not to be believed cannot show that a candidate is not worse."""
    if required is not None and not policy.keeps_guardrails:
        return True
    if required == "not-worse":
        return policy.verdict == "worse" or bool(policy.doubt)
    return required is not None and policy.verdict != required


def _print(text: str) -> None:
    """A closed pipe, as `head` leaves one, must not turn a failing verdict into a pass."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _check_page(page: Path, given: Iterable[Any], out: str | None) -> None:
    from ..report.files import check_writable

    def paths(value: Any) -> list[Path]:
        value = [value.source, dict(value.rule)] if isinstance(value, Served) else value
        if isinstance(value, list | dict):
            return [
                p for v in (value.values() if isinstance(value, dict) else value) for p in paths(v)
            ]
        return [Path(value).resolve()] if isinstance(value, str | Path) else []

    is_in_out = out is not None and page.parent.resolve() == Path(out).expanduser().resolve()
    if page.is_dir() or not (page.parent.is_dir() or is_in_out):
        raise ValueError(f"--html must be a file in a folder that exists, but it is {str(page)!r}")
    if page.exists() and page.resolve() in paths(list(given)):
        raise ValueError(f"--html must not overwrite an input, but it is {str(page)!r}")
    check_writable(page, "--html")


def _arguments(
    given: dict[str, Any], flagged: Mapping[str, Any], has_candidates: bool
) -> dict[str, Any]:
    """Those of `evaluate`, or of `learn`."""
    ids = {name: given.pop(f"{name}_id") for name in ID_TABLES if f"{name}_id" in given}
    for table, prefix in [("target", "")] * has_candidates + [("logging", "logging_")]:
        named, unnamed = _take_policies(given, table, prefix)
        if arms := _arms(given.pop("arm_logging", {}) if prefix else {}):
            if named or unnamed:
                raise ValueError("Give --logging or --arm-logging, but not both")
            named = arms
        shared = {key: given.pop(prefix + key) for key in SERVING if prefix + key in given}
        if not named and not unnamed and (shared or not prefix):
            raise ValueError(f"--{table} or --{prefix.replace('_', '-')}factors must be given")
        if prefix and not arms and len(named) + len(unnamed) > 1:
            raise ValueError("Give --logging or --logging-factors, but not both")
        if named and unnamed:
            raise ValueError(
                "With [target.NAME] tables, give each one's `factors` inside its table"
            )
        forced = {key: value for key, value in shared.items() if prefix + key in flagged}
        policies = {
            k: _policy(spec.source, shared | dict(spec.rule) | forced) for k, spec in named.items()
        }
        if f"{table}_id" not in flagged and not arms:
            ids |= {name: spec.id for name, spec in named.items() if spec.id}
        listed = [_policy(source, shared) for source in unnamed]
        given[table] = (
            next(iter([*policies.values(), *listed]), None)
            if prefix and not arms
            else policies or listed
        )
    given["events"] = _events(given)
    if ids:
        given["action"] = {"logs": given.get("action", "item_id"), **ids}
    for name, form in (("min_lift", "REWARD=LIFT"), ("trained_until", "NAME=TIME")):
        if name in given:
            given[name] = _one_or_each(given[name], name.replace("_", "-"), form)
    if "reward_model" in given:
        given["reward_model"] = imported(given["reward_model"])
    return given


def _events(given: dict[str, Any]) -> dict[str, Any] | None:
    """A table with no name is the first reward's. A rule with none is for every table."""
    from ..prepare.events.options import Events

    tables, first = given.get("events") or {}, given.get("reward", ["click"])[0]
    if isinstance(tables, list):  # A shell's glob gives further files of the name before them.
        words, tables, name = tables, {}, ""
        for word in words:
            if "=" in word and not os.path.exists(word) and os.sep not in word.split("=")[0]:
                name, word = word.split("=", 1)
            tables.setdefault(name, Served([])).source.append(word)
    rules = {name or first: dict(spec.rule, table=spec.source) for name, spec in tables.items()}
    for key in EVENT_RULES:
        flagged: dict[str, list[str]] = {}
        for name, _, value in (word.rpartition("=") for word in given.pop(f"events_{key}", ())):
            if not rules or (name and name not in rules):
                raise ValueError(
                    f"--events-{key} must be for one of --events, {list(rules)}, but it is for "
                    f"{name or value!r}"
                )
            for reward in [name] if name else rules:
                flagged.setdefault(reward, []).append(value)
        for reward, values in flagged.items():
            rules[reward][key] = values
    for rule in rules.values():
        for key in rule.keys() & {"within", "value", "time"}:
            rule[key] = rule[key][-1]
        if "on" in rule:
            rule["on"] = ",".join(rule["on"]).split(",")
        if "where" in rule:
            rule["where"] = _conditions(rule["where"])
    return {name: Events(**spec) for name, spec in rules.items()} or None


def _conditions(words: Sequence[str]) -> dict[str, list[str]]:
    """From words such as "kind:click,tap". One with no column has more values of the one before."""
    conditions, column = dict[str, list[str]](), ""
    for word in words:
        column, values = word.split(":", 1) if ":" in word else (column, word)
        if not (column and values):
            raise ValueError(f"`where` must be COL:VALUE, but it is {word!r}")
        conditions.setdefault(column, []).extend(values.split(","))
    return conditions


def _arms(given: list[str] | dict[str, Served]) -> dict[str, Served]:
    if isinstance(given, dict):
        return given
    if not all("=" in word for word in given):
        raise ValueError(f"Each --arm-logging must be ARM=POLICY, but they are {given}")
    return {arm: Served(source) for arm, _, source in (word.partition("=") for word in given)}


def _within_log_path(folder: Path, candidate: str) -> Path:
    return folder / (candidate.replace(os.sep, "_") + "-within-log.csv")


def _check_within_log(target: Any, folder: Path) -> None:
    """No file is replaced: it might be a candidate's own."""
    from ..prepare.inputs import by_name
    from ..report.files import check_writable

    for path in (_within_log_path(folder, name) for name in by_name(target)):
        if path.exists():
            raise ValueError(f"--within-log must not overwrite a file, but {str(path)!r} exists")
        check_writable(path, "--within-log")


def _write_within_log(report: Any, folder: Path) -> None:
    from ..report.files import as_csv, write_whole

    parts = {
        name: policy.within_log for name, policy in report.policies.items() if policy.within_log
    }
    if not parts:
        print("obp-mips: --within-log wrote nothing: no candidate has a safe form", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(
        {_within_log_path(folder, name): as_csv(part.table()) for name, part in parts.items()}
    )


def _take_policies(
    given: dict[str, Any], table: str, prefix: str
) -> tuple[dict[str, Served], list[Any]]:
    """A role's policies: those with a table in the job file, and the others' sources."""
    tables, factors = given.pop(table, []), given.pop(f"{prefix}factors", [])
    if prefix:
        tables, factors = [tables] if tables else [], [factors] if factors else []
        tables = {table: tables[0]} if tables and isinstance(tables[0], Served) else tables
    return (tables, factors) if isinstance(tables, dict) else ({}, [*tables, *factors])


def _policy(source: str | list[str], rule: Mapping[str, Any]) -> Any:
    from ..policies.recommenders import Factors, Ranked

    if isinstance(source, list):
        return Factors(source[0], source[1], **rule)
    if source == "uniform":  # The other candidates' rule means nothing for it.
        rule = {key: rule[key] for key in ("skip", "beyond_pool") if key in rule}
    return Ranked(imported(source), **rule) if rule else imported(source)


def _one_or_each(values: list[str], flag: str, form: str) -> str | dict[str, str]:
    if len(values) == 1 and "=" not in values[0]:
        return values[0]
    if not all("=" in value for value in values):
        raise ValueError(f"Several --{flag} must each be {form}, but they are {values}")
    return dict(value.rsplit("=", 1) for value in values)
