"""Worlds that break, one at a time, something that the paper's world makes easy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import expit, logit, softmax

import obp_mips as om
from obp_mips.numerics.threads import slices

N_CAT, N_DIMS, DIM_CONTEXT, LATENT = 10, 3, 10, 5
EPSILON, NOISE, CLICK_RATE = 0.05, 2.5, 0.01
TRUTH_CONTEXTS = 100_000


def draw(rng: np.random.Generator, probs: np.ndarray) -> np.ndarray:
    """One draw along the second axis."""
    uniform = rng.random((len(probs), 1, *probs.shape[2:]))
    return (probs[:, :-1].cumsum(axis=1) <= uniform).sum(axis=1)


class _Greedy(ABC):
    """A world with normal contexts, whose target policy is epsilon-greedy."""

    seed: int

    @abstractmethod
    def expected_reward(self, x: np.ndarray) -> np.ndarray: ...

    @cached_property
    def true_value(self) -> float:
        x = np.random.default_rng([self.seed, 8]).normal(size=(TRUTH_CONTEXTS, DIM_CONTEXT))
        blocks = (self.expected_reward(x[rows]) for rows in slices(len(x), 1000))
        return float(
            np.mean([(1 - EPSILON) * q.max(1).mean() + EPSILON * q.mean() for q in blocks])
        )


@dataclass(frozen=True)
class World(_Greedy):
    """The paper's world (3 dimensions of 10 categories, beta = -1), unscaled, with one change.

    nonlinear
        Each dimension's reward term is passed through a sine, of about one period.
    non-additive
        Half of the reward's variance is in the product of two dimensions' categories.
    direct effect
        Each action adds its own constant and its own slopes, of standard deviation 0.5 each.
    dependent
        Dimension 1 copies dimension 0 in 80% of rounds.
    contextual
        The sign of the first context feature picks one of two tables of p(e|a).
    clicks
        Rewards are 0 or 1, about 1% of them 1, with a sigmoid for each dimension's term.
    """

    family: str
    n_actions: int
    seed: int

    @cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        rng, n_actions = np.random.default_rng([self.seed, 7]), self.n_actions
        return {
            "tables": softmax(rng.normal(size=(2, n_actions, N_CAT, N_DIMS)), axis=2),
            "latent": rng.normal(size=(LATENT, N_CAT, N_DIMS)),
            "taste": rng.uniform(-1, 1, (DIM_CONTEXT + 1, LATENT)),
            "context": rng.uniform(-1, 1, DIM_CONTEXT),
            "importance": rng.dirichlet(1 - rng.uniform(size=N_DIMS)),
            "pairs": rng.normal(scale=3, size=(N_CAT, N_CAT)),
            "own": rng.normal(scale=0.5, size=(DIM_CONTEXT + 1, n_actions))
            / np.sqrt([1] + [DIM_CONTEXT] * DIM_CONTEXT)[:, None],
        }

    def _terms(self, x: np.ndarray) -> np.ndarray:
        """Each category's share of the expected reward, as (rounds, categories, dimensions)."""
        p = self._parameters
        terms = np.tensordot(p["taste"][0] + x @ p["taste"][1:], p["latent"], axes=1)
        terms += (x @ p["context"])[:, None, None]
        if self.family == "nonlinear":
            terms = 5 * np.sin(terms / 2)
        if self.family == "clicks":
            terms = 5 * expit(terms / 4 + logit(CLICK_RATE / 5) - 0.4)
        return np.minimum(terms, 1 if self.family == "clicks" else np.inf) * p["importance"]

    def _side(self, x: np.ndarray) -> np.ndarray:
        return (x[:, 0] > 0) * (self.family == "contextual") * 1

    def _own_effects(self, x: np.ndarray) -> np.ndarray:
        own = self._parameters["own"]
        return own[0] + x @ own[1:]

    def expected_reward(self, x: np.ndarray) -> np.ndarray:
        tables, terms = self._parameters["tables"].copy(), self._terms(x).reshape(len(x), -1)
        if self.family == "dependent":
            tables[..., 1] = 0.8 * tables[..., 0] + 0.2 * tables[..., 1]
        q = terms @ tables[0].reshape(self.n_actions, -1).T
        other = self._side(x) == 1
        q[other] = terms[other] @ tables[1].reshape(self.n_actions, -1).T
        if self.family == "non-additive":
            first, second = tables[0, :, :, 0], tables[0, :, :, 1]
            q += np.einsum("ac,cd,ad->a", first, self._parameters["pairs"], second)
        if self.family == "direct effect":
            q += self._own_effects(x)
        return q

    def likelihood(self, x: np.ndarray, embed: np.ndarray) -> np.ndarray:
        by_category = self._parameters["tables"].transpose(0, 3, 2, 1)
        first, second, third = (by_category[self._side(x), k, embed[:, k]] for k in range(N_DIMS))
        if self.family == "dependent":
            second = 0.8 * (embed[:, [0]] == embed[:, [1]]) + 0.2 * second
        return first * second * third

    def log(self, n_rounds: int, seed: int) -> tuple[dict[str, Any], np.ndarray]:
        """The feedback and the target policy."""
        rng, rounds = np.random.default_rng([self.seed, seed, 9]), np.arange(n_rounds)
        tables = self._parameters["tables"]
        x = rng.normal(size=(n_rounds, DIM_CONTEXT))
        q = self.expected_reward(x)
        pi_b = softmax(-q / (CLICK_RATE if self.family == "clicks" else 1), axis=1)
        action = draw(rng, pi_b)
        embed = draw(rng, tables[self._side(x), action])
        if self.family == "dependent":
            embed[:, 1] = np.where(rng.random(n_rounds) < 0.8, embed[:, 0], embed[:, 1])
        mean = np.take_along_axis(self._terms(x), embed[:, None], axis=1).sum(axis=(1, 2))
        if self.family == "non-additive":
            mean += self._parameters["pairs"][embed[:, 0], embed[:, 1]]
        if self.family == "direct effect":
            mean += self._own_effects(x)[rounds, action]
        is_table = self.family not in ("dependent", "contextual")
        feedback = {
            "context": x,
            "action": action,
            "action_embed": embed,
            "reward": rng.binomial(1, mean) if self.family == "clicks" else rng.normal(mean, NOISE),
            "pi_b": pi_b[:, :, None],
            "pscore": pi_b[rounds, action],
            "p_e_a": tables[0] if is_table else self.likelihood,
        }
        return feedback, om.epsilon_greedy_policy(q, EPSILON)


