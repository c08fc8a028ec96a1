"""`evaluate`: from a team's own tables to a decision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..checks import check_integer, check_number
from ..decision import decide, lifts
from ..estimation.engine import Engine
from ..estimation.estimators import RECIPES
from ..report.report import Report
from ..tables.opening import listed, open_tables
from ..tables.passes import Passes, connected
from .prepare import can_fit, catalog_of, weight_model, with_factors_as_context
from .remarks import assumptions, context_notes


def evaluate(
    logs: Any,
    items: Any,
    target: Any,
    logging: Any = None,
    *,
    users: Any = None,
    action: str | Mapping[str, str] = "item_id",
    reward: str = "click",
    propensity: str | None = None,
    position: str | None = None,
    context: Sequence[str] = (),
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    cluster: str | None = None,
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
        One row per impression. It is read in parts, so it may be larger than memory.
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
    reward, propensity, position, context
        Columns of the log. The position and the context inform the reward model. The
        context is what was known before the item was chosen, and a cell of it may hold a vector.
        With no `context` and no `users`, it is the users' vectors of any `Factors`.
    features, categorical
        The item columns to use, by default all; and the columns of any table whose cells are
        labels, even where they look like numbers.
    cluster
        A column of the log, such as a user id, within which rounds may depend on each other.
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
    table, layout, notes = open_tables(
        *(logs, items, target, logging, users),
        action=action,
        reward=reward,
        propensity=propensity,
        position=position,
        context=context,
        features=features,
        categorical=categorical,
        cluster=cluster,
        encoding=encoding,
        decimal=decimal,
    )
    catalog, dims = catalog_of(layout.items)
    if not context and users is None:
        layout = with_factors_as_context(layout, notes)
    has_propensities = layout.propensity is not None
    names = _estimators(estimators, has_propensities or layout.logging is not None)
    with connected(scheduler) as client:
        passes, model = Passes(table, layout, client), weight_model(catalog, layout)
        engine = Engine(
            passes, layout.targets, layout.logging, model, has_propensities, random_state
        )
        if any(RECIPES[name].fits_rewards for name in names) and not can_fit(
            engine.survey.sample, random_state
        ):
            notes.append("The log has too few rounds or clusters to fit a reward model on.")
            names = ["snmips", *(name for name in names if not RECIPES[name].fits_rewards)]
        outcomes = engine.run({name: RECIPES[name] for name in names}, alpha)

    policies = {}
    for name, outcome in outcomes.items():
        weights = engine.sample.weights(outcome.headline.key)
        policies[name] = decide.judge(outcome, dims, weights, alpha, len(outcomes))
    notes += [*sorted(passes.notes), *context_notes(layout, engine.survey.sample)]
    return Report(
        policies=policies,
        comparisons=tuple(decide.compare(outcomes, policies, engine.joint, alpha)),
        logged=lifts.logged(outcome.headline.tally, alpha),
        n_rounds=engine.survey.n_rounds,
        n_items=len(layout.items),
        alpha=alpha,
        assumptions=tuple(assumptions(layout, policies)),
        notes=tuple(dict.fromkeys(notes)),
    )


def _estimators(asked: Sequence[str] | None, has_probabilities: bool) -> list[str]:
    possible = [name for name in RECIPES if has_probabilities or name not in ("ips", "snips")]
    names = possible if asked is None else list(dict.fromkeys(listed(asked)))
    if not names or not set(names) <= set(possible):
        why = "" if has_probabilities else " (IPS needs `logging` or `propensity`)"
        raise ValueError(f"`estimators` must be some of {possible}{why}, but it is {names}")
    if (
        "mips_mse" in names
        and names[0] != "adaptive"
        and (names[0] == "mips_mse" or "mdr" not in names)
    ):
        return ["mdr", *(name for name in names if name != "mdr")]  # It selects against this.
    return names
