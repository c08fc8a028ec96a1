"""The job that the files suggest, and what its user must still add to it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..prepare.events.kinds import KIND, few_values
from ..prepare.items.catalogue import STOCK_COLUMNS
from ..read.header import normal
from ..read.sources import Reader
from ..validation import some
from .files import NAMES, Files, Sampled

_AMOUNT = r"(order|total|net|gross)?(price|revenue|amount|value|total|gmv|spend)(usd|eur|gbp)?"
_GONE = r".*(soldout|outofstock|expir|until|discontinued|delisted|retired).*"
_ARM = r"(ab|test|experiment|exp)?(arm|variant|bucket)|(ab|test|experiment|exp)group"
_CLICK = "click|tap"
_GOOD_EVENT = f"{_CLICK}|purchase|order|buy|conver"
_FLAGS = {
    "propensity": "--propensity",
    "position": "--position",
    "request": "--request",
    "cluster": "--user",
}
_UNEXPLAINED = (
    "neither `top_k` nor `epsilon` explains the log. Was it a softmax (`temperature`), did it "
    "`skip` items, or were some out of stock?"
)


def suggested_job(files: Files, reader: Reader) -> tuple[dict[str, Any], list[str]]:
    """Return the job as its file holds it, and a sentence for each thing that is left to do."""
    log = files.log
    job: dict[str, Any] = {"logs": sorted(file.path for file in (log, *files.more_logs))}
    job |= _log_columns(log)
    ids = {"logs": job["action"]}
    for name, file in (("items", files.items), ("users", files.users), ("pool", files.pool)):
        if file:
            job[name] = file.path
            if name != "users" and (item := _other_id(file, log)):
                job[f"{name}_id"] = ids[name] = item
    if events := _events(files.events):
        job["events"] = events
        if "reward" in job:
            job["reward"] = list(dict.fromkeys([*job["reward"], *events]))
    job["target"] = {name: _policy(tables, log) for name, tables in files.candidates.items()}
    todo = list(_left_to_do(files, job))
    if files.production and files.items:
        _add_logging(job, todo, files, ids, reader)
    return job, todo


def column_roles(job: Mapping[str, Any]) -> dict[str, str]:
    """Return the job's key for each column of the log that it names."""
    keys = (*NAMES, "time", "cluster")
    return {name: key for key in keys for name in np.ravel(job.get(key, ()))}


def unused_columns(log: Sampled, job: Mapping[str, Any]) -> list[str]:
    roles = column_roles(job)
    return [name for name in log.names if name not in roles]


def missed_columns(log: Sampled, job: Mapping[str, Any]) -> list[str]:
    """Return a sentence on the unused columns, if the job lacks a role that one might have."""
    flags = [flag for key, flag in _FLAGS.items() if key not in job]
    unused = unused_columns(log, job)
    if not flags or not unused:
        return []
    return [
        f"The log's {some(unused)} got no role. If the log has a column for one of "
        f"{', '.join(flags)}, name it with that flag, and run `check` again."
    ]


def amount_column(events: Sampled) -> str | None:
    """Return the column whose values add up to the reward, such as an order's price, if any."""
    return None if events.is_called("click") else events.first_matching(_AMOUNT)


def _log_columns(log: Sampled) -> dict[str, Any]:
    """Return the log's columns by the job's keys. What the user stated wins over any guess."""
    columns = _guessed_columns(log) | {role: log.column(role) for role in log.stated}
    if "reward" in log.stated:
        columns["reward"] = [columns["reward"]]
    columns["cluster"] = columns.pop("user")
    return {role: name for role, name in columns.items() if name}


def _guessed_columns(log: Sampled) -> dict[str, Any]:
    """Return the log's columns by role, without those that only have a fitting name."""
    columns: dict[str, Any] = {role: log.column(role) for role in NAMES}
    columns["time"] = log.time
    columns["reward"] = log.matching(NAMES["reward"])
    has_lists = log.holds_lists(columns["action"])
    requests = (n for n in log.matching(NAMES["request"]) if has_lists or not log.is_unique(n))
    columns["request"] = None if columns["count"] else next(requests, None)
    if not log.holds_lists(columns["pool"]):
        del columns["pool"]
    if columns["sample_weight"] and (log.numbers(columns["sample_weight"]) < 1).any():
        del columns["sample_weight"]
    if columns["propensity"] and not _may_be_propensity(log, columns["propensity"]):
        del columns["propensity"]
    return columns


