"""Every rewarded round teaches the models, however long the log and however few they are."""

from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log import Log, Survey, rounds
from obp_mips.rewards.base import worth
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
    kept, counts = Survey.of(log).informative()
    assert (counts.sum(), counts @ kept.reward) == pytest.approx((20_000, log.reward.sum()))
    assert kept.reward.sum() == min(500, log.reward.sum())
    parts = (Survey.of(log.take(rows)) for rows in (slice(7000, None), slice(7000)))
    assert (next(parts) + next(parts)).informative()[0].number.tolist() == kept.number.tolist()

    weights = worth(counts, kept.reward)
    squares = weights * np.square(kept.reward - log.reward.mean())
    assert weights @ squares == pytest.approx(squares.sum())


def test_a_second_reward_has_informative_rounds_of_its_own(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 1000)
    rewards = dict(enumerate(1.0 * (np.arange(20_000) % np.array([[50], [77]]) == 0)))
    survey = Survey.of(replace(Log.checked(rewards[0], np.zeros(20_000, int), 1), rewards=rewards))
    assert survey.rewarded(1).informative()[0].reward.sum() == rewards[1].sum()
    by_first = survey.rewarded(1).informative(0)[0]
    assert by_first.rewards[0].sum() == 400 and by_first.reward is by_first.rewards[1]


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
