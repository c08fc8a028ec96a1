"""Every rewarded round teaches the models, however long the log and however few they are."""

from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log import Log, Summary, rounds
from obp_mips.log.summary import Favoured
from obp_mips.rewards.base import likelihood_weights
from obp_mips.rewards.link import Link
from obp_mips.rewards.regression import Regression
from tests.shop import figures

N_ITEMS = 3000
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 30})
RATE = np.where(ITEMS["kind"] == 0, 0.03, 0.002)
TARGET = pd.DataFrame({"item_id": [0, 30, 60], "probability": 1 / 3})


def make_log(n, seed=0):
    rng = np.random.default_rng(seed)
    item = rng.integers(N_ITEMS, size=n)
    return pd.DataFrame({"item_id": item, "click": 1 * (rng.random(n) < RATE[item])})


def run(log):
    return om.evaluate(log, ITEMS, TARGET, "uniform", estimators=["adaptive"])


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_the_informative_rounds_stand_for_the_whole_log(rate, monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 1000)
    log = Log.checked(np.random.default_rng(0).random(20_000) < rate, np.zeros(20_000, int), 1)
    taught = Summary.of(log).informative()
    kept, counts = taught.log, taught.counts
    assert (counts.sum(), counts @ kept.reward) == pytest.approx((20_000, log.reward.sum()))
    assert kept.reward.sum() == min(500, log.reward.sum())
    parts = (Summary.of(log.take(rows)) for rows in (slice(7000, None), slice(7000)))
    assert (next(parts) + next(parts)).informative().log.number.tolist() == kept.number.tolist()

    weights = likelihood_weights(counts, kept.reward)
    squares = weights * np.square(kept.reward - log.reward.mean())
    assert weights @ squares == pytest.approx(squares.sum())


def test_a_second_reward_has_informative_rounds_of_its_own(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 1000)
    rewards = dict(enumerate(1.0 * (np.arange(20_000) % np.array([[50], [77]]) == 0)))
    summary = Summary.of(
        replace(Log.checked(rewards[0], np.zeros(20_000, int), 1), rewards=rewards)
    )
    assert summary.with_reward(1).informative().log.reward.sum() == rewards[1].sum()
    by_first = summary.with_reward(1).informative(0).log
    assert by_first.rewards[0].sum() == 400 and by_first.reward is by_first.rewards[1]


def test_favoured_rounds_stand_for_themselves(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 1000)
    table = make_log(60_000)
    log = Log.checked(table["click"], table["item_id"], N_ITEMS)

    def favoured(log):
        rows = np.flatnonzero(log.action < 100)
        return Favoured.of(log, [(rows, np.where(log.action[rows] < 10, 1e6, 1.0))])

    own, merged = favoured(log).kept, favoured(log.take(slice(9000, None)))
    assert set((merged + favoured(log.take(slice(9000)))).kept.number) == set(own.number)
    assert len(own) == 500 and (own.action < 10).sum() == (log.action < 10).sum()

    taught = replace(Summary.of(log), favoured=own).informative()
    is_own = np.isin(taught.log.number, own.number)
    assert is_own.sum() == 500 and (taught.counts[is_own] == 1).all()
    totals = taught.counts.sum(), taught.counts @ taught.log.reward
    assert totals == pytest.approx((60_000, log.reward.sum()))
    by_side = np.where(taught.log.reward != 0, *taught.usual)
    assert by_side == pytest.approx(taught.counts)


@pytest.mark.parametrize("share", [1.0, 0.25])
def test_a_thinned_likelihood_has_the_weighted_mean_and_less_precision(share):
    """Thirty rounds with a reward, and two that were kept of 200 without."""
    y, weights = np.repeat([share, 0], [30, 2]), np.repeat([1.0, 100], [30, 2])
    whole = Regression(np.ones((32, 1)), np.zeros(32), y, weights, Link(True, 0, 1, share))
    thinned = whole.thinned(np.full(32, 100.0))
    eta = thinned.mode(np.array([1e12]), np.zeros(1))
    assert whole.link.mean(eta[0]) == pytest.approx(share * 30 / 230)
    if share == 1:  # The variance of a log odds ratio, by Woolf's formula.
        information = thinned.information(whole.link.mean(thinned.offset + eta))
        assert 1 / information[0, 0] == pytest.approx(1 / 30 + 1 / 2)


def test_a_direct_effect_is_measured_on_the_whole_log(monkeypatch):
    """The uniform sample has about two of the candidate's rounds, and the log 200."""
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 2000)
    items = ITEMS.assign(kind=np.arange(N_ITEMS) // 100)
    for seed in range(3):
        log, rng = make_log(200_000, seed), np.random.default_rng([seed, 1])
        rate = np.where(log["item_id"].isin(TARGET["item_id"]), 0.25, 0.1)
        log["click"] = 1 * (rng.random(len(log)) < rate)
        found = om.evaluate(log, items, TARGET, "uniform", estimators=["adaptive"]).policies[
            "target"
        ]
        assert found.has_direct_effect and found.lower < 0.25 < found.upper


def test_the_error_keeps_falling_beyond_the_sample(monkeypatch):
    """The uniform sample holds about ten clicks."""
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 4000)
    mse = {}
    for n in (40_000, 400_000):
        values = np.array([run(make_log(n, seed)).policies["target"].value for seed in range(8)])
        mse[n] = np.mean((values / 0.03 - 1) ** 2)
    assert mse[400_000] < min(mse[40_000] / 4, 0.1**2)


