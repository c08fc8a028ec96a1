"""Turns flags and a job file into the arguments of `evaluate` or `learn`.

"Settings" are the options by name, as the flags and the job file give them. Each `_take_` function
removes the settings that it uses.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..options import SERVING
from .flags import EVENT_RULES, ID_TABLES
from .functions import imported
from .job import Served, read_job

# A flag replaces every way in which the job file gives the same thing.
_ALTERNATIVES = [("target", "factors"), ("logging", "logging_factors", "arm_logging")]


def read_settings(
    arguments: argparse.Namespace, options: Mapping[str, argparse.Action]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return all settings, in which flags override the job file, and those of the flags alone."""
    flagged = {k: v for k, v in vars(arguments).items() if k in options and v not in (None, [])}
    job = read_job(arguments.config, options) if arguments.config else {}
    if isinstance(job.get("logging"), Served):  # Its rule outlasts a flag for its table.
        job |= {f"logging_{key}": value for key, value in job["logging"].rule.items()}
    for names in _ALTERNATIVES:
        if any(name in flagged for name in names):
            job = {name: value for name, value in job.items() if name not in names}
    settings = job | flagged
    if "guardrails" in settings:  # A flag for one reward leaves those of the others.
        settings["guardrails"] = _guardrails(job) | _guardrails(flagged)
    for name, flag in (("logs", "LOGS"), ("items", "--items"), ("out", "--out")):
        if name in options and not settings.get(name):
            raise ValueError(
                f"{flag} must be given, on the command line or as `{name}` in --config"
            )
    return settings, flagged


def keyword_arguments(
    settings: dict[str, Any], flagged: Mapping[str, Any], has_candidates: bool
) -> dict[str, Any]:
    """Turn the settings, in place, into the arguments of `evaluate` or else of `learn`."""
    ids = {name: settings.pop(f"{name}_id") for name in ID_TABLES if f"{name}_id" in settings}
    if has_candidates:
        settings["target"] = _take_candidates(settings, flagged, ids)
    settings["logging"] = _take_logging(settings, flagged, ids)
    settings["events"] = _take_events(settings)
    if ids:
        settings["action"] = {"logs": settings.get("action", "item_id"), **ids}
    for name, form in (("min_lift", "REWARD=LIFT"), ("trained_until", "NAME=TIME")):
        if name in settings:
            settings[name] = _one_or_each(settings[name], name.replace("_", "-"), form)
    if "reward_model" in settings:
        settings["reward_model"] = imported(settings["reward_model"])
    return settings


def _take_candidates(
    settings: dict[str, Any], flagged: Mapping[str, Any], ids: dict[str, str]
) -> dict[str, Any] | list[Any]:
    """Return the candidates, by name if the job file names them. Add their item ids to `ids`."""
    tables, factors = settings.pop("target", []), settings.pop("factors", [])
    shared, forced = _take_serving(settings, flagged, prefix="")
    if not tables and not factors:
        raise ValueError("--target or --factors must be given")
    if not tables or not isinstance(tables, dict):
        return [_policy(Served(source), shared, forced) for source in [*tables, *factors]]
    if factors:
        raise ValueError("With [target.NAME] tables, give each one's `factors` inside its table")
    if "target_id" not in flagged:
        ids.update({name: served.id for name, served in tables.items() if served.id})
    return {name: _policy(served, shared, forced) for name, served in tables.items()}


def _take_logging(settings: dict[str, Any], flagged: Mapping[str, Any], ids: dict[str, str]) -> Any:
    """Return the logging policy, a dict of them by arm, or None. Add its item id to `ids`."""
    table, factors = settings.pop("logging", None), settings.pop("logging_factors", None)
    arms = _arms(settings.pop("arm_logging", {}))
    shared, forced = _take_serving(settings, flagged, prefix="logging_")
    if arms:
        if table or factors:
            raise ValueError("Give --logging or --arm-logging, but not both")
        return {arm: _policy(served, shared, forced) for arm, served in arms.items()}
    if table and factors:
        raise ValueError("Give --logging or --logging-factors, but not both")
    if not table and not factors:
        if shared:
            raise ValueError("--logging or --logging-factors must be given")
        return None
    served = table if isinstance(table, Served) else Served(table or factors)
    if served.id and "logging_id" not in flagged:
        ids["logging"] = served.id
    return _policy(served, shared, forced)


