"""Vectors, tags and many columns in the item table, and the users' table."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import obp_mips as om
from tests.shop import figures

N_ITEMS = 4000
RNG = np.random.default_rng(0)
VECTORS = RNG.normal(size=(N_ITEMS, 6)).round(3)
HAS_TAG = RNG.random((N_ITEMS, 14)) < 0.35
HAS_TAG[:, 0] = VECTORS[:, 0] > 0.5
TAGS = [[f"tag {j}" for j in np.flatnonzero(row)] for row in HAS_TAG]
BY_VECTOR, BY_TAG = expit(VECTORS[:, 0] - 2), np.where(HAS_TAG[:, 0], 0.4, 0.1)
SHOWN = np.argsort(-VECTORS[:, 0])[:400:40]


def run(items, rates, **options):
    """The log holds about ten rounds of the candidate's ten items."""
    rng = np.random.default_rng(1)
    item = rng.integers(N_ITEMS, size=4000)
    log = pd.DataFrame({"item_id": item, "click": rng.binomial(1, rates[item])})
    target = pd.DataFrame({"item_id": SHOWN, "probability": 0.1})
    items = pd.DataFrame(items).assign(item_id=range(N_ITEMS))
    return om.evaluate(log, items, target, "uniform", **{"estimators": "adaptive"} | options)


COLUMNS = {
    "a list": ({"style": list(VECTORS)}, BY_VECTOR),
    "JSON": ({"style": [json.dumps(row) for row in VECTORS.tolist()]}, BY_VECTOR),
    "numbered": ({f"style_{j}": VECTORS[:, j] for j in range(6)}, BY_VECTOR),
    "some missing": (
        {"style": [None if i % 50 == 7 else v for i, v in enumerate(VECTORS)]},
        BY_VECTOR,
    ),
    "tags in a list": ({"style": TAGS}, BY_TAG),
    "tags with bars": ({"style": list(map("|".join, TAGS))}, BY_TAG),
    "tags in JSON": ({"style": list(map(json.dumps, TAGS))}, BY_TAG),
    "tags by number": ({"style": [list(np.flatnonzero(row)) for row in HAS_TAG]}, BY_TAG),
}


@pytest.mark.parametrize("form", COLUMNS)
def test_vectors_and_tags_explain_the_reward(form):
    columns, rates = COLUMNS[form]
    report = run(columns, rates)
    policy = report.policies["target"]
    assert (policy.features, policy.verdict) == (("style",), "better")
    assert policy.value == pytest.approx(rates[SHOWN].mean(), rel=0.15)
    assert ("tags, of which it has 14" if "tags" in form else "vector") in report.notes[0]


def test_numbered_columns_can_be_chosen_by_their_stem():
    columns = COLUMNS["numbered"][0] | {"other": np.arange(N_ITEMS) % 2}
    assert run(columns, BY_VECTOR, features="style").policies["target"].features == ("style",)


def test_vectors_of_unequal_length_are_refused():
    ragged = [row[: 5 if i == 9 else 6] for i, row in enumerate(VECTORS)]
    with pytest.raises(ValueError, match=r"'style': 1 row has .* vector of 6 numbers.*row 10"):
        run({"style": ragged}, BY_VECTOR)


def test_among_many_columns_the_one_that_matters_is_weighted_by():
    columns = {
        name: np.random.default_rng(ord(name)).integers(6, size=N_ITEMS)
        for name in "abcdefghijklmn"
    }
    report = run(columns | {"kind": HAS_TAG[:, 0]}, BY_TAG, estimators=["adaptive", "snmips"])
    policy = report.policies["target"]
    assert "kind" in policy.weighted_features and len(policy.weighted_features) <= 3
    assert policy.lower < 0.4 < policy.upper and policy.verdict == "better"
    assert policy.diagnostics.effective_sample_size > 0.05 * 4000
    assert abs(policy.value - 0.4) < 0.04 < policy.estimates["snmips"].std_error


ITEMS = pd.DataFrame({"item_id": range(6), "kind": [0, 1] * 3})
USERS = pd.DataFrame({"user": [f"u{i}" for i in range(40)], "age": np.arange(40) / 3})
USERS = USERS.assign(plan=["free", "paid"] * 20, taste=list(VECTORS[:40]))
LOG = pd.DataFrame({"user": RNG.choice(USERS["user"], 500), "item_id": RNG.integers(6, size=500)})
LOG["click"] = RNG.normal(LOG.merge(USERS, how="left")["age"] * (LOG["item_id"] % 2))
BY_PLAN = pd.DataFrame({"plan": ["free", "paid"], "item_id": [0, 1], "probability": 1.0})


def test_users_are_joined_as_context_and_as_keys(tmp_path):
    options = {"items": ITEMS, "target": BY_PLAN, "logging": "uniform", "estimators": "adaptive"}
    expected = om.evaluate(
        LOG.merge(USERS, how="left"), context=["age", "plan", "taste"], **options
    )
    written = USERS.assign(taste=[json.dumps(row) for row in VECTORS[:40].tolist()])
    written.to_csv(tmp_path / "users.csv", sep=";", decimal=",", index=False)
    for users in (USERS[::-1], tmp_path / "users.csv"):
        assert figures(om.evaluate(LOG, users=users, **options)) == pytest.approx(figures(expected))


@pytest.mark.parametrize(
    ("users", "message"),
    [
        (USERS[1:], "rows have no row in users.*'u0'"),
        (pd.concat([USERS, USERS[:1]]), "a duplicate.*row 41"),
        (USERS.drop(columns="user"), "`users` must share a key column"),
    ],
)
def test_invalid_users(users, message):
    with pytest.raises(ValueError, match=message):
        om.evaluate(LOG, ITEMS, "uniform", "uniform", users=users)


def test_factors_are_the_context_unless_one_is_given():
    vectors = pd.DataFrame({"item_id": range(6), "vector": list(VECTORS[:6])})
    policy, log = (
        om.Factors(USERS[["user", "taste"]], vectors),
        LOG.assign(hour=np.arange(500) % 24),
    )
    log["click"] = 5 * np.stack(log.merge(USERS, how="left")["taste"])[:, 0]
    found, given = (
        om.evaluate(log, ITEMS, policy, "uniform", estimators="mdr", context=c)
        for c in ((), "hour")
    )
    assert "it is the users' factors" in found.notes[-1] and "factors:" not in given.notes[-1]
    assert found.policies["target"].lift.std_error < given.policies["target"].lift.std_error / 5
