"""The paper's results (section 3.1 and appendix B), by enumerating every outcome of one round."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.dummy import DummyClassifier

from obp_mips import MIPS
from tests.reference import distributions

X, A, E, NOISE = 2, 4, 4, 0.5
pytestmark = pytest.mark.parametrize("seed", range(3))


@dataclass
class World:
    pi_0: np.ndarray  # (x, a)
    pi: np.ndarray
    p_e_a: np.ndarray  # (a, 2, 2): two binary dimensions
    q: np.ndarray  # (x, a, e)

    @classmethod
    def make(cls, seed, direct_effect=0.0):
        rng = np.random.default_rng(seed)
        q = rng.random((X, 1, E)) + direct_effect * rng.random((X, A, E))
        return cls(*(distributions(rng, shape) for shape in [(X, A), (X, A), (A, 2, 2)]), q)

    @property
    def p_e(self):
        return np.einsum("ai,aj->aij", self.p_e_a[:, :, 0], self.p_e_a[:, :, 1]).reshape(A, E)

    def joint(self, policy):
        return policy[:, :, None] * self.p_e / X

    @property
    def value(self):
        return (self.joint(self.pi) * self.q).sum()

    def enumerate(self, estimator=None):
        """The chance of each possible round, and our estimator's result on all of them."""
        chance = self.joint(self.pi_0)
        rounds = itertools.product(range(X), range(A), range(E), (-1, 1))
        x, a, e, sign = np.array([r for r in rounds if chance[r[:3]] > 0]).T
        result = (estimator or MIPS()).estimate(
            reward=self.q[x, a, e] + NOISE * sign,
            action=a,
            action_embed=np.column_stack(np.divmod(e, 2)),
            pi_b=self.pi_0[x],
            action_dist=self.pi[x],
            p_e_a=None if estimator else self.p_e_a,
        )
        return chance[x, a, e] / 2, result.round_rewards

    def moments(self, estimator=None):
        chance, terms = self.enumerate(estimator)
        return chance @ terms - self.value, chance @ terms**2 - (chance @ terms) ** 2

    def ips_variance(self):
        squares = (self.pi / self.pi_0)[:, :, None] ** 2 * (self.q**2 + NOISE**2)
        return (self.joint(self.pi_0) * squares).sum() - self.value**2

    def parts(self):
        logged = self.joint(self.pi_0)
        p_x_e = logged.sum(axis=1)
        return p_x_e, logged / p_x_e[:, None], self.pi / self.pi_0


def test_mips_is_unbiased_even_with_a_deficient_action(seed):
    world = World.make(seed)
    world.pi_0[:, 0] = 0
    world.pi_0 /= world.pi_0.sum(axis=1, keepdims=True)
    assert world.moments()[0] == pytest.approx(0, abs=1e-12)


def test_bias_under_a_direct_effect(seed):
    world = World.make(seed, direct_effect=1)
    p_x_e, posterior, w = world.parts()
    expected = sum(
        posterior[:, a]
        * posterior[:, b]
        * (world.q[:, a] - world.q[:, b])
        * (w[:, [b]] - w[:, [a]])
        for a, b in itertools.combinations(range(A), 2)
    )
    assert abs(world.moments()[0]) > 1e-3
    assert world.moments()[0] == pytest.approx((p_x_e * expected).sum())


def test_variance_reduction(seed):
    world = World.make(seed)
    p_x_e, posterior, w = world.parts()
    spread = np.einsum("xae,xa->xe", posterior, w**2) - np.einsum("xae,xa->xe", posterior, w) ** 2
    expected = (p_x_e * (world.q[:, 0] ** 2 + NOISE**2) * spread).sum()
    assert world.ips_variance() - world.moments()[1] == pytest.approx(expected)


def test_mse_gain(seed, n=7):
    world = World.make(seed, direct_effect=1)
    _, posterior, w = world.parts()
    bias, variance = world.moments()
    gap = w[:, :, None] ** 2 - np.einsum("xae,xa->xe", posterior, w)[:, None] ** 2
    expected = (world.joint(world.pi_0) * gap * (world.q**2 + NOISE**2)).sum()
    expected += 2 * world.value * bias + (1 - n) * bias**2
    assert world.ips_variance() - (variance + n * bias**2) == pytest.approx(expected)


def test_bias_and_variance_with_estimated_weights(seed):
    world = World.make(seed, direct_effect=1)
    _, posterior, w = world.parts()
    w_hat = w.mean(axis=1)[:, None]  # What a classifier that always predicts 1/A gives.
    delta = 1 - w_hat / np.einsum("xae,xa->xe", posterior, w)
    lost = world.joint(world.pi).sum(axis=1) * delta * (posterior * world.q).sum(axis=1)
    bias, variance = world.moments(MIPS(pi_a_x_e_estimator=DummyClassifier()))
    assert bias == pytest.approx(world.moments()[0] - lost.sum())
    squares = (world.joint(world.pi_0) * w_hat[:, None] ** 2 * (world.q**2 + NOISE**2)).sum()
    assert variance == pytest.approx(squares - (world.value + bias) ** 2)


def test_bias_under_deficient_embedding_support(seed):
    world = World.make(seed)
    world.pi_0[:] = [0, 0, 0.3, 0.7]
    world.p_e_a[2:, :, 0] = [1, 0]
    lost = (world.joint(world.pi) * world.q)[:, :, 2:].sum()
    assert world.moments()[0] == pytest.approx(-lost)
