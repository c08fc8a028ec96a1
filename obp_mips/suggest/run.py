"""The job that the files suggest, as text and as a file to edit."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ..prepare.events.kinds import KIND, few_values
from ..prepare.items.catalogue import STOCK_COLUMNS as STOCK
from ..read.header import is_id, normal
from ..read.ledger import Ledger
from ..read.sources import Reader
from ..report.ledger import ledger_lines
from ..validation import column_lines, free_path, printable, some
from .advice import Advice
from .files import NAMES, SAMPLED_ROWS, Files, Sampled

_PATHS = ("logs", "items", "users", "pool", "table", "factors")
_ROLES = {"action": "item", "position": "slot", "sample_weight": "weight", "cluster": "user"}
_AMOUNT = r"(order|total|net|gross)?(price|revenue|amount|value|total|gmv|spend)(usd|eur|gbp)?"
_GONE = r".*(soldout|outofstock|expir|until|discontinued|delisted|retired).*"
_ARM = r"(ab|test|experiment|exp)?(arm|variant|bucket)|(ab|test|experiment|exp)group"
_COMMENTS = {
    "cluster": "One user's visits are not independent.",
    "request": "The slots of one list share it.",
    "propensity": "The chance with which the item was shown in its slot.",
    "top_k": "As the log suggests. Check it.",
    "epsilon": "The share of random items, as the log suggests. Put in the true one.",
    "sample_weight": "1 over a row's chance of being kept. Delete this if it is something else.",
}


def run_check(
    paths: Sequence[str],
    out: Path,
    given: Mapping[str, str],
    reader: Reader,
    prepare: Callable[[Path, Reader], Ledger],
) -> None:
    """`prepare` gives the ledger of a job file."""
    files = Files.of(paths, reader, given)
    job, todo = _job(files, reader)
    out = free_path(out.expanduser())
    out.write_text(_toml(job, _suggestions(files, job), out), encoding="utf-8")
    advice = Advice.of(files, job, not any("[logging]" in line for line in todo))
    rows = []
    if "items" in job and ("reward" in job or "events" in job):
        try:
            ledger = prepare(out, reader)
        except ValueError as error:
            todo += [] if any(str(error) in line for line in todo) else [f"Mend this: {error}"]
        else:
            rows = [*ledger_lines(ledger.rows, ledger.remarks), *(a.text for a in ledger.alerts)]
    sections = {
        f"From the first rows of each file, at most {SAMPLED_ROWS:,}": column_lines(
            _uses(files, job)
        ),
        "Rows, as they will be counted": rows,
        "This log can tell": advice.can,
        "It cannot tell": advice.cannot,
        "To log next": advice.next,
        f"Still to do in {out}": todo,
    }
    for title, lines in sections.items():
        wrapped = [
            textwrap.fill(printable(x), 92, initial_indent="  - ", subsequent_indent="    ")
            for x in lines
        ]
        print("\n".join([title, *wrapped, "", ""]) * bool(wrapped), end="")
    print(
        f"Wrote {out}. {'Finish' if todo else 'Read'} it, and then run:\n\n    obp-mips evaluate "
        f"--config {out}"
    )


def _job(files: Files, reader: Reader) -> tuple[dict[str, Any], list[str]]:
    """As the job file holds it, and what its user must add."""
    log, todo = files.log, []
    job: dict[str, Any] = {"logs": [file.path for file in (log, *files.more_logs)]} | _columns(log)
    ids = {"logs": job["action"]}
    for name, file in (("items", files.items), ("users", files.users), ("pool", files.pool)):
        job |= {name: file.path} if file else {}
        if file and name != "users" and (item := _other_id(file, log)):
            job[f"{name}_id"] = ids[name] = item
    if events := _all_events(files.events):
        job["events"] = events
        if "reward" in job:
            job["reward"] = list(dict.fromkeys([*job["reward"], *events]))
    todo += [
        f"Rename {item!r} in {file.path} to {job['action']!r}."
        for file in files.events
        if (item := _other_id(file, log))
    ]
    todo += _doubts(log, job)
    todo += [
        f"If {name!r} is when an item left stock, name it as `available_until`."
        for name in (files.items.having(_GONE) if files.items and log.time else ())
        if normal(name) not in map(normal, STOCK)
    ]
    job["target"] = {name: _policy(file, log) for name, file in files.candidates.items()}
    todo += ["Name a table of items as `items`. A column of their ids is enough."] * (
        not files.items
    )
    todo += ["Name a candidate's scores under [target]."] * (not files.candidates)
    if files.production and files.items:
        from .production import guessed_rule  # It loads the kernels.

        stated = _policy(files.production, log)
        ids |= {"logging": stated["id"]} if "id" in stated else {}
        try:
            rule, why = (
                guessed_rule(files, job, ids, reader),
                "neither `top_k` nor `epsilon` explains the log. Was it a softmax "
                "(`temperature`), did it `skip` items, or were some out of stock?",
            )
        except ValueError as error:
            rule, why = None, str(error)
        if rule is not None:
            job["logging"] = stated | rule
        elif "propensity" not in job:
            job["logging"] = stated
            path = files.production[0].path
            todo.append(f"Say under [logging] how production served {path}: {why}")
    return job, todo


def _columns(log: Sampled) -> dict[str, Any]:
    found: dict[str, Any] = {role: log.column(role) for role in NAMES} | {"time": log.time}
    found["reward"], found["cluster"] = (
        [found["reward"]] if "reward" in log.given else log.having(NAMES["reward"]),
        found.pop("user"),
    )
    has_lists = log.holds_lists(found["action"])
    requests = (
        name for name in log.having(NAMES["request"]) if has_lists or not log.is_unique(name)
    )
    found["request"] = None if found["count"] else next(requests, None)
    found["pool"] = found["pool"] if log.holds_lists(found["pool"]) else None
    if (name := found["sample_weight"]) and not np.nanmin(np.append(log.numbers(name), 1)) >= 1:
        found["sample_weight"] = None
    # A model's chance of a click is no propensity.
    if (name := found["propensity"]) and (
        re.search("click|ctr|conv|pred|buy", normal(name)) or (log.numbers(name) > 1.001).any()
    ):
        found["propensity"] = None
    return {role: name for role, name in found.items() if name}


def _other_id(file: Sampled, log: Sampled) -> str | None:
    item = file.column("action") or next(iter(file.having("id")), None)
    is_same = item is None or normal(item) == normal(log.column("action") or "")
    return None if is_same or file.holds_lists(item) or (file.time and item == "id") else item


def _policy(files: Sequence[Sampled], log: Sampled) -> dict[str, Any]:
    source = {"table": files[0].path} if len(files) == 1 else {"factors": [f.path for f in files]}
    item = _other_id(files[-1], log) if files[-1].column("action") else None
    return source | ({"id": item} if item else {})


def _reward_of(events: Sampled) -> str:
    return (
        "click"
        if events.is_called("click")
        else re.sub(r"\W+", "_", events.series).removesuffix("s")
    )


def _all_events(files: Sequence[Sampled]) -> dict[str, dict[str, Any]]:
    """Of several kinds in one table, only those that are surely good."""
    events: dict[str, dict[str, Any]] = {}
    for file in files:
        rules: dict[str, dict[str, Any]] = {_reward_of(file): _events(file)}
        for column in file.having(KIND.pattern)[:1]:
            kinds = few_values(file.rows, column)
            good = [
                kind
                for kind in (() if kinds is None else kinds.value_counts().index)
                if re.match("click|tap|purchase|order|buy|conver", kind.lower())
            ]
            rules = {
                kind: {"table": file.path, "where": f"{column}:{kind}"} for kind in good
            } or rules
        for name, rule in rules.items():
            events[name] = rule | {"table": [*events.get(name, {}).get("table", ()), file.path]}
    return events


def _doubts(log: Sampled, job: Mapping[str, Any]) -> Iterator[str]:
    unused = _unused(log, job)
    if "reward" not in job and "events" not in job:
        flags = [name for name in unused if np.isin(log.numbers(name), (0, 1)).all()]
        yield "Name the reward" + f": is it {some(flags)}?" * bool(flags) + " (--reward)"
    if (name := log.column("propensity")) and "propensity" not in job:
        yield f"Column {name!r} is not used: it looks like no chance of being shown."
    for name in (name for name in unused if re.fullmatch(_ARM, normal(name))):
        yield f"If {name!r} is the arm of an A/B test, name it as `arm`, with a policy for each."


def _events(file: Sampled) -> dict[str, str]:
    amounts = [] if file.is_called("click") else file.having(_AMOUNT)
    return {"table": file.path} | dict(zip(["value"], amounts, strict=False))


def _unused(log: Sampled, job: Mapping[str, Any]) -> list[str]:
    used = {name for role in (*NAMES, "time", "cluster") for name in np.ravel(job.get(role, ()))}
    return [name for name in log.names if name not in used]


def _suggestions(files: Files, job: Mapping[str, Any]) -> Iterator[str]:
    if unused := [name for name in _unused(files.log, job) if not is_id(name)]:
        names = tomlkit.item(unused).as_string()
        yield f"context = {names}  # Only what was known before the item was chosen."
    if files.log.time:
        yield 'trained_until = "2024-01-31"  # If a candidate was trained on some of this log.'


def _uses(files: Files, job: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    log, shared = files.log, set(map(normal, files.log.names))
    roles = {
        n: _ROLES.get(k, k) for k in (*NAMES, "time", "cluster") for n in np.ravel(job.get(k, ()))
    }
    keyed = {
        normal(n) for tables in files.candidates.values() for file in tables for n in file.names
    }
    uses = {n: roles.get(n, "key" if normal(n) in keyed else "not used") for n in log.names}
    ledger = {f"{file.path} (the log)": uses for file in (log, *files.more_logs)}

    def add(file: Sampled | None, kind: str, rest: str = "not used", key: str = "key") -> None:
        if file is not None:
            uses = {
                n: key if normal(n) in shared and rest != "feature" else rest for n in file.names
            }
            uses |= {n: "list" for n in file.names if rest == "not used" and file.holds_lists(n)}
            uses |= dict.fromkeys(file.order * (rest == "not used"), "order") | dict.fromkeys(
                file.vector, "vector"
            )
            uses |= dict.fromkeys(
                filter(None, [file.column("action"), *file.having("id")][:2]),
                key if rest == "context" or key == "id" else "item",
            )
            if file is files.items and log.time:
                uses |= dict.fromkeys(file.having("|".join(map(normal, STOCK))), "stock")
            if file in files.events:
                uses |= {
                    n: k for k, n in (_events(file) | {"time": file.time}).items() if n in uses
                }
            ledger[f"{file.path} ({kind})"] = uses or {"arrays": "vectors"}

    add(files.items, "the items", "feature")
    add(files.users, "the users", "context")
    add(files.pool, "the pools")
    for file in files.events:
        names = [k for k, rule in job["events"].items() if file.path in rule["table"]]
        add(file, f"events of {some(names)}", key="id")
    for file in files.production:
        add(
            file,
            "production"
            + ", not needed beside the propensities"
            * ("logging" not in job and "propensity" in job),
        )
    for name, tables in files.candidates.items():
        for file in tables:
            add(file, "a candidate" if len(tables) == 1 else f"factors of the candidate {name}")
    return ledger | {
        f"{file.path} (of no known use)": dict.fromkeys(file.names or ["arrays"], "not used")
        for file in files.others
    }


def _toml(job: Mapping[str, Any], suggestions: Iterator[str], out: Path) -> str:
    def filled(table: Any, values: Mapping[str, Any], *comments: str) -> Any:
        for key, value in ((k, v) for k, v in values.items() if not isinstance(v, dict)):
            if key in _PATHS and not (key == "pool" and not os.path.exists(value)):
                paths = [
                    os.path.relpath(os.path.expanduser(p), out.parent) for p in np.ravel(value)
                ]
                value = paths if len(paths) > 1 else paths[0]
            item = tomlkit.item(value)
            table.add(key, item.comment(_COMMENTS[key]) if key in _COMMENTS else item)
        for comment in comments:
            table.add(tomlkit.comment(printable(comment)))
        return table

    document = filled(tomlkit.document(), {}, f"Run it with: obp-mips evaluate --config {out.name}")
    filled(document, job, *suggestions)
    window = 'within = "1d"  # A later event then counts for nothing.'
    if "events" in job:
        document["events"] = {
            k: filled(tomlkit.table(), v, window) for k, v in job["events"].items()
        }
    if "logging" in job:
        document["logging"] = filled(tomlkit.table(), job["logging"])
    targets = {name: filled(tomlkit.table(), values) for name, values in job["target"].items()}
    document["target"] = targets or filled(tomlkit.table(), {}, 'new = "scores.csv"')
    return tomlkit.dumps(document)
