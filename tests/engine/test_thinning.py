"""A long log's reward models are applied to some of its rounds. Here "long" is made short."""

from dataclasses import astuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import obp_mips as om
from obp_mips.engine import thinning
from obp_mips.engine.setup import Setup
from obp_mips.estimators.adaptive.model import Model
from tests.shop import figures

N_ITEMS, N_USERS, N_ROUNDS = 400, 200, 40_000
RNG = np.random.default_rng(0)
KIND, TASTE = np.arange(N_ITEMS) % 16, RNG.normal(size=N_USERS)
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": KIND})
SHOWN = {name: RNG.integers(N_ITEMS, size=N_USERS) for name in ("first", "second")}
TARGETS = {
    name: pd.DataFrame({"user": range(N_USERS), "item_id": items, "rank": 1})
    for name, items in SHOWN.items()
}
USER, ITEM = RNG.integers(N_USERS, size=N_ROUNDS), RNG.integers(N_ITEMS, size=N_ROUNDS)
CLICK = RNG.binomial(1, expit(0.5 * TASTE[USER] + 0.1 * KIND[ITEM] - 2))
LOG = pd.DataFrame(
    {"user": USER, "item_id": ITEM, "click": CLICK, "x": TASTE[USER], "p": 1 / N_ITEMS}
)
OPTIONS = {"context": ["x"], "estimators": ["adaptive", "mdr", "snips"]}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr("obp_mips.log.rounds.SAMPLE_ROUNDS", 2000)


@pytest.mark.parametrize("given", [{"logging": "uniform", "cluster": "user"}, {"propensity": "p"}])
def test_it_is_within_a_small_part_of_the_noise_of_scoring_every_round(given, monkeypatch):
    counted, own = [], Model.fitted

    def counting(model, batch):
        counted.append(len(batch.log))
        return own(model, batch)

    monkeypatch.setattr(Model, "fitted", counting)
    thinned = om.evaluate(LOG, ITEMS, TARGETS, **OPTIONS, **given)
    assert sum(counted) < N_ROUNDS / 2
    monkeypatch.setattr(thinning, "MIN_SAMPLES", 10**6)
    whole = om.evaluate(LOG, ITEMS, TARGETS, **OPTIONS, **given)

    assert astuple(thinned.logged) == pytest.approx(astuple(whole.logged))
    pairs = [(thinned.comparisons[0].difference, whole.comparisons[0].difference)]
    for name, policy in whole.policies.items():
        found = thinned.policies[name]
        assert found.estimates["snips"].value == pytest.approx(policy.estimates["snips"].value)
        pairs += [(found.lift, policy.lift), (found.estimates["mdr"], policy.estimates["mdr"])]
    for found, exact in pairs:
        assert astuple(found)[:3] == pytest.approx(astuple(exact)[:3], abs=0.5 * exact.std_error)
        assert found.std_error == pytest.approx(exact.std_error, rel=0.1)


def test_the_logging_policy_itself_loses_no_precision(monkeypatch):
    thinned = om.evaluate(LOG, ITEMS, "uniform", "uniform", **OPTIONS)
    monkeypatch.setattr(thinning, "MIN_SAMPLES", 10**6)
    whole = om.evaluate(LOG, ITEMS, "uniform", "uniform", **OPTIONS)
    assert figures(thinned) == pytest.approx(figures(whole))


def test_it_is_the_same_in_parts_and_as_arrays(monkeypatch):
    options = OPTIONS | {"logging": "uniform", "target": {"first": TARGETS["first"]}}
    whole = om.evaluate(LOG, ITEMS, **options)
    monkeypatch.setattr(thinning, "BATCH_ROUNDS", 15_000)
    with dask.config.set(scheduler="synchronous"):
        split = om.evaluate(dd.from_pandas(LOG, 2), ITEMS, **options)
    assert figures(split) == pytest.approx(figures(whole))
    found = om.MarginalizedDoublyRobust(weight_model=om.CatalogWeights(KIND[:, None])).estimate(
        CLICK,
        ITEM,
        pi_b=om.SharedPolicy(np.full(N_ITEMS, 1 / N_ITEMS)),
        action_dist=om.TopKPolicy(SHOWN["first"][USER, None], np.ones((N_ROUNDS, 1)), N_ITEMS),
        context=TASTE[USER, None],
    )
    expected = whole.policies["first"].estimates["mdr"]
    assert (found.value, found.lower) == pytest.approx((expected.value, expected.lower))


@pytest.mark.parametrize("given", [{"logging": "uniform"}, {"propensity": "p"}])
def test_the_scored_rounds_are_as_if_each_policy_were_asked_again(given, monkeypatch):
    taken, sizes = om.evaluate(LOG, ITEMS, TARGETS, **OPTIONS, **given), []

    def asked_again(setup, batches, rows):
        sizes.append(len(rows))
        return setup.batches(batches["first"].log.take(rows))

    monkeypatch.setattr(Setup, "narrowed", asked_again)
    asked = om.evaluate(LOG, ITEMS, TARGETS, **OPTIONS, **given)
    assert sizes and figures(taken) == pytest.approx(figures(asked), rel=1e-9)