def test_dask_fits_on_the_same_rounds(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 300)
    log = make_log(80_000).assign(user_id=np.arange(80_000) % 97)
    with dask.config.set(scheduler="synchronous"):
        assert figures(run(dd.from_pandas(log, 3))) == pytest.approx(figures(run(log)))


@pytest.mark.parametrize(
    ("n_clicks", "said"), [(0, "every logged reward is 0"), (3, "a reward in only 3 of its rounds")]
)
def test_a_handful_of_rewards_get_no_verdict_and_a_wide_interval(n_clicks, said):
    log = make_log(20_000).assign(click=0)
    log.loc[log.index[log["item_id"] % 30 == 0][:n_clicks], "click"] = 1
    policy = run(log).policies["target"]
    assert policy.verdict == "cannot tell" and said in policy.doubt and policy.upper > 0.05


@pytest.mark.parametrize("propensity", ["p", None])
def test_a_sample_that_misses_some_categories_does_not_discredit_the_log(propensity, monkeypatch):
    """The sample has a round or two of each category in each edition, or 30 with no propensity."""
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 2000 if propensity else 20_000)
    items, n = ITEMS[:300], 400_000
    target = pd.DataFrame({"item_id": range(0, 300, 30), "probability": 0.1})
    for seed in range(3):
        rng = np.random.default_rng(seed)
        edition = rng.integers(6, size=n)
        item = np.where(rng.random(n) < 0.3, rng.integers(300, size=n), edition + 1)
        log = pd.DataFrame({"item_id": item, "click": 1 * (rng.random(n) < 10 * RATE[item])})
        log = log.assign(edition=edition, p=0.3 / 300 + 0.7 * (item == edition + 1))
        options = {"propensity": propensity, "context": ["edition"], "estimators": "snmips"}
        policy = om.evaluate(
            log.astype({"edition": "category"}), items, target, **options
        ).policies["target"]
        assert not {"mean_weight", "not_shown"} & set(policy.warning_codes)
        assert policy.diagnostics.mean_weight == pytest.approx(1, abs=0.05 if propensity else 0.25)


def test_proven_features_do_not_rule_out_a_faint_direct_effect():
    """The candidate's items are 12% better than their kinds, and have about 20 clicks."""
    rng, items = np.random.default_rng(0), ITEMS.assign(kind=ITEMS["kind"] % 3)
    rate = np.array([0.02, 0.05, 0.15])[items["kind"]] * np.where(items["item_id"] < 9, 1.12, 1)
    item = rng.integers(N_ITEMS, size=90_000)
    # Each kind has exactly its usual share of clicks there, so the log holds no trace of it.
    click = 1 * (rng.random(len(item)) < rate[item])
    for kind, usual in enumerate([0.02, 0.05, 0.15]):
        rows = np.flatnonzero((item < 9) & (item % 3 == kind))
        click[rows] = np.arange(len(rows)) < round(usual * len(rows))
    target = pd.DataFrame({"item_id": range(9), "probability": 1 / 9})
    log = pd.DataFrame({"item_id": item, "click": click})
    report = om.evaluate(log, items, {"new": target}, "uniform", estimators=["adaptive"])
    found, truth = report.policies["new"].estimates["adaptive"], rate[:9].mean()
    assert found.value < 0.95 * truth < truth < found.upper < 1.35 * truth


def test_the_equations_of_a_logs_parts_add_up_to_those_of_the_whole(monkeypatch):
    log = make_log(30_000)
    whole = run(log).policies["target"].estimates["adaptive"]
    monkeypatch.setattr("obp_mips.engine.score.CODED_ROUNDS", 7000)
    assert vars(run(log).policies["target"].estimates["adaptive"]) == pytest.approx(vars(whole))


def test_the_regression_learns_from_the_rounds_that_its_sample_lacks(monkeypatch):
    """The sample has room for 150 of the 4,000 clicks. The candidate's item is never logged."""
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 300)
    items = pd.DataFrame({"item_id": range(10**5), "kind": np.arange(10**5) % 4})
    rate, errors = np.array([0.2, 0.1, 0.05, 0.05]), []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        item = rng.integers(4, 10**5, size=40_000)
        log = pd.DataFrame({"item_id": item, "click": rng.binomial(1, rate[item % 4])})
        target = pd.DataFrame({"item_id": [0], "probability": [1]})
        found = om.evaluate(log, items, target, "uniform", estimators="adaptive")
        errors.append(found.policies["target"].value / rate[0] - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.03  # The sample alone would leave 10%.


def test_with_a_long_log_it_agrees_with_the_doubly_robust_estimate():
    """That estimate has the true rates here, which no feature or context tells the model."""
    items, n = pd.DataFrame({"item_id": range(8), "kind": np.arange(8) % 2}), 300_000
    logging = np.array([0.3, 0.3, 0.1, 0.1, 0.05, 0.05, 0.05, 0.05])
    rate = np.random.default_rng(0).uniform(0.1, 0.6, (20, 8))
    best = pd.DataFrame({"user": range(20), "item_id": rate.argmax(axis=1), "probability": 1})
    for seed in range(2):
        rng = np.random.default_rng(seed)
        user, item = rng.integers(20, size=n), rng.choice(8, n, p=logging)
        click = rng.binomial(1, rate[user, item])
        log = pd.DataFrame({"user": user, "item_id": item, "click": click})
        stated = items[["item_id"]].assign(probability=logging)
        found = om.evaluate(log, items, best, stated, estimators="adaptive").policies["target"]
        weight = (item == rate.argmax(axis=1)[user]) / logging[item]
        terms = rate.max(axis=1)[user] + weight * (click - rate[user, item])
        assert abs(found.value - terms.mean()) < 0.5 * terms.std() / np.sqrt(n)
