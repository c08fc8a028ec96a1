"""The suggested job as TOML, with comments for the user who edits it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ..read.header import is_id
from ..validation import printable
from .files import Sampled
from .job import unused_columns

_PATHS = ("logs", "items", "users", "pool", "table", "factors")
_COMMENTS = {
    "reward": "The first gives the verdict.",
    "cluster": "One user's visits are not independent.",
    "request": "The slots of one list share it.",
    "propensity": "The chance with which the item was shown in its slot.",
    "top_k": "As the log suggests. Check it.",
    "epsilon": "The share of random items, as the log suggests. Put in the true one.",
    "sample_weight": "1 over a row's chance of being kept. Delete this if it is something else.",
}


def job_file(job: Mapping[str, Any], log: Sampled, out: Path) -> str:
    """Return the text of the job file `out`. Its paths start from that file's folder."""

    def table(values: Mapping[str, Any], *comments: str) -> Any:
        return _fill(tomlkit.table(), values, out.parent, *comments)

    document = tomlkit.document()
    document.add(_comment(f"Run it with: obp-mips evaluate --config {out.name}"))
    _fill(document, job, out.parent, *_suggestions(log, job))
    if "events" in job:
        window = 'within = "1d"  # A later event then counts for nothing.'
        document["events"] = {name: table(rule, window) for name, rule in job["events"].items()}
    if "logging" in job:
        document["logging"] = table(job["logging"])
    targets = {name: table(policy) for name, policy in job["target"].items()}
    document["target"] = targets or table({}, 'new = "scores.csv"')
    return tomlkit.dumps(document)


def _fill(table: Any, values: Mapping[str, Any], folder: Path, *comments: str) -> Any:
    """Add the values that are not tables themselves, and then the comments. Return `table`."""
    for key, value in values.items():
        if isinstance(value, dict):
            continue
        is_column = key == "pool" and not os.path.exists(value)
        if key in _PATHS and not is_column:
            paths = [os.path.relpath(os.path.expanduser(path), folder) for path in np.ravel(value)]
            value = paths if len(paths) > 1 else paths[0]
        item = tomlkit.item(value)
        table.add(key, item.comment(_COMMENTS[key]) if key in _COMMENTS else item)
    for comment in comments:
        table.add(_comment(comment))
    return table


def _comment(text: str) -> Any:
    return tomlkit.comment(printable(text))


def _suggestions(log: Sampled, job: Mapping[str, Any]) -> Iterator[str]:
    """Yield lines that the user may want to uncomment."""
    if "reward" not in job and len(job.get("events", ())) > 1:
        rewards = tomlkit.item(list(job["events"])).as_string()
        yield f"reward = {rewards}  # {_COMMENTS['reward']}"
    unused = [name for name in unused_columns(log, job) if not is_id(name)]
    if unused:
        names = tomlkit.item(unused).as_string()
        yield f"context = {names}  # Only what was known before the item was chosen."
    if log.time:
        yield 'trained_until = "2024-01-31"  # If a candidate was trained on some of this log.'
