"""Small random logs, and plain slow versions of what the package computes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import obp_mips as om


def draw(rng, probs):
    """One draw along the second axis."""
    uniform = rng.random((len(probs), 1, *probs.shape[2:]))
    return (probs.cumsum(axis=1) < uniform).sum(axis=1)


def distributions(rng, shape, zeros=0.0):
    probs = rng.exponential(size=shape) * (rng.random(shape) >= zeros)
    probs[:, 0] += probs.sum(axis=1) == 0
    return probs / probs.sum(axis=1, keepdims=True)


def random_log(seed=0, n=200, n_actions=8, n_cat=3, n_dims=3, len_list=1, zeros=0.0):
    rng = np.random.default_rng(seed)
    pi_b = distributions(rng, (n, n_actions, len_list), zeros)
    p_e_a = distributions(rng, (n_actions, n_cat, n_dims), zeros)
    position = rng.integers(len_list, size=n)
    action = draw(rng, pi_b[np.arange(n), :, position])
    embed = draw(rng, p_e_a[action])
    context = rng.normal(size=(n, 2))
    return {
        "reward": 1 + embed[:, 0] + 0.5 * context[:, 0] + rng.normal(size=n),
        "action": action,
        "action_embed": embed,
        "context": context,
        "position": position if len_list > 1 else None,
        "pi_b": pi_b,
        "action_dist": distributions(rng, (n, n_actions, len_list), zeros),
        "p_e_a": p_e_a,
    }


def without(log, *keys):
    return {key: value for key, value in log.items() if key not in keys}


def weights_from(log, likelihood):
    """`likelihood(i, a)` is p(e_i|x_i, a)."""
    weights = []
    for i in range(len(log["reward"])):
        slot = 0 if log.get("position") is None else log["position"][i]
        each = [likelihood(i, a) for a in range(log["pi_b"].shape[1])]
        weights.append((log["action_dist"][i, :, slot] @ each) / (log["pi_b"][i, :, slot] @ each))
    return np.array(weights)


def known_weights(log, dims=None):
    p_e_a, embed = log["p_e_a"], log["action_embed"]
    dims = range(embed.shape[1]) if dims is None else dims
    return weights_from(log, lambda i, a: np.prod([p_e_a[a, embed[i, k], k] for k in dims]))


def slope(terms_of, n_dims, min_dims, greedy, delta=0.05):
    """The dimensions that SLOPE++ picks, given a function from dimensions to per-round terms."""

    def candidate(dims):
        terms = terms_of(dims)
        return dims, terms.mean(), stats.sem(terms) * stats.t.ppf(1 - delta / 2, len(terms) - 1)

    accepted = [candidate(tuple(range(n_dims)))]
    for size in range(n_dims - 1, min_dims - 1, -1):
        pool = accepted[-1][0] if greedy else range(n_dims)
        level = [candidate(dims) for dims in itertools.combinations(pool, size)]
        for dims, value, width in sorted(level, key=lambda c: -c[2]):
            if any(abs(value - v) > width + (6**0.5 - 1) * w for _, v, w in accepted):
                return accepted[-1][0]
            accepted.append((dims, value, width))
    return accepted[-1][0]


def paper_log(seed=0, n=5000, n_actions=50, **options):
    """A log from a small world like the paper's, and the target's value in its contexts."""
    defaults = {"dim_context": 3, "reward_type": "continuous", "beta": -0.5, "n_cat_per_dim": 4}
    world = om.SyntheticEmbeddingDataset(n_actions, random_state=100 + seed, **defaults | options)
    log = world.obtain_batch_bandit_feedback(n)
    log["action_dist"] = om.epsilon_greedy_policy(log["expected_reward"], 0.1)
    return log, value_of(log, log["expected_reward"])


def value_of(log, q):
    return (log["action_dist"][:, :, 0] * q).sum(axis=1).mean()


def warned(result, phrase):
    return any(phrase in text for text in result.warnings)


stock_dataset_works = pytest.mark.skipif(
    int(pd.__version__.split(".")[0]) >= 3, reason="OBP's own dataset class fails on pandas 3"
)
