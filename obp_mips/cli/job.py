"""A job file: the command's options in TOML, with a table for each policy."""

from __future__ import annotations

import argparse
import difflib
import glob
import os
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..options import SERVING
from .flags import EVENT_RULES

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_PATHS = ("LOGS", "TABLE", "POLICY", "FILE", "FOLDER", "SKIP")  # As the flags call their values.
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


@dataclass(frozen=True)
class Served:
    """A policy's table, or its two tables of factors; how it is served; and its item id.

    It also holds the files of a table of events, with the rule that matches them to rounds.
    """

    source: str | list[str]
    rule: Mapping[str, Any] = field(default_factory=dict)
    id: str | None = None


def read_job(path: Path, options: Mapping[str, argparse.Action]) -> dict[str, Any]:
    """Return a job file's values as flags give them, but with `Served` for its TOML tables."""
    try:
        table = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
        return _Job((path.parent, path.resolve().parent), options).read(table)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{str(path)!r}: {error}") from None


@dataclass(frozen=True)
class _Job:
    folders: tuple[Path, Path]  # The job file's as it was named, and once links are followed.
    options: Mapping[str, argparse.Action]

    def read(self, table: Mapping[str, Any]) -> dict[str, Any]:
        if "target" not in self.options:  # `learn` takes the job file of `evaluate`.
            table = {key: value for key, value in table.items() if key != "target"}
        job: dict[str, Any] = {}
        for name, value in _known(table, self.options, "").items():
            if name == "logging" and "arm" in table and _is_by_arm(value):
                job["arm_logging"] = self._policies(value, name)
            else:
                job[name] = self._setting(name, value)
        return job

    def _setting(self, name: str, value: Any) -> Any:
        """Convert the value of a top-level key."""
        if name == "target" and isinstance(value, dict):
            is_one_policy = isinstance(value.get("table", value.get("factors")), str | list)
            return self._policies({name: value} if is_one_policy else value, name)
        if name == "logging" and isinstance(value, dict):
            return self._policy(value, name)
        if name == "arm_logging":
            raise ValueError(
                "Give each arm's policy in a table [logging.ARM], and not as `arm_logging`"
            )
        if name == "factors":
            is_many = isinstance(value, list) and len(value) > 0 and isinstance(value[0], list)
            pairs = value if is_many else [value]
            return [self._pair(pair, name) for pair in pairs]
        if name == "logging_factors":
            return self._pair(value, name)
        if name == "events":
            tables = value if isinstance(value, dict) else {"": value}
            return {key: self._events(table, f"events.{key}") for key, table in tables.items()}
        if name in ("min_lift", "trained_until", "guardrails"):
            if isinstance(value, dict) and value:
                return [f"{key}={setting}" for key, setting in value.items()]
            return list(map(str, _listed(value)))
        if name in ("pool", "reward_model"):  # A column, unless there is such a table.
            path = self._path(_checked(value, str, name))
            return value if value.isidentifier() and not os.path.exists(path) else path
        if name in ("start", "end"):
            return str(value)
        return self._value(name, value, self.options[name])

    def _value(self, name: str, value: Any, option: argparse.Action) -> Any:
        """Check a value against the flag's type and choices, and resolve it if it is a path."""
        kind: Any = option.type if option.type in (int, float) else str
        if isinstance(option, argparse.BooleanOptionalAction):
            kind = bool
        is_many = option.nargs in ("+", "*") or name == "target"
        values = _listed(value) if is_many else [value]
        for entry in values:
            _checked(entry, kind, name)
        if option.choices and value not in option.choices:
            raise ValueError(f"`{name}` must be one of {option.choices}, but it is {value!r}")
        if option.metavar in _PATHS:
            values = list(map(self._path, values))
        return values if is_many else values[0]

    def _pair(self, value: Any, name: str) -> list[str]:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(
                f"`{name}` must be the users' and the items' table, but it is {value!r}"
            )
        return [self._path(_checked(path, str, name)) for path in value]

    def _policies(self, tables: Mapping[str, Any], role: str) -> dict[str, Served]:
        return {name: self._policy(table, f"{role}.{name}") for name, table in tables.items()}

    def _policy(self, value: Any, name: str) -> Served:
        keys = self._table(value, name, ["table", "factors", "id", *SERVING])
        if ("table" in keys) == ("factors" in keys):
            raise ValueError(
                f"[{name}] must have either `table` or `factors`, but it has {list(keys)}"
            )
        rule = {}
        for key in SERVING:
            if key in keys:  # Both commands have the logging policy's flags.
                rule[key] = self._value(key, keys[key], self.options[f"logging_{key}"])
        item_id = _checked(keys["id"], str, f"{name}.id") if "id" in keys else None
        if "factors" in keys:
            return Served(self._pair(keys["factors"], f"{name}.factors"), rule, item_id)
        return Served(self._path(_checked(keys["table"], str, f"{name}.table")), rule, item_id)

    def _events(self, value: Any, name: str) -> Served:
        keys = self._table(value, name, ["table", *EVENT_RULES])
        if "table" not in keys:
            raise ValueError(f"[{name}] must have a `table`, but it has {list(keys)}")
        rule = {}
        for key, words in keys.items():
            rule[key] = [_checked(word, str, f"{name}.{key}") for word in _listed(words)]
        paths = [self._path(path) for path in rule.pop("table")]
        return Served(paths, rule)

    def _table(self, value: Any, name: str, allowed: Collection[str]) -> dict[str, Any]:
        """Return the keys of the TOML table `[name]`. A bare value stands for its `table`."""
        keys = value if isinstance(value, dict) else {"table": value}
        return _known(keys, allowed, f" in [{name}]", outer=self.options)

    def _path(self, value: str) -> str:
        """Start a path from the job file's folder.

        If the job file is a link, the link's folder is tried first, and then that of its target.
        """
        if value in ("uniform", "clicked", "shown") or value.startswith("~"):
            return value
        as_named, as_resolved = (_joined(folder, value) for folder in self.folders)
        for path in (as_named, as_resolved):
            if os.path.exists(path) or glob.glob(path, recursive=True):
                return path
        return as_named if self.folders[0].resolve() == self.folders[1] else as_resolved


