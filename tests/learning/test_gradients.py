"""Over every round that a small world can log, each gradient is what it claims to be."""

import itertools

import numpy as np
import pytest
import torch

from obp_mips.learning import objectives

RNG = np.random.default_rng(0)
N_CONTEXTS, N_ITEMS, N_EMBEDDINGS = 2, 6, 3
LOGGING = torch.tensor(RNG.dirichlet(np.ones(N_ITEMS), N_CONTEXTS))
P_E_A = torch.tensor(RNG.dirichlet(np.ones(N_EMBEDDINGS), N_ITEMS))
Q_X_E = torch.tensor(RNG.random((N_CONTEXTS, N_EMBEDDINGS)))
Q_X_A = Q_X_E @ P_E_A.T
X, A, E = torch.tensor([*itertools.product(*map(range, (N_CONTEXTS, N_ITEMS, N_EMBEDDINGS)))]).T
CHANCE, REWARD = LOGGING[X, A] * P_E_A[A, E] / N_CONTEXTS, Q_X_E[X, E]


def gradient(function, width=N_ITEMS):
    logits = torch.tensor(
        np.random.default_rng(1).normal(size=(N_CONTEXTS, width)), requires_grad=True
    )
    return torch.autograd.grad(function(logits), logits)[0].numpy()


def value_gradient(q):
    """Of the mean of sum_a pi(a|x) q(x, a), by hand."""
    logits = np.random.default_rng(1).normal(size=q.shape)
    policy = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    return policy * (q - (policy * q).sum(axis=1, keepdims=True)) / N_CONTEXTS, policy


def test_likelihood_pulls_the_policy_towards_the_rewards_shares():
    gain, q = REWARD / LOGGING[X, A], Q_X_A.numpy()
    found = gradient(lambda logits: CHANCE @ objectives.likelihood(logits[X], A, gain))
    assert found == pytest.approx((q - value_gradient(q)[1] * q.sum(1, keepdims=True)) / N_CONTEXTS)


def test_mips_has_the_gradient_of_the_value():
    ratios = P_E_A.T[E] / (LOGGING @ P_E_A)[X, E, None]
    found = gradient(lambda logits: CHANCE @ objectives.mips(logits[X], ratios, REWARD))
    assert found == pytest.approx(value_gradient(Q_X_A.numpy())[0])


@pytest.mark.parametrize("is_right_within_clusters", [True, False])
def test_potec_has_that_of_its_two_stages_if_the_model_is_right_within_clusters(
    is_right_within_clusters,
):
    cluster = torch.arange(N_ITEMS) // 2
    model = Q_X_A + (cluster if is_right_within_clusters else torch.arange(N_ITEMS) % 2)
    best, chosen = model.reshape(N_CONTEXTS, -1, 2).max(dim=2)
    inverse = 1 / LOGGING.reshape(N_CONTEXTS, -1, 2).sum(dim=2)[X, cluster[A]]
    given = (cluster[A], inverse, REWARD - model[X, A], best[X])
    found = gradient(lambda logits: CHANCE @ objectives.potec(logits[X], *given), 3)
    truth = Q_X_A.reshape(N_CONTEXTS, -1, 2).gather(2, chosen[:, :, None])[:, :, 0]
    assert np.allclose(found, value_gradient(truth.numpy())[0]) == is_right_within_clusters
