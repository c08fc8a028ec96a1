"""What a user liked before a round, and never the round's own reward."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log import Log
from obp_mips.log.times import DAY
from obp_mips.rewards.history import Histories

N_ITEMS = 40
EVERY = np.arange(N_ITEMS)


def columns(log, rows):
    past = Histories.of(log, None, 0).before(log.take(rows))
    return np.hstack([past.activity[:, None], *past.columns(np.tile(EVERY, (len(rows), 1)))])


def test_by_hand():
    user, day = np.array([1, 1, 1, 1, 2, 0, 0], np.uint64), np.array([3, 1, 2, 2, 9, 1, 2])
    log = Log.checked([0, 1, 1, 0, 0, 1, 0], [5, 5, 7, 7, 5, 5, 5], N_ITEMS)
    found = columns(replace(log, user=user, time=day * DAY), np.arange(7))
    assert np.expm1(found[:, 0]) == pytest.approx([2, 0, 1, 1, 0, 0, 0])
    repeats = [np.flatnonzero(row).tolist() for row in found[:, 1 : 1 + N_ITEMS]]
    assert repeats == [[5, 7], [], [5], [5], [], [], []]


@pytest.mark.parametrize("has_times", [True, False])
@pytest.mark.parametrize("n_slots", [1, 3])
def test_no_reward_of_a_list_reaches_its_own_features(has_times, n_slots):
    rng, (request, slot) = np.random.default_rng(0), np.divmod(np.arange(600), n_slots)
    log = replace(
        Log.checked(rng.random(600) < 0.2, rng.integers(N_ITEMS - 1, size=600), N_ITEMS),
        user=rng.integers(1, 25, size=600).astype(np.uint64)[request],
        request=request.astype(np.uint64) if n_slots > 1 else None,
        time=rng.permutation(600)[request] * DAY + slot * 1000 if has_times else None,
    )
    log.action[0] = N_ITEMS - 1  # Nobody else liked it.
    n_informed = 0
    for own in range(20):
        rows, reward = np.flatnonzero(request == own), log.reward.copy()
        reward[rows] = 1 - reward[rows]
        flipped = replace(log, reward=reward)
        assert columns(flipped, rows) == pytest.approx(columns(log, rows), abs=1e-9)
        n_informed += not np.allclose(*(columns(one, np.arange(600)) for one in (log, flipped)))
    assert n_informed >= 15


def test_a_candidates_new_items_are_not_taken_for_those_that_a_user_passed_by():
    """Each user likes a third of the items, and production shows one of them again and again."""
    rng, values = np.random.default_rng(0), []
    rate = np.where(rng.random((300, 400)) < 1 / 3, 0.6, 0.01)
    old, new = (
        pd.DataFrame({"user_id": range(300), "item_id": k + np.arange(300), "rank": 1})
        for k in (0, 1)
    )
    items = pd.DataFrame({"item_id": range(400), "kind": np.arange(400) % 2})
    for _ in range(3):
        user = rng.integers(300, size=20_000)
        item = np.where(rng.random(20_000) < 0.02, rng.integers(400, size=20_000), user)
        log = pd.DataFrame(
            {"user_id": user, "item_id": item, "click": rng.random(20_000) < rate[user, item]}
        )
        report = om.evaluate(
            log, items, new, om.Ranked(old, epsilon=0.02), cluster="user_id", estimators="adaptive"
        )
        values.append(report.policies["target"].value)
    assert np.mean(values) == pytest.approx(rate[new["user_id"], new["item_id"]].mean(), rel=0.2)


def loyal_log(seed):
    """Each user likes two items, and nothing but their clicks says which."""
    rng = np.random.default_rng(seed)
    user, item = rng.integers(100, size=20_000), rng.integers(N_ITEMS, size=20_000)
    click = 1 * (rng.random(20_000) < np.where(user % 20 == item % 20, 0.7, 0.02))
    return pd.DataFrame({"user_id": user, "item_id": item, "click": click})


def test_learn_needs_no_more_than_the_users_ids():
    items = pd.DataFrame({"item_id": EVERY, "kind": "any"})
    learned = om.learn(loyal_log(0), items, "uniform", users="user_id")
    best, policy = learned.recommend(top_k=1), learned.report.policies["learned"]
    share = np.mean(best["user_id"] % 20 == best["item_id"] % 20)
    assert share > 0.9 and policy.lower < 0.02 + 0.68 * share < policy.upper
    assert "those very items" in learned.report.notes[0]
    assert "pass 'user_id' as `users`" in om.learn(loyal_log(0), items, "uniform").report.notes[0]