def _take_serving(
    settings: dict[str, Any], flagged: Mapping[str, Any], prefix: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the serving rule that a role's policies share, and the part of it that flags force."""
    shared = {key: settings.pop(prefix + key) for key in SERVING if prefix + key in settings}
    return shared, {key: value for key, value in shared.items() if prefix + key in flagged}


def _policy(served: Served, shared: dict[str, Any], forced: dict[str, Any]) -> Any:
    """Build a policy. Its own rule overrides the `shared` one, and the `forced` one both."""
    from ..policies.recommenders import Factors, Ranked

    source = served.source
    rule = {**shared, **served.rule, **forced}
    if isinstance(source, list):
        return Factors(source[0], source[1], **rule)
    if source == "uniform":  # The other candidates' rule means nothing for it.
        rule = {key: rule[key] for key in ("skip", "beyond_pool") if key in rule}
    return Ranked(imported(source), **rule) if rule else imported(source)


def _arms(arms: list[str] | dict[str, Served]) -> dict[str, Served]:
    """Return each arm's policy, from the job file's tables or from words such as ARM=POLICY."""
    if isinstance(arms, dict):
        return arms
    if not all("=" in word for word in arms):
        raise ValueError(f"Each --arm-logging must be ARM=POLICY, but they are {arms}")
    pairs = (word.split("=", 1) for word in arms)
    return {arm: Served(source) for arm, source in pairs}


def _take_events(settings: dict[str, Any]) -> dict[str, Any] | None:
    """Return `Events` by reward, or None. A table with no name is the first reward's."""
    from ..prepare.events.options import Events

    tables = settings.pop("events", None) or {}
    if isinstance(tables, list):
        tables = _event_tables(tables)
    first = (settings.get("reward") or ["click"])[0]
    rules: dict[str, dict[str, Any]] = {
        name or first: dict(served.rule, table=served.source) for name, served in tables.items()
    }
    for key in EVENT_RULES:
        flagged = _values_by_reward(key, settings.pop(f"events_{key}", ()), list(rules))
        for reward, values in flagged.items():
            rules[reward][key] = values
    for rule in rules.values():
        for key in rule.keys() & {"within", "value", "time"}:
            rule[key] = rule[key][-1]
        if "on" in rule:
            rule["on"] = ",".join(rule["on"]).split(",")
        if "where" in rule:
            rule["where"] = _conditions(rule["where"])
    return {name: Events(**rule) for name, rule in rules.items()} or None


def _event_tables(words: Sequence[str]) -> dict[str, Served]:
    """Parse NAME=TABLE. A bare path, as a shell's glob gives, belongs to the name before it."""
    paths: dict[str, list[str]] = {}
    name = ""
    for word in words:
        if "=" in word and not os.path.exists(word) and os.sep not in word.split("=")[0]:
            name, word = word.split("=", 1)
        paths.setdefault(name, []).append(word)
    return {name: Served(source) for name, source in paths.items()}


def _values_by_reward(key: str, words: Sequence[str], rewards: list[str]) -> dict[str, list[str]]:
    """Parse the [NAME=]VALUE words of `--events-KEY`. One with no name is for every reward."""
    values: dict[str, list[str]] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if not rewards or (name and name not in rewards):
            raise ValueError(
                f"--events-{key} must be for one of --events, {rewards}, but it is for "
                f"{name or value!r}"
            )
        for reward in [name] if name else rewards:
            values.setdefault(reward, []).append(value)
    return values


def _conditions(words: Sequence[str]) -> dict[str, list[str]]:
    """Parse words such as "kind:click,tap". One with no column adds values to the one before."""
    conditions: dict[str, list[str]] = {}
    column = ""
    for word in words:
        column, values = word.split(":", 1) if ":" in word else (column, word)
        if not (column and values):
            raise ValueError(f"`where` must be COL:VALUE, but it is {word!r}")
        conditions.setdefault(column, []).extend(values.split(","))
    return conditions


def _guardrails(settings: Mapping[str, Any]) -> dict[str, str]:
    rails = _one_or_each(settings.get("guardrails", []), "guardrails", "REWARD=LIFT")
    if isinstance(rails, str):
        raise ValueError(
            f"--guardrails must name each reward, as in revenue=-1%, but it is {rails!r}"
        )
    return rails


def _one_or_each(values: list[str], flag: str, form: str) -> str | dict[str, str]:
    """Return a flag's one bare value, or its NAME=VALUE words as a dict."""
    if len(values) == 1 and "=" not in values[0]:
        return values[0]
    if not all("=" in value for value in values):
        raise ValueError(f"Several --{flag} must each be {form}, but they are {values}")
    return dict(value.rsplit("=", 1) for value in values)