def _is_by_arm(logging: Any) -> bool:
    """Whether [logging] holds a table for each arm, and is not one policy."""
    return isinstance(logging, dict) and not logging.keys() & {"table", "factors"}


def _joined(folder: Path, value: str) -> str:
    """Join a folder and a path. If that is a glob, the folder's name is escaped."""
    path = os.path.join(folder, value)
    if not os.path.exists(path) and glob.escape(value) != value:
        return os.path.join(glob.escape(str(folder)), value)
    tidy = os.path.normpath(path)  # After a link, ".." leads elsewhere.
    return tidy if os.path.realpath(tidy) == os.path.realpath(path) else os.path.realpath(path)


def _known(
    table: Mapping[str, Any], names: Collection[str], where: str, outer: Collection[str] = ()
) -> dict[str, Any]:
    """Return a table with "_" for "-" in its keys, each of which must be one of `names`.

    `outer` has the names that belong at the top of the file.
    """
    known: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in names:
            if name in outer:
                hint = "Move it above the first [table]"
            else:
                (nearest,) = difflib.get_close_matches(name, names, n=1, cutoff=0)
                hint = f"Did you mean {nearest!r}?"
            raise ValueError(f"{key!r}{where} is not an option. {hint}")
        if name in known:
            raise ValueError(f"{name!r}{where} is given twice")
        known[name] = value
    return known


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _checked(value: Any, kind: type, name: str) -> Any:
    if type(value) is not kind and (kind, type(value)) != (float, int):
        raise ValueError(f"`{name}` must be {_KINDS[kind]}, but it is {value!r}")
    return value
