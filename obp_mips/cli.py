"""The `obp-mips` command. Heavy imports wait until a subcommand runs, so `--help` is instant."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import __version__
from .host import HostError, require_host

_EVALUATE = "say whether candidate policies would beat the one that made a log"
_TABLES = (
    "A table is a file, a folder or a glob: CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, plain or "
    "compressed. A policy table has the item id, any key columns shared with the log, and 'rank', "
    "'score' or 'probability'."
)
_SERVING = ("top_k", "epsilon", "temperature")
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
_ID_TABLES = ("items", "target", "logging")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from .checks import printable

        super().error(printable(message))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="obp-mips", description="Estimate a policy's value from another policy's logs."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser(
        "demo", help="run on ranked lists, the Open Bandit Dataset and synthetic data"
    )
    demo.set_defaults(run=_demo)
    _add_evaluate(
        commands.add_parser("evaluate", help=_EVALUATE, description=_EVALUATE, epilog=_TABLES)
    )
    return parser


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=_evaluate)
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COL"}
    add = parser.add_argument_group("tables").add_argument
    add("logs", nargs="+", metavar="LOGS", help="one row per impression")
    add("--items", required=True, help="one row per item, with its features")
    add("--users", help="one row per user, with context")
    add("--encoding", metavar="NAME", help="of text files, if not UTF-8, UTF-16 or Windows-1252")
    add("--decimal", metavar="MARK", help="'.' or ',', if a text file leaves it unclear")

    pair: dict[str, Any] = {"nargs": 2, "metavar": ("USERS", "ITEMS")}
    add = parser.add_argument_group(
        "candidates (--target and --factors may be repeated)"
    ).add_argument
    add("--target", action="append", metavar="POLICY", help="a candidate's table, or 'uniform'")
    add("--factors", action="append", **pair, help="a candidate's two tables of vectors")
    _add_serving(add, "--")
    add = parser.add_argument_group("the policy that made the log").add_argument
    add("--logging", metavar="POLICY", help="its table, or 'uniform'")
    add("--logging-factors", **pair, help="its two tables of vectors")
    _add_serving(add, "--logging-")

    add = parser.add_argument_group("columns").add_argument
    add("--action", metavar="COL", help="the item id (default: item_id)")
    for table in _ID_TABLES:
        add(f"--{table}-id", metavar="COL", help=f"the item id in --{table}, if it differs there")
    add("--reward", metavar="COL", help="default: click")
    add("--propensity", metavar="COL", help="the probability with which the item was shown")
    add("--position", metavar="COL", help="the slot that the item was shown in")
    add("--context", **many, help="what was known before the item was chosen")
    add("--features", **many, help="the item columns to use (default: all)")
    add("--categorical", **many, help="columns that hold labels, though they look like numbers")
    add("--cluster", metavar="COL", help="such as a user id: its rounds are not independent")

    add = parser.add_argument_group("run").add_argument
    add(
        "--estimators",
        nargs="+",
        metavar="NAME",
        help="of adaptive, mdr, mips, snmips, mips_mse, ips, snips; the first gives the verdict",
    )
    add("--alpha", type=float, help="intervals are at level 1 - ALPHA (default: 0.05)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster that can read the log's files")
    add("--json", action="store_true", help="print JSON in place of the tables")
    add("--html", type=Path, metavar="FILE", help="also write a page with plots")


def _add_serving(add: Callable[..., object], prefix: str) -> None:
    add(f"{prefix}top-k", type=int, metavar="K", help="show one of the K best, and not the best")
    add(f"{prefix}epsilon", type=float, metavar="SHARE", help="of slots that show a random item")
    add(f"{prefix}temperature", type=float, metavar="T", help="show a softmax of score / T")


def _policies(options: dict[str, Any], table: str, prefix: str) -> list[Any]:
    """Take a role's flags out of `options`, and return the policies that they describe."""
    from .policies.recommenders import Factors, Ranked

    rule = {key: options.pop(prefix + key) for key in _SERVING if prefix + key in options}
    tables, factors = options.pop(table, []), options.pop(f"{prefix}factors", [])
    if prefix:
        tables, factors = [tables] if tables else [], [factors] if factors else []
    found = [Ranked(path, **rule) if rule else path for path in tables]
    found += [Factors(users, items, **rule) for users, items in factors]
    if prefix and len(found) > 1:
        raise ValueError("Give --logging or --logging-factors, but not both")
    if not found and (rule or not prefix):
        raise ValueError(f"--{table} or --{prefix.replace('_', '-')}factors must be given")
    return found


def _evaluate(arguments: argparse.Namespace) -> None:
    options = {key: value for key, value in vars(arguments).items() if value is not None}
    del options["run"]
    as_json, page = options.pop("json"), options.pop("html", None)
    if ids := {name: options.pop(f"{name}_id") for name in _ID_TABLES if f"{name}_id" in options}:
        options["action"] = {"logs": options.get("action", "item_id"), **ids}
    options["target"] = _policies(options, "target", "")
    options["logging"] = next(iter(_policies(options, "logging", "logging_")), None)
    if page is not None:
        inputs = [*arguments.logs, arguments.items, arguments.users or "", arguments.logging or ""]
        inputs += [*(arguments.target or ()), *(arguments.logging_factors or ())]
        inputs += [path for pair in arguments.factors or () for path in pair]
        if page.is_dir() or not page.parent.is_dir():
            raise ValueError(
                f"--html must be a file in a folder that exists, but it is {str(page)!r}"
            )
        if page.resolve() in (Path(name).resolve() for name in inputs):
            raise ValueError(f"--html must not overwrite an input, but it is {str(page)!r}")
    from .workflows.evaluate import evaluate

    report = evaluate(**options)
    if page is not None:
        report.to_html(page)
    text = report.to_json() if as_json else str(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _demo(_: argparse.Namespace) -> None:
    require_host()
    from .demo.run import run_demo

    run_demo()


def main(argv: Sequence[str] | None = None) -> int:
    words = (word.partition("=") for word in (sys.argv[1:] if argv is None else argv))
    arguments = _parser().parse_args([_ABBREVIATED.get(a, a) + b + c for a, b, c in words])
    try:
        arguments.run(arguments)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (HostError, ValueError, OSError, MemoryError) as error:
        from .checks import printable

        text = f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)
        print("obp-mips: error:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
