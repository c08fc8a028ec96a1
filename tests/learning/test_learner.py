import numpy as np
import pytest
from obp import policy
from obp.policy.base import BaseOfflinePolicyLearner

import obp_mips as om
from obp_mips.learning import tasks
from obp_mips.learning.examples import expected_embeddings
from obp_mips.log import Log

N_ITEMS, KIND = 24, np.arange(24) % 4
NEW = np.array([[2.0], [-2.0]])


def make_log(n=2500):
    """Kind 0 suits a positive context and kind 1 a negative one. The last four are never shown."""
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=(n, 1)), rng.integers(N_ITEMS - 4, size=n)
    suits = KIND[action] == (x[:, 0] < 0)
    reward = rng.binomial(1, np.where(suits, 0.5, 0.1))
    return {"context": x, "action": action, "reward": reward, "pscore": np.full(n, 1 / 20)}


def fitted(objective="greedy", len_list=1, **given):
    learner = om.EmbeddingPolicyLearner(N_ITEMS, len_list, objective)
    learner.fit(**make_log() | {"action_context": KIND[:, None]} | given)
    return learner


@pytest.mark.parametrize("objective", ["auto", "likelihood", "mips", "potec"])
def test_each_objective_finds_what_suits_the_user(objective):
    assert list(KIND[fitted(objective).predict(NEW)[:, :, 0].argmax(axis=1)]) == [0, 1]


@pytest.mark.parametrize("objective", ["likelihood", "mips"])
def test_with_a_sampled_softmax(objective, monkeypatch):
    monkeypatch.setattr(tasks, "MAX_EXACT_ITEMS", 16)
    monkeypatch.setattr(tasks, "BLOCK_ITEMS", 16)
    assert list(KIND[fitted(objective).predict(NEW)[:, :, 0].argmax(axis=1)]) == [0, 1]


@pytest.mark.parametrize(("objective", "share"), [("greedy", 0.8), ("mips", 0.5)])
def test_from_drawn_embeddings(objective, share):
    world = om.SyntheticEmbeddingDataset(50, 3, "continuous", beta=-1.0)
    log, learner = (
        world.obtain_batch_bandit_feedback(2000),
        om.EmbeddingPolicyLearner(50, 1, objective),
    )
    learner.fit(**log)
    q = log["expected_reward"]
    value = (learner.predict(log["context"])[:, :, 0] * q).sum(axis=1).mean()
    assert value - q.mean() > share * (q.max(axis=1).mean() - q.mean())


def test_obps_shapes_a_compact_policy_and_items_never_logged():
    learner = fitted(len_list=6)
    chosen, probs = learner.predict(NEW), learner.predict_proba(NEW)
    assert isinstance(learner, BaseOfflinePolicyLearner)
    assert chosen.shape == probs.shape == (2, N_ITEMS, 6)
    assert probs.sum(axis=1) == pytest.approx(1)
    assert [set(row) for row in chosen.argmax(axis=1)] == [set(range(k, 24, 4)) for k in (0, 1)]
    log = make_log()
    dense, compact = learner.predict(log["context"])[:, :, 0], learner.policy(log["context"])
    assert om.IPS().estimate(**log, action_dist=dense).value == pytest.approx(
        om.IPS().estimate(**log, action_dist=compact).value
    )
    assert (fitted().predict_proba(NEW)[:, :, 0] == probs[:, :, 0]).all()


def test_it_is_registered():
    om.register()
    assert policy.EmbeddingPolicyLearner is om.EmbeddingPolicyLearner


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("best"), "`objective` must be one of"),
        (lambda: fitted(reward=np.zeros(2500)), "at least 30 clicks.* but it has 0"),
        (lambda: fitted(action_context=KIND[:5, None]), "must cover the 24 actions"),
        (lambda: om.EmbeddingPolicyLearner(3).predict(NEW), "`fit` must be called first"),
        (lambda: fitted().predict(np.zeros((1, 2))), "rows of 1 columns, as in `fit`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("strength", [0.5, 8.0])
def test_an_action_logged_once_is_trusted_as_far_as_embeddings_repeat(strength):
    rng = np.random.default_rng(0)
    p_e_a, action = rng.dirichlet(np.full(4, strength / 4), 1001), np.arange(10_000) % 1000
    drawn = (p_e_a[action].cumsum(axis=1) < rng.random((len(action), 1))).sum(axis=1)
    action, drawn = np.append(action, 1000), np.append(drawn, 0)[:, None]
    log = Log.checked(np.zeros(len(action)), action, 1001, drawn, None, None, None, None)
    exact = (1 + strength / 4) / (1 + strength)
    assert expected_embeddings(log)[1000, 0, 0] == pytest.approx(exact, abs=0.02)
