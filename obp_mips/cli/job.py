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
    """A policy's table, or its two tables of factors; how it is served; and its item id."""

    source: str | list[str]
    rule: Mapping[str, Any] = field(default_factory=dict)
    id: str | None = None


def read_job(path: Path, options: Mapping[str, argparse.Action]) -> dict[str, Any]:
    """Values as the flags give them, but "target" and "logging" may hold `Served` policies."""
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
        job: dict[str, Any] = {}
        if "target" not in self.options:  # `learn` takes the job file of `evaluate`.
            table = {key: value for key, value in table.items() if key != "target"}
        for name, value in _known(table, self.options, "").items():
            if name == "target" and isinstance(value, dict):
                if isinstance(value.get("table", value.get("factors")), str | list):
                    value = {name: value}
                job[name] = {
                    key: self._policy(policy, f"target.{key}") for key, policy in value.items()
                }
            elif (
                name == "logging"
                and isinstance(value, dict)
                and "arm" in table
                and not value.keys() & {"table", "factors"}
            ):
                job["arm_logging"] = {
                    arm: self._policy(settings, f"logging.{arm}") for arm, settings in value.items()
                }
            elif name == "logging" and isinstance(value, dict):
                job[name] = self._policy(value, name)
            elif name == "events":
                given = value if isinstance(value, dict) else {"": value}
                job[name] = {
                    key: self._events(settings, f"events.{key}") for key, settings in given.items()
                }
            elif name in ("min_lift", "trained_until", "guardrails"):
                pairs = value.items() if isinstance(value, dict) else ()
                job[name] = [f"{k}={v}" for k, v in pairs] or list(map(str, _listed(value)))
            elif name == "arm_logging":
                raise ValueError(
                    "Give each arm's policy in a table [logging.ARM], and not as `arm_logging`"
                )
            elif name in ("pool", "reward_model"):  # A column, unless there is such a table.
                path = self._path(_checked(value, str, name))
                job[name] = value if value.isidentifier() and not os.path.exists(path) else path
            elif name in ("start", "end"):
                job[name] = str(value)
            else:
                job[name] = self._value(name, value)
        return job

    def _value(self, name: str, value: Any, like: str = "") -> Any:
        option = self.options[like or name]
        if name == "factors":
            pairs = value if _listed(value) and isinstance(_listed(value)[0], list) else [value]
            return [self._pair(pair, name) for pair in pairs]
        if name == "logging_factors":
            return self._pair(value, name)
        kind: Any = option.type if option.type in (int, float) else str
        kind = bool if isinstance(option, argparse.BooleanOptionalAction) else kind
        is_many = option.nargs in ("+", "*") or name == "target"
        values = [_checked(each, kind, name) for each in (_listed(value) if is_many else [value])]
        if option.choices and value not in option.choices:
            raise ValueError(f"`{name}` must be one of {option.choices}, but it is {value!r}")
        values = list(map(self._path, values)) if option.metavar in _PATHS else values
        return values if is_many else values[0]

    def _pair(self, value: Any, name: str) -> list[str]:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(
                f"`{name}` must be the users' and the items' table, but it is {value!r}"
            )
        return [self._path(_checked(path, str, name)) for path in value]

    def _policy(self, value: Any, name: str) -> Served:
        given = value if isinstance(value, dict) else {"table": value}
        given = _known(given, ["table", "factors", "id", *SERVING], f" in [{name}]", self.options)
        if ("table" in given) == ("factors" in given):
            raise ValueError(
                f"[{name}] must have either `table` or `factors`, but it has {list(given)}"
            )
        rule = {
            key: self._value(key, given[key], f"logging_{key}") for key in SERVING if key in given
        }
        item_id = _checked(given["id"], str, f"{name}.id") if "id" in given else None
        if "factors" in given:
            return Served(self._pair(given["factors"], f"{name}.factors"), rule, item_id)
        return Served(self._path(_checked(given["table"], str, f"{name}.table")), rule, item_id)

    def _events(self, value: Any, name: str) -> Served:
        given = value if isinstance(value, dict) else {"table": value}
        given = _known(given, ["table", *EVENT_RULES], f" in [{name}]", self.options)
        if "table" not in given:
            raise ValueError(f"[{name}] must have a `table`, but it has {list(given)}")
        rule = {
            k: [_checked(one, str, f"{name}.{k}") for one in _listed(v)] for k, v in given.items()
        }
        return Served(
            [self._path(path) for path in _listed(given["table"])],
            {k: rule[k] for k in EVENT_RULES if k in rule},
        )

    def _path(self, value: str) -> str:
        """A path starts from the job file's folder: that of a link, if the file is there too."""
        if value in ("uniform", "clicked", "shown") or value.startswith("~"):
            return value
        paths = [_from(folder, value) for folder in self.folders]
        for path in (
            path for path in paths if os.path.exists(path) or glob.glob(path, recursive=True)
        ):
            return path
        return paths[self.folders[0].resolve() != self.folders[1]]


def _from(folder: Path, value: str) -> str:
    path = os.path.join(folder, value)
    if not os.path.exists(path) and glob.escape(value) != value:
        return os.path.join(glob.escape(str(folder)), value)
    tidy = os.path.normpath(path)  # After a link, ".." leads elsewhere.
    return tidy if os.path.realpath(tidy) == os.path.realpath(path) else os.path.realpath(path)


def _known(
    table: Mapping[str, Any], names: Collection[str], where: str, outer: Collection[str] = ()
) -> dict[str, Any]:
    known: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.replace("-", "_")) not in names:
            (nearest,) = difflib.get_close_matches(name, names, 1, 0)
            hint = (
                "Move it above the first [table]" if name in outer else f"Did you mean {nearest!r}?"
            )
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
