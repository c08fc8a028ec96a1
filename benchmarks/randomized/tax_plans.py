"""Real choices among randomized tax plans (Ballard-Rosa, Martin and Scheve, 2016).

A few people's choices are the log. A candidate's truth is the share of its plans that all the
other people chose, so it has some noise of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import obp_mips as om

RATES = [f"taxrate{k}" for k in range(1, 7)]  # From the lowest incomes to the highest.
CONTEXT = ["partyid", "inequality_aversion", "taxes_harm_economy"]
ESTIMATORS = ["adaptive", "log_only", "snips", "mdr"]
#: The plans among which each candidate picks evenly. No rule was fitted to the choices.
RULES = {
    "spare the poor": "taxrate1 <= 5 and taxrate2 <= 15",
    "spare the middle": "taxrate3 <= 15 and taxrate4 <= 15",
    "tax the rich": "taxrate5 >= 35 and taxrate6 >= 45",
    "steep": "taxrate1 <= 5 and taxrate2 <= 15 and taxrate6 >= 35",
    "regressive": "taxrate1 >= 15 and taxrate6 <= 15",
    "high for all": "taxrate1 >= 15 and taxrate2 >= 25 and taxrate3 >= 25",
}


def read(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The choices, and every plan that could have been drawn."""
    choices = pd.read_csv(folder / "choices.csv.gz")
    choices[RATES] = choices[RATES].apply(lambda text: text.str.extract(r"(\d+)%")[0]).astype(int)
    levels = (sorted(choices[rate].unique()) for rate in RATES)
    plans = pd.DataFrame(itertools.product(*levels), columns=RATES).rename_axis("item_id")
    return choices.merge(plans.reset_index()), plans.reset_index()


def rows(
    choices: pd.DataFrame, plans: pd.DataFrame, n_people: int, seed: int
) -> Iterator[dict[str, Any]]:
    people = np.random.default_rng(seed).choice(choices["ID"].unique(), n_people, replace=False)
    is_logged = choices["ID"].isin(people)
    chosen = {name: plans.query(rule)[["item_id"]] for name, rule in RULES.items()}
    report = om.evaluate(
        choices.loc[is_logged, ["ID", "item_id", "chose_plan", *CONTEXT]],
        plans,
        {name: table.assign(probability=1 / len(table)) for name, table in chosen.items()},
        "uniform",
        reward="chose_plan",
        context=CONTEXT,
        cluster="ID",
        estimators=ESTIMATORS,
    )
    for name, policy in report.policies.items():
        earned = choices[~is_logged].query(RULES[name])["chose_plan"]
        for estimator, found in policy.estimates.items():
            yield {
                **{"candidate": name, "estimator": estimator, "logged": report.logged.value},
                **{"truth": earned.mean(), "truth_error": earned.sem()},
                **{"value": found.value, "lower": found.lower, "upper": found.upper},
            }


def summary(found: pd.DataFrame) -> pd.DataFrame:
    """By the log's size and the estimator. The truth's own variance is taken off the errors'."""
    side = np.sign(found["truth"] - found["logged"])
    said = 1 * (found["lower"] > found["logged"]) - 1 * (found["upper"] < found["logged"])
    figures = found.assign(
        mse=(found["value"] - found["truth"]) ** 2 - found["truth_error"] ** 2,
        coverage=found["truth"].between(found["lower"], found["upper"]),
        width=(found["upper"] - found["lower"]).replace(np.inf, np.nan),
        withheld=np.isinf(found["upper"]),
        right=said == side,
        wrong=said == -side,
    )
    columns = ["mse", "coverage", "width", "right", "wrong", "withheld", "truth_error"]
    table = figures.groupby(["people", "estimator"])[columns].mean()
    return table.assign(gain=table["mse"].rdiv(table["mse"].xs("snips", level=1), level=0))
