"""`evaluate`: from a team's own tables to a decision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..checks import check_integer, check_number
from ..progress import status_line
from ..report.report import Report
from ..tables.passes import connected
from .job import Job
from .options import MinLift, min_lifts


def evaluate(
    logs: Any,
    items: Any,
    target: Any,
    logging: Any = None,
    *,
    users: Any = None,
    action: str | Mapping[str, str] = "item_id",
    reward: str | Sequence[str] = "click",
    propensity: str | None = None,
    position: str | None = None,
    context: Sequence[str] = (),
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    cluster: str | None = None,
    by: str | Sequence[str] | None = None,
    request: str | None = None,
    slot_weights: Sequence[float] | None = None,
    min_lift: MinLift | Mapping[str, MinLift] | None = None,
    estimators: Sequence[str] | None = None,
    alpha: float = 0.05,
    encoding: str | None = None,
    decimal: str | None = None,
    scheduler: Any = None,
    random_state: int = 12345,
) -> Report:
    """Estimate whether candidate policies would beat the one that made a log.

    A table is a pandas, Polars, Arrow or Dask DataFrame, or the path of a file, a folder or a glob.
    A file is CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, and may be compressed.

    Parameters
    ----------
    logs
        One row per impression; or one per request, with lists of items and of rewards. It is read
        in parts, so it may be larger than memory.
    items
        One row per item: the `action` column, and features: numbers, words, vectors or tags.
    target
        A policy, or a list of them, or a dict of them by name. A policy is `Ranked`, `Factors`,
        "uniform", or a table with the `action` column, any key columns that it shares with the log,
        and `probability`. A table with `rank` or `score` in its place means `Ranked(table)`.
    logging
        The policy that made the log, or None if it is not known.
    users
        One row per value of the key columns that it shares with the log. The rest is context.
    action
        The item id's column. If tables differ in it, a dict by "logs", "items", "target", "logging"
        or a candidate's name; those left out have the log's.
    reward
        A column of the log, or several. The report is on the first, and `rewards` has each.
    propensity, position, context
        Columns of the log. The position and the context inform the reward model. The
        context is what was known before the item was chosen, and a cell of it may hold a vector.
        With no `context` and no `users`, it is the users' vectors of any `Factors`.
    features, categorical
        The item columns to use, by default all; and the columns of any table whose cells are
        labels, even where they look like numbers.
    cluster
        A column of the log, such as a user id, within which rounds may depend on each other.
    by
        A column of the log or of `users`, or several. The report's `segments` has each value.
    request
        The column that groups a list's slots. A list is then one unit and, with `position` and
        `logging`, an item that was logged in one slot informs the others.
    slot_weights
        How often each slot is looked at, from the first. By default it is estimated.
    min_lift
        The lift that `rounds_needed` plans for, by default the estimated one. A number is in the
        first reward's unit, and text such as "5%" is a share of each reward. Or a dict by reward.
    estimators
        Some of "adaptive", "mdr", "mips", "snmips", "mips_mse", "ips" and "snips"; by default
        all that the data allows. The first gives the verdict.
    alpha
        Intervals are at level `1 - alpha`.
    encoding, decimal
        For text files that leave their code page or decimal mark ("." or ",") unclear.
    scheduler
        A Dask client, or its scheduler's address, to read and score the log on.
    """
    check_number(alpha, "alpha", 0, 1)
    check_integer(random_state, "random_state", 0)
    columns = (action, reward, propensity, position, cluster, request, by, context)
    job = Job.checked(
        (logs, items, logging, users), *columns, features, categorical, encoding, decimal
    )
    wanted = min_lifts(min_lift, job.roles.rewards)
    with status_line():
        opened = job.open(target)
        with connected(scheduler) as client:
            return opened.evaluate(client, alpha, random_state, estimators, slot_weights, wanted)
