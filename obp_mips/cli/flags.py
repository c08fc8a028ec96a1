"""The command's flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..options import Options, options_of

AddFlag = Callable[..., object]  # The `add_argument` of a parser or of a group.

_DEMO = "judge two rankers on a generated shop, and leave its files as a template"
_CHECK = "say what some files hold and what their log can answer, and write a job file"
_EVALUATE = "say whether candidate policies would beat the one that made a log"
_LEARN = "learn a policy from a log, and say whether it is better on held-out rounds"
_TABLES = (
    "A table is a file, a folder or a glob: CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, plain or "
    "compressed. A policy table has the item id, any key columns shared with the log, and 'rank', "
    "'score' or 'probability'."
)
# The flags of each release. An abbreviation that worked in one works in every later release.
_FIRST_FLAGS = (
    "action alpha categorical cluster context decimal encoding estimators features help html items "
    "json logging position propensity reward scheduler target"
)
_SECOND_FLAGS = (
    f"{_FIRST_FLAGS} by config epsilon factors fail-unless holdout items-id logging-epsilon "
    "logging-factors logging-id logging-temperature logging-top-k min-lift no-json objective out "
    "random-state request slot-weights target-id temperature top-k users"
)
_ABBREVIATED = {
    f"--{flag[:n]}": f"--{flag}"
    for flags in (_SECOND_FLAGS.split(), _FIRST_FLAGS.split())
    for flag in flags
    for n in range(1, len(flag))
    if sum(other.startswith(flag[:n]) for other in flags) == 1
}
_PAIR: dict[str, Any] = {"nargs": 2, "metavar": ("USERS", "ITEMS")}
_GROUPS = ("tables", "evaluate", "learn", "logging", "columns", "time", "run")
_TITLES = {"evaluate": "candidates (--target and --factors may be repeated)", "learn": "learning"}
_EVENT_HELP = {
    "within": "The longest that an event may come after its round, such as 30min, 7d or PT1H.",
    "value": "The events' column to add up. By default any event is a reward of 1.",
    "on": "The ids that link an event to its round, if they are not found.",
    "time": "The events' column of times, if it is not found.",
    "where": "The kinds of event that count. Conditions on several columns all hold.",
}
_EVENT_METAVARS = {"within": "SPAN", "on": "COL,COL", "where": "COL:VALUE,VALUE"}
EVENT_RULES = tuple(_EVENT_HELP)
CHECKED_ROLES = ("action", "reward", "user", "propensity", "position", "request")
ID_TABLES = ("items", "target", "logging", "pool")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from ..validation import printable

        super().error(printable(message))


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, dict[str, argparse.Action]]:
    """Return the arguments, and the options of `learn` or else of `evaluate` by name."""
    parser = _Parser(
        prog="obp-mips", description="Estimate a policy's value from another policy's logs."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    add_command = commands.add_parser
    _add_demo(add_command("demo", help=_DEMO, description=_DEMO).add_argument)
    _add_check(add_command("check", help=_CHECK, description=_CHECK).add_argument)
    evaluate = add_command("evaluate", help=_EVALUATE, description=_EVALUATE, epilog=_TABLES)
    learn = add_command("learn", help=_LEARN, description=_LEARN, epilog=_TABLES)
    _add_options(evaluate, "evaluate")
    _add_options(learn, "learn")
    chosen = commands.choices.get(argv[0], parser) if argv else parser
    words = [_unabbreviated(word, chosen) for word in argv]
    arguments = parser.parse_args(words)
    command = learn if arguments.command == "learn" else evaluate
    if arguments.command in ("evaluate", "learn") and not arguments.config:
        if not arguments.logs:
            _take_back_logs(arguments, words)
        for name, flag in (("logs", "LOGS"), ("items", "--items")):
            if not getattr(arguments, name):
                command.error(f"the following arguments are required: {flag}")
    actions = (action for action in command._actions if action.dest not in ("help", "config"))
    return arguments, {action.dest: action for action in actions}


def _unabbreviated(word: str, command: argparse.ArgumentParser) -> str:
    """Spell out an abbreviation of one of this command's flags."""
    flag, equals, value = word.partition("=")
    whole = _ABBREVIATED.get(flag, flag)
    return whole + equals + value if whole in command._option_string_actions else word


def _take_back_logs(arguments: argparse.Namespace, words: Sequence[str]) -> None:
    """Recover the log from `--items ITEMS LOGS`, where argparse gave both words to the flag."""
    values = vars(arguments)
    for word in reversed(words):
        name = word.removeprefix("--")
        if word in ("--items", "--users", "--reward") and len(values[name]) > 1:
            values[name], values["logs"] = values[name][:1], values[name][1:]
            return