def _may_be_propensity(log: Sampled, name: str) -> bool:
    """Whether a column holds probabilities, and is not named as a model's chance of a click."""
    is_prediction = re.search("click|ctr|conv|pred|buy", normal(name))
    return not is_prediction and not (log.numbers(name) > 1.001).any()


def _other_id(file: Sampled, log: Sampled) -> str | None:
    """Return a file's column of item ids, if its name differs from the log's."""
    item = file.column("action") or file.first_matching("id")
    if item is None or normal(item) == normal(log.column("action") or ""):
        return None
    return None if file.holds_lists(item) or (file.time and item == "id") else item


def _policy(files: Sequence[Sampled], log: Sampled) -> dict[str, Any]:
    """Return the job's entry for a policy that is one table, or two of factors."""
    paths = [file.path for file in files]
    policy: dict[str, Any] = {"table": paths[0]} if len(paths) == 1 else {"factors": paths}
    if files[-1].column("action") and (item := _other_id(files[-1], log)):
        policy["id"] = item
    return policy


def _events(files: Sequence[Sampled]) -> dict[str, dict[str, Any]]:
    """Return the job's events by reward, clicks first. Files of one reward are one table."""
    events: dict[str, dict[str, Any]] = {}
    for file in sorted(files, key=lambda file: file.path):
        for reward, rule in _event_rules(file).items():
            earlier = events[reward]["table"] if reward in events else []
            events[reward] = {"table": [*earlier, file.path], **rule}
    clicks = {reward: rule for reward, rule in events.items() if re.match(_CLICK, reward.lower())}
    return clicks | events


def _event_rules(file: Sampled) -> dict[str, dict[str, str]]:
    """Return a file's rule for each reward. Of several kinds, only the surely good ones count."""
    column = file.first_matching(KIND.pattern)
    kinds = few_values(file.rows, column) if column else None
    if kinds is not None:
        good = [kind for kind in kinds.value_counts().index if re.match(_GOOD_EVENT, kind.lower())]
        if good:
            return {kind: {"where": f"{column}:{kind}"} for kind in good}
    if file.is_called("click"):
        return {"click": {}}
    reward = re.sub(r"\W+", "_", file.series).removesuffix("s")
    amount = amount_column(file)
    return {reward: {"value": amount} if amount else {}}


def _left_to_do(files: Files, job: Mapping[str, Any]) -> Iterator[str]:
    log = files.log
    for file in files.events:
        if item := _other_id(file, log):
            yield f"Rename {item!r} in {file.path} to {job['action']!r}."
    unused = unused_columns(log, job)
    if "reward" not in job and "events" not in job:
        binary = [name for name in unused if np.isin(log.numbers(name), (0, 1)).all()]
        guess = f": is it {some(binary)}?" if binary else ""
        yield f"Name the reward{guess} (--reward)"
    propensity = log.column("propensity")
    if propensity and "propensity" not in job:
        yield f"Column {propensity!r} is not used: it looks like no chance of being shown."
    arms = [name for name in unused if re.fullmatch(_ARM, normal(name))]
    for name in arms:
        yield f"If {name!r} is the arm of an A/B test, name it as `arm`, with a policy for each."
    if not files.items:
        yield "Name a table of items as `items`. A column of their ids is enough."
    elif log.time:
        for name in files.items.matching(_GONE):
            if normal(name) not in map(normal, STOCK_COLUMNS):
                yield f"If {name!r} is when an item left stock, name it as `available_until`."
    if not files.candidates:
        yield "Name a candidate's scores under [target]."


def _add_logging(
    job: dict[str, Any], todo: list[str], files: Files, ids: dict[str, str], reader: Reader
) -> None:
    """Add production with the rule that explains the log. Failing that, ask the user for one."""
    from .production import guessed_rule  # It loads the kernels.

    policy = _policy(files.production, files.log)
    if "id" in policy:
        ids = ids | {"logging": policy["id"]}
    try:
        rule, why = guessed_rule(files, job, ids, reader), _UNEXPLAINED
    except ValueError as error:
        rule, why = None, str(error)
    if rule is not None:
        job["logging"] = policy | rule
    elif "propensity" not in job:
        job["logging"] = policy
        todo.append(f"Say under [logging] how production served {files.production[0].path}: {why}")
