"""The options of `evaluate` and `learn`, declared once.

The two functions' signatures and docstrings, the command's flags and the job file's keys are all
made from this record. It imports nothing heavy, so that `--help` is instant.
"""

# ruff: noqa: RUF009
from __future__ import annotations

import argparse
import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from inspect import Parameter
from typing import Any, TypeVar

T = TypeVar("T")

#: The fields of `Ranked` that have flags.
SERVING = (
    "top_k",
    "epsilon",
    "temperature",
    "skip",
    "fallback",
    "explore_slots",
    "distinct",
    "beyond_pool",
)
_REQUIRED, _POSITIONAL = ("logs", "items", "target"), ("logs", "items", "target", "logging")
_TABLE = {"group": "tables", "nargs": "+", "metavar": "TABLE"}
_COLUMN = {"group": "columns", "metavar": "COL"}
_COLUMNS = {**_COLUMN, "nargs": "+", "action": "extend"}
_TIME = {"group": "time", "metavar": "TIME"}
_JUDGING, _LEARNING = ({"group": name, "only": name} for name in ("evaluate", "learn"))


def _option(default: Any, doc: str, python: str = "", **flag: Any) -> Any:
    """Declare an option. `doc` is its help, and `python` is added to that in the docstring alone.

    `flag` holds argparse's arguments, its `group` in the help and, as `only`, its one command.
    """
    return field(default=default, metadata={"doc": doc, "python": python, "flag": flag})


# fmt: off
@dataclass(frozen=True)
class Options:
    logs: Any = _option(
        None, "One row per impression; or one per request, with lists of items and of rewards.",
        "It is read in parts, so it may be larger than memory.", **_TABLE | {"nargs": "*"})
    items: Any = _option(
        None, "One row per item: its id, and features: numbers, words, vectors or tags.", **_TABLE)
    target: Any = _option(
        None, "A candidate policy: its table, 'uniform', or a function as module:name.",
        "Or `Ranked`, `Factors` or `Retrained`; or a list of policies, or a dict of them by name.",
        **_JUDGING, action="append", metavar="POLICY")
    logging: Any = _option(
        None, "The policy that made the log, if it is known: its table, or 'uniform'.",
        "Or `Ranked` or `Factors`; or, with `arm`, a dict of policies.",
        group="logging", metavar="POLICY")
    users: Any = _option(
        None, "One row per value of the key columns shared with the log. The rest is context. "
        "Or the log's column that names the user.",
        **_TABLE)
    pool: Any = _option(
        None, "The items that retrieval handed to the ranker: a list column of the log, or a table "
        "of item ids by columns that it shares with the log. Policies choose within it.",
        group="tables", metavar="POOL")
    events: Mapping[str, Any] | None = _option(
        None, "Rewards that are in tables of their own, by name (--events click=clicks.csv). An "
        "event goes to the latest earlier round with its ids.",
        "A dict of tables, or of `Events`.",
        group="tables", nargs="+", action="extend", metavar="NAME=TABLE")
    action: str | Mapping[str, str] = _option(
        "item_id", "The item id's column.",
        'If tables differ in it, a dict by "logs", "items", "target", "logging", "pool" or a '
        "candidate's name; those left out have the log's.", **_COLUMN)
    reward: str | Sequence[str] = _option(
        "click", "A column of the log, or several. The first decides.",
        "The report's `rewards` has each.", **_COLUMNS)
    propensity: str | None = _option(
        None, "The column of the probability with which the item was shown.", **_COLUMN)
    count: str | None = _option(
        None, "The column of how many rounds a row stands for. Its reward is then their total.",
        **_COLUMN)
    sample_weight: str | None = _option(
        None, "The column of 1 over a row's chance of being kept, as when non-clicks are thinned.",
        **_COLUMN)
    position: str | None = _option(
        None, "The column of the slot that the item was shown in.", **_COLUMN)
    context: Sequence[str] = _option(
        (), "Columns of what was known before the item was chosen. A cell may hold a vector.",
        "With no `context` and no `users`, it is the users' vectors of any `Factors`.", **_COLUMNS)
    features: Sequence[str] | None = _option(
        None, "The item columns to use, by default all.", **_COLUMNS)
    categorical: Sequence[str] = _option(
        (), "Columns of any table that hold labels, though they look like numbers.", **_COLUMNS)
    cluster: str | None = _option(
        None, "A column, such as a user id, within which rounds may depend on each other.",
        **_COLUMN)
    by: str | Sequence[str] | None = _option(
        None, "Also give a verdict for each value of these columns of the log or of the users.",
        "The report's `segments` has each.", **_COLUMNS)
    request: str | None = _option(
        None, "The column that groups a list's slots. A list is then one unit.",
        "With `position` and `logging`, an item that was logged in one slot informs the others.",
        **_COLUMN)
    arm: str | None = _option(
        None, "The column of each round's arm in an A/B test. The arms are pooled, and each is "
        "predicted from the others.",
        "`logging` is then a dict of policies by arm, whose first is the control.", **_COLUMN)
    available_from: str | None = _option(
        None, "The item table's column of when each item came into stock, if it has another name.",
        **_COLUMN)
    available_until: str | None = _option(
        None, "The same, of when each item left stock.", **_COLUMN)
    time: str | None = _option(
        None, "The column of each round's time: dates, text, or seconds or milliseconds since "
        "1970. A usual name such as 'timestamp' is found.", group="time", metavar="COL")
    start: Any = _option(None, "Leave out the rounds before this time.", **_TIME)
    end: Any = _option(None, "Leave out the rounds from this time on.", **_TIME)
    trained_until: Any = _option(
        None, "When the candidates' training data ends, or one time for each (--trained-until "
        "NAME=TIME). Rounds before the latest only train the reward model.",
        "One for each is a dict.", **_TIME, only="evaluate", nargs="+", action="extend")
    slot_weights: Sequence[float] | None = _option(
        None, "How often each slot is looked at, from the first. By default it is estimated.",
        **_JUDGING, nargs="+", type=float, metavar="WEIGHT")
    min_lift: float | str | Mapping[str, float | str] | None = _option(
        None, "The lift to plan more logging for, by default the estimated one: 0.002 in the first "
        "reward's unit, 5% of each reward, or one for each reward (--min-lift REWARD=0.1).",
        'A share is text such as "5%", and one for each is a dict.',
        **_JUDGING, nargs="+", action="extend", metavar="LIFT")
    reward_model: Any = _option(
        None, "Your own prediction of the first reward, made without these rounds: a table of "
        "keys, items and predictions, a column of the pool, or a function as module:name.",
        "In Python it is the function itself, as for `Ranked`.", **_JUDGING, metavar="MODEL")
    guardrails: Mapping[str, float | str] | None = _option(
        None, "The worst lift allowed in other rewards (--guardrails revenue=-1%), as a share or "
        "in the reward's unit.", 'It is a dict, such as {"revenue": "-1%"}.',
        **_JUDGING, nargs="+", action="extend", metavar="REWARD=LIFT")
    sequential: bool = _option(
        False, "Widen the intervals, so that the verdicts stay valid however often the job is run "
        "again on a growing log.", **_JUDGING, action=argparse.BooleanOptionalAction)
    estimators: Sequence[str] | None = _option(
        None, "Some of adaptive, mdr, mips, snmips, mips_mse, ips, snips and log_only; by default "
        "all that the data allows. The first gives the verdict.",
        **_JUDGING, nargs="+", metavar="NAME")
    objective: str = _option(
        "auto", "One of auto, greedy, likelihood, mips and potec.",
        "See `EmbeddingPolicyLearner`.", **_LEARNING, metavar="NAME")
    holdout: float = _option(
        0.25, "The share of the rounds, clusters or lists that nothing is fitted or chosen on. "
        "With times, it is the latest rounds.",
        **_LEARNING, type=float, metavar="SHARE")
    alpha: float = _option(0.05, "Intervals are at level 1 - alpha.", group="run", type=float)
    encoding: str | None = _option(
        None, "Of text, if not UTF-8, UTF-16 or Windows-1252.", group="tables", metavar="NAME")
    decimal: str | None = _option(
        None, "'.' or ',', if a text file leaves it unclear.", group="tables", metavar="MARK")
    scheduler: Any = _option(
        None, "The address of a Dask scheduler, to score the log on.",
        "Or a Dask client.", group="run", metavar="ADDRESS")
    random_state: int = _option(
        12345, "The seed of the folds and draws.", group="run", type=int, metavar="SEED")