def _add_demo(add: AddFlag) -> None:
    add("folder", nargs="?", type=Path, default="obp-mips-demo", metavar="FOLDER")
    add("--obp", action="store_true", help="Run beside Open Bandit Pipeline's estimators instead.")


def _add_check(add: AddFlag) -> None:
    add("files", nargs="+", metavar="FILE", help="The log and the other tables, in any order.")
    add("--out", type=Path, default="job.toml", metavar="FILE", help="Default: job.toml.")
    for role in CHECKED_ROLES:
        add(f"--{role}", metavar="COL", help="That column of the log, if it is not found.")
    for option in fields(Options):
        if option.name in ("encoding", "decimal"):
            metavar = option.metadata["flag"]["metavar"]
            add(f"--{option.name}", metavar=metavar, help=option.metadata["doc"])


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add a flag for each option of the function, and then those that only the command has."""
    groups = {k: parser.add_argument_group(_TITLES.get(k, k)).add_argument for k in _GROUPS}
    for option in options_of(command):
        _add_option(groups[option.metadata["flag"]["group"]], option)
    if command == "learn":
        _add_learning(groups["learn"])
    else:
        _add_candidates(groups["evaluate"])
    _add_logging(groups["logging"])
    for table in ID_TABLES:
        if table != "target" or command != "learn":
            text = f"The item id in --{table}, if it differs there."
            groups["columns"](f"--{table}-id", metavar="COL", help=text)
    for rule, text in _EVENT_HELP.items():
        metavar = "[NAME=]" + _EVENT_METAVARS.get(rule, "COL")
        groups["tables"](f"--events-{rule}", nargs="+", action="extend", metavar=metavar, help=text)
    _add_run(groups["run"])


def _add_option(add: AddFlag, option: Field) -> None:
    keywords = {k: v for k, v in option.metadata["flag"].items() if k not in ("group", "only")}
    text = option.metadata["doc"]
    if option.default:
        text += f" Default: {option.default}."
    keywords["help"] = text.replace("%", "%%")
    if option.name == "logs":
        add("logs", **keywords | {"metavar": "LOGS"})
    else:
        add("--" + option.name.replace("_", "-"), **keywords)


def _add_learning(add: AddFlag) -> None:
    add("--out", metavar="FOLDER", help="For the recommendations, the factors and the report.")
    add("--top-k", type=int, metavar="K", help="Recommendations for each user. Default: 10.")


def _add_candidates(add: AddFlag) -> None:
    add("--factors", action="append", **_PAIR, help="A candidate's two tables of vectors.")
    _add_serving(add, "--")
    within_log = "Write each candidate's part that the log can judge."
    add("--within-log", metavar="FOLDER", help=within_log)


def _add_logging(add: AddFlag) -> None:
    add("--logging-factors", **_PAIR, help="Its two tables of vectors.")
    arms = "With --arm: each arm's table, from the control."
    add("--arm-logging", nargs="+", metavar="ARM=POLICY", help=arms)
    _add_serving(add, "--logging-")


def _add_run(add: AddFlag) -> None:
    add("--config", type=Path, metavar="FILE", help="A TOML file of options, which flags override.")
    verdicts = "Exit with code 3 unless every candidate is so, and keeps its guardrails."
    add("--fail-unless", choices=["better", "not-worse"], help=verdicts)
    add("--json", action=argparse.BooleanOptionalAction, help="Print JSON in place of the tables.")
    add("--details", action=argparse.BooleanOptionalAction, help="Print the whole report.")
    add("--html", type=Path, metavar="FILE", help="Also write a page with plots.")


def _add_serving(add: AddFlag, prefix: str) -> None:
    add(f"{prefix}top-k", type=int, metavar="K", help="Show one of the K best, and not the best.")
    add(f"{prefix}epsilon", type=float, metavar="SHARE", help="Of slots that show a random item.")
    add(f"{prefix}temperature", type=float, metavar="T", help="Show a softmax of score / T.")
    skip = "Pass over what was 'clicked' or 'shown', or a table's items."
    add(f"{prefix}skip", metavar="SKIP", nargs="+", help=skip)
    add(f"{prefix}fallback", metavar="POLICY", help="For keys with no list, and slots left empty.")
    slots = "Epsilon only in these."
    add(f"{prefix}explore-slots", type=int, nargs="+", metavar="SLOT", help=slots)
    switch = argparse.BooleanOptionalAction
    add(f"{prefix}distinct", action=switch, help="Show no item twice in a request.")
    add(f"{prefix}beyond-pool", action=switch, help="Choose outside the pool too.")
