"""The command's flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..options import Options, options_of

_DEMO = "judge two rankers on a generated shop, and leave its files as a template"
_CHECK = "say what some files hold and what their log can answer, and write a job file"
_EVALUATE = "say whether candidate policies would beat the one that made a log"
_LEARN = "learn a policy from a log, and say whether it is better on held-out rounds"
_TABLES = (
    "A table is a file, a folder or a glob: CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, plain or "
    "compressed. A policy table has the item id, any key columns shared with the log, and 'rank', "
    "'score' or 'probability'."
)
# By release. What abbreviated one of its flags still does, whatever flags have been added since.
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
_OF_EVENTS = [
    (
        "within",
        "SPAN",
        "The longest that an event may come after its round, such as 30min, 7d or PT1H.",
    ),
    ("value", "COL", "The events' column to add up. By default any event is a reward of 1."),
    ("on", "COL,COL", "The ids that link an event to its round, if they are not found."),
    ("time", "COL", "The events' column of times, if it is not found."),
    (
        "where",
        "COL:VALUE,VALUE",
        "The kinds of event that count. Conditions on several columns all hold.",
    ),
]
EVENT_RULES = tuple(flag for flag, *_ in _OF_EVENTS)
CHECKED_ROLES = ("action", "reward", "user", "propensity", "position", "request")
ID_TABLES = ("items", "target", "logging", "pool")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from ..validation import printable

        super().error(printable(message))


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, dict[str, argparse.Action]]:
    """The arguments, and each option of the subcommand by its name."""
    parser = _Parser(
        prog="obp-mips", description="Estimate a policy's value from another policy's logs."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    demo = commands.add_parser("demo", help=_DEMO, description=_DEMO).add_argument
    demo("folder", nargs="?", type=Path, default="obp-mips-demo", metavar="FOLDER")
    demo("--obp", action="store_true", help="Run beside Open Bandit Pipeline's estimators instead.")
    check = commands.add_parser("check", help=_CHECK, description=_CHECK).add_argument
    check("files", nargs="+", metavar="FILE", help="The log and the other tables, in any order.")
    check("--out", type=Path, default="job.toml", metavar="FILE", help="Default: job.toml.")
    for role in CHECKED_ROLES:
        check(f"--{role}", metavar="COL", help="That column of the log, if it is not found.")
    for option in fields(Options):
        if option.name in ("encoding", "decimal"):
            check(
                f"--{option.name}",
                metavar=option.metadata["flag"]["metavar"],
                help=option.metadata["doc"],
            )
    evaluate = commands.add_parser(
        "evaluate", help=_EVALUATE, description=_EVALUATE, epilog=_TABLES
    )
    learn = commands.add_parser("learn", help=_LEARN, description=_LEARN, epilog=_TABLES)
    _add_options(evaluate, "evaluate")
    _add_options(learn, "learn")
    words = (word.partition("=") for word in argv)
    spelled = [_ABBREVIATED.get(a, a) + b + c for a, b, c in words]
    arguments = parser.parse_args(spelled)
    command = learn if arguments.command == "learn" else evaluate
    if arguments.command in ("evaluate", "learn") and not arguments.config:
        if not arguments.logs:
            _take_back_logs(arguments, spelled)
        for name, flag in (("logs", "LOGS"), ("items", "--items")):
            if not getattr(arguments, name):
                command.error(f"the following arguments are required: {flag}")
    actions = (action for action in command._actions if action.dest not in ("help", "config"))
    return arguments, {action.dest: action for action in actions}


def _take_back_logs(arguments: argparse.Namespace, words: Sequence[str]) -> None:
    """In `--items ITEMS LOGS`, the last flag of these that has several values has only one."""
    for word in reversed(words):
        if (
            word in ("--items", "--users", "--reward")
            and len(values := vars(arguments)[word[2:]]) > 1
        ):
            vars(arguments)[word[2:]], arguments.logs = values[:1], values[1:]
            return


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Those of the function, and then those that stand for its objects or use its result."""
    groups = {k: parser.add_argument_group(_TITLES.get(k, k)).add_argument for k in _GROUPS}
    for option in options_of(command):
        flag = {k: v for k, v in option.metadata["flag"].items() if k not in ("group", "only")}
        text = option.metadata["doc"] + (f" Default: {option.default}." if option.default else "")
        name = "--" + option.name.replace("_", "-")
        name, flag = ("logs", flag | {"metavar": "LOGS"}) if name == "--logs" else (name, flag)
        groups[option.metadata["flag"]["group"]](name, **flag, help=text.replace("%", "%%"))

    add = groups[command]
    if command == "learn":
        add("--out", metavar="FOLDER", help="For the recommendations, the factors and the report.")
        add("--top-k", type=int, metavar="K", help="Recommendations for each user. Default: 10.")
    else:
        add("--factors", action="append", **_PAIR, help="A candidate's two tables of vectors.")
        _add_serving(add, "--")
        add(
            "--within-log",
            metavar="FOLDER",
            help="Write each candidate's part that the log can judge.",
        )
    groups["logging"]("--logging-factors", **_PAIR, help="Its two tables of vectors.")
    groups["logging"](
        "--arm-logging",
        nargs="+",
        metavar="ARM=POLICY",
        help="With --arm: each arm's table, from the control.",
    )
    _add_serving(groups["logging"], "--logging-")
    for table in (name for name in ID_TABLES if name != "target" or command != "learn"):
        text = f"The item id in --{table}, if it differs there."
        groups["columns"](f"--{table}-id", metavar="COL", help=text)

    for rule, value, text in _OF_EVENTS:
        each: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": f"[NAME=]{value}"}
        groups["tables"](f"--events-{rule}", **each, help=text)

    add = groups["run"]
    add("--config", type=Path, metavar="FILE", help="A TOML file of options, which flags override.")
    verdicts = "Exit with code 3 unless every candidate is so, and keeps its guardrails."
    add("--fail-unless", choices=["better", "not-worse"], help=verdicts)
    add("--json", action=argparse.BooleanOptionalAction, help="Print JSON in place of the tables.")
    add("--details", action=argparse.BooleanOptionalAction, help="Print the whole report.")
    add("--html", type=Path, metavar="FILE", help="Also write a page with plots.")


def _add_serving(add: Callable[..., object], prefix: str) -> None:
    add(f"{prefix}top-k", type=int, metavar="K", help="Show one of the K best, and not the best.")
    add(f"{prefix}epsilon", type=float, metavar="SHARE", help="Of slots that show a random item.")
    add(f"{prefix}temperature", type=float, metavar="T", help="Show a softmax of score / T.")
    add(
        f"{prefix}skip",
        metavar="SKIP",
        nargs="+",
        help="Pass over what was 'clicked' or 'shown', or a table's items.",
    )
    add(f"{prefix}fallback", metavar="POLICY", help="For keys with no list, and slots left empty.")
    add(
        f"{prefix}explore-slots", type=int, nargs="+", metavar="SLOT", help="Epsilon only in these."
    )
    flag = {"action": argparse.BooleanOptionalAction}
    add(f"{prefix}distinct", **flag, help="Show no item twice in a request.")
    add(f"{prefix}beyond-pool", **flag, help="Choose outside the pool too.")