@dataclass(frozen=True)
class LowRankWorld(_Greedy):
    """Actions with no features, and q(x, a) = (x M) . v(a) of rank 3 and standard deviation 1."""

    n_actions: int
    beta: float
    noise: float
    seed: int

    def expected_reward(self, x: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 10])
        mix, vectors = rng.normal(size=(DIM_CONTEXT, 3)), rng.normal(size=(3, self.n_actions))
        return x @ mix @ vectors / np.sqrt(3 * DIM_CONTEXT)

    def log(self, n_rounds: int, seed: int) -> tuple[dict[str, Any], np.ndarray]:
        rng, rounds = np.random.default_rng([self.seed, seed, 11]), np.arange(n_rounds)
        x = rng.normal(size=(n_rounds, DIM_CONTEXT))
        q = self.expected_reward(x)
        pi_b = softmax(self.beta * q, axis=1)
        action = draw(rng, pi_b)
        feedback = {
            "context": x,
            "action": action,
            "reward": rng.normal(q[rounds, action], self.noise),
            "pi_b": pi_b[:, :, None],
            "pscore": pi_b[rounds, action],
        }
        return feedback, om.epsilon_greedy_policy(q, EPSILON)


@lru_cache(maxsize=64)
def cached(world: Any) -> Any:
    """The first world equal to this one, which may have computed its true value already."""
    return world
