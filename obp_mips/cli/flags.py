"""The command's flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

_EVALUATE = "say whether candidate policies would beat the one that made a log"
_LEARN = "learn a policy from a log, and say whether it is better on held-out rounds"
_TABLES = (
    "A table is a file, a folder or a glob: CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, plain or "
    "compressed. A policy table has the item id, any key columns shared with the log, and 'rank', "
    "'score' or 'probability'."
)
SERVING = ("top_k", "epsilon", "temperature")
# Abbreviations that were unambiguous before longer flags with the same start were added.
_FIRST_FLAGS = [
    "action",
    "alpha",
    "categorical",
    "cluster",
    "context",
    "decimal",
    "encoding",
    "estimators",
    "features",
    "help",
    "html",
    "items",
    "json",
    "logging",
    "position",
    "propensity",
    "reward",
    "scheduler",
    "target",
]
_ABBREVIATED = {
    f"--{flag[:n]}": f"--{flag}"
    for flag in _FIRST_FLAGS
    for n in range(1, len(flag))
    if sum(other.startswith(flag[:n]) for other in _FIRST_FLAGS) == 1
}
_PAIR: dict[str, Any] = {"nargs": 2, "metavar": ("USERS", "ITEMS")}
ID_TABLES = ("items", "target", "logging")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from ..checks import printable

        super().error(printable(message))


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, dict[str, argparse.Action]]:
    """The arguments, and each option of the subcommand by its name."""
    parser = _Parser(
        prog="obp-mips", description="Estimate a policy's value from another policy's logs."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    commands.add_parser(
        "demo", help="run on ranked lists, the Open Bandit Dataset and synthetic data"
    )
    evaluate = commands.add_parser(
        "evaluate", help=_EVALUATE, description=_EVALUATE, epilog=_TABLES
    )
    learn = commands.add_parser("learn", help=_LEARN, description=_LEARN, epilog=_TABLES)
    _add_options(evaluate, is_learning=False)
    _add_options(learn, is_learning=True)
    words = (word.partition("=") for word in argv)
    spelled = [_ABBREVIATED.get(a, a) + b + c for a, b, c in words]
    arguments = parser.parse_args(spelled)
    command = learn if arguments.command == "learn" else evaluate
    if arguments.command != "demo" and not arguments.config:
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
        if word in ("--items", "--users", "--reward") and len(own := vars(arguments)[word[2:]]) > 1:
            vars(arguments)[word[2:]], arguments.logs = own[:1], own[1:]
            return


def _add_options(parser: argparse.ArgumentParser, is_learning: bool) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COL"}
    add = parser.add_argument_group("tables").add_argument
    add("logs", nargs="*", metavar="LOGS", help="one row per impression, or per list")
    add("--items", nargs="+", help="one row per item, with its features")
    add("--users", nargs="+", help="one row per user, with context")
    add("--encoding", metavar="NAME", help="of text files, if not UTF-8, UTF-16 or Windows-1252")
    add("--decimal", metavar="MARK", help="'.' or ',', if a text file leaves it unclear")

    (_add_learning if is_learning else _add_candidates)(parser)
    add = parser.add_argument_group("the policy that made the log").add_argument
    add("--logging", metavar="POLICY", help="its table, or 'uniform'")
    add("--logging-factors", **_PAIR, help="its two tables of vectors")
    _add_serving(add, "--logging-")

    add = parser.add_argument_group("columns").add_argument
    add("--action", metavar="COL", help="the item id (default: item_id)")
    for table in (name for name in ID_TABLES if name != "target" or not is_learning):
        add(f"--{table}-id", metavar="COL", help=f"the item id in --{table}, if it differs there")
    add("--reward", **many, help="one or more; the first decides (default: click)")
    add("--propensity", metavar="COL", help="the probability with which the item was shown")
    add("--position", metavar="COL", help="the slot that the item was shown in")
    add("--context", **many, help="what was known before the item was chosen")
    add("--features", **many, help="the item columns to use (default: all)")
    add("--categorical", **many, help="columns that hold labels, though they look like numbers")
    add("--cluster", metavar="COL", help="such as a user id: its rounds are not independent")
    add("--request", metavar="COL", help="groups the slots of a list, which then inform each other")
    add("--by", **many, help="also give a verdict for each value of this column")

    add = parser.add_argument_group("run").add_argument
    add("--config", type=Path, metavar="FILE", help="a TOML file of options, which flags override")
    verdicts = "exit with code 3 unless every candidate is so, on the first reward"
    add("--fail-unless", choices=["better", "not-worse"], help=verdicts)
    add("--random-state", type=int, metavar="SEED", help="of the folds and draws (default: 12345)")
    add("--alpha", type=float, help="intervals are at level 1 - ALPHA (default: 0.05)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster that can read the log's files")
    add("--json", action=argparse.BooleanOptionalAction, help="print JSON in place of the tables")
    add("--html", type=Path, metavar="FILE", help="also write a page with plots")


def _add_candidates(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "candidates (--target and --factors may be repeated)"
    ).add_argument
    add("--target", action="append", metavar="POLICY", help="a candidate's table, or 'uniform'")
    add("--factors", action="append", **_PAIR, help="a candidate's two tables of vectors")
    _add_serving(add, "--")
    lifts = "the lift to plan more logging for: 0.002, 5%% or REWARD=0.1 (default: as estimated)"
    add("--min-lift", nargs="+", action="extend", metavar="LIFT", help=lifts)
    weights = "how often each slot is looked at (default: estimated)"
    add("--slot-weights", nargs="+", type=float, metavar="WEIGHT", help=weights)
    add(
        "--estimators",
        nargs="+",
        metavar="NAME",
        help="of adaptive, mdr, mips, snmips, mips_mse, ips, snips; the first gives the verdict",
    )


def _add_learning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("learning").add_argument
    add("--out", metavar="FOLDER", help="for the recommendations, the factors and the report")
    add("--top-k", type=int, metavar="K", help="recommendations for each user (default: 10)")
    add("--objective", metavar="NAME", help="auto (the default), greedy, likelihood, mips or potec")
    add("--holdout", type=float, metavar="SHARE", help="of the log, to judge on (default: 0.25)")


def _add_serving(add: Callable[..., object], prefix: str) -> None:
    add(f"{prefix}top-k", type=int, metavar="K", help="show one of the K best, and not the best")
    add(f"{prefix}epsilon", type=float, metavar="SHARE", help="of slots that show a random item")
    add(f"{prefix}temperature", type=float, metavar="T", help="show a softmax of score / T")