# fmt: on


def listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def options_of(command: str) -> list[Field]:
    return [one for one in fields(Options) if one.metadata["flag"].get("only", command) == command]


def takes_options(function: Callable[[Options], T]) -> Callable[..., T]:
    """Gives `evaluate` or `learn` its options as arguments, and lists them in its docstring."""
    parameters, docs = [], []
    for option in options_of(function.__name__):
        name = option.name
        kind = Parameter.POSITIONAL_OR_KEYWORD if name in _POSITIONAL else Parameter.KEYWORD_ONLY
        default = Parameter.empty if name in _REQUIRED else option.default
        parameters.append(Parameter(name, kind, default=default, annotation=option.type))
        text = textwrap.fill(f"{option.metadata['doc']} {option.metadata['python']}", 88)
        docs += [name, textwrap.indent(text, "    ")]
    signature = inspect.signature(function).replace(parameters=parameters)

    def call(*args: Any, **kwargs: Any) -> T:
        if unknown := [name for name in kwargs if name not in signature.parameters]:
            name = unknown[0]
            (near,) = difflib.get_close_matches(name, signature.parameters, 1, 0)
            hint = "It belongs to `Ranked`" if name in SERVING else f"Did you mean {near!r}?"
            raise TypeError(f"{function.__name__}() has no argument {name!r}. {hint}")
        return function(Options(**signature.bind(*args, **kwargs).arguments))

    functools.update_wrapper(call, function)
    call.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Parameters", "-" * 10, *docs])
    call.__kwdefaults__ = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call
