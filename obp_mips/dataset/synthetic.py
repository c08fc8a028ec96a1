"""The synthetic world of Saito and Joachims (2022), section 4.1."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from obp.dataset import SyntheticBanditDatasetWithActionEmbeds
from scipy.special import expit

from ..numerics.threads import slices
from ..policies import kernels
from ..policies.shared import SharedPolicy
from ..policies.top_k import TopKPolicy
from ..validation import (
    as_array,
    as_finite,
    check_distributions,
    check_integer,
    check_number,
    require,
)
from .catalog_logs import Population

BLOCK_ELEMENTS = 2**17
# OBP's reward functions switch to per-row coefficients when a batch happens to have as many rows
# as they have coefficients, so they are never called on fewer rows than this.
MIN_FUNCTION_ROWS = 1024
SCALING_BLOCKS = 16  # `standardize` sets its constants on this many blocks of those rows.


def epsilon_greedy_policy(expected_reward: np.ndarray, epsilon: float = 0.05) -> np.ndarray:
    """The paper's target policy: the best action, or with probability `epsilon` any action.

    Returns an `(n_rounds, n_actions, 1)` array for `(n_rounds, n_actions)` expected rewards.
    """
    expected_reward = as_finite(expected_reward, "expected_reward", (2,))
    check_number(epsilon, "epsilon", 0, 1, closed=True)
    n_rounds, n_actions = expected_reward.shape
    policy = np.full((n_rounds, n_actions, 1), epsilon / n_actions)
    policy[np.arange(n_rounds), expected_reward.argmax(axis=1)] += 1 - epsilon
    return policy


@dataclass
class SyntheticEmbeddingDataset(SyntheticBanditDatasetWithActionEmbeds):
    """One synthetic world with categorical action embeddings, and independent logs from it.

    It takes the arguments of OBP's `SyntheticBanditDatasetWithActionEmbeds`. With x a standard
    normal context and v(k, c) the latent vector of category c in dimension k:

    - p(e|a) = prod_k softmax(alpha[a, :, k])[e_k], with normal alpha;
    - q(x, e) = sum_k eta_k (x' M v(k, e_k) + theta_x' x + theta_e' v(k, e_k)), with each term
      passed through a sigmoid for binary rewards. A `reward_function` replaces the term;
    - pi_0(a|x) = softmax(beta q(x, a)), less `n_deficient_actions` drawn anew in each round.

    The first `n_irrelevant_cat_dim` dimensions have eta_k = 0, and the first
    `n_unobserved_cat_dim` are left out of the feedback. Every parameter is drawn once, so all
    batches share one true value: see `true_policy_value`.

    With `standardize`, each term has mean 0 and standard deviation 1 over contexts and categories,
    before any sigmoid, as in the paper's own runs. Without it the deviation is about 4.5 at 10
    context dimensions, which also sharpens the logging policy.
    """

    dataset_name: str = "synthetic_embedding_dataset"
    standardize: bool = False

    def __post_init__(self) -> None:
        self._check_arguments()
        world, self._truth_seed, batches = np.random.SeedSequence(self.random_state).spawn(3)
        self._batches = np.random.default_rng(batches)
        rng = np.random.default_rng(world)
        n_dims, n_cat, latent = self.n_cat_dim, self.n_cat_per_dim, self.latent_param_mat_dim

        self.latent_cat_param = rng.normal(size=(n_dims, n_cat, latent))
        self._interaction = rng.uniform(-1, 1, (self.dim_context, latent))
        self._context_coef = rng.uniform(-1, 1, self.dim_context)
        self._latent_coef = rng.uniform(-1, 1, latent)
        relevant = rng.dirichlet(1 - rng.uniform(size=n_dims - self.n_irrelevant_cat_dim))
        self.cat_dim_importance = np.concatenate([np.zeros(self.n_irrelevant_cat_dim), relevant])

        p_e_a = rng.normal(scale=self.p_e_a_param_std, size=(self.n_actions, n_cat, n_dims))
        self.p_e_a = _softmax_in_place(p_e_a)
        self.action_context_reg = self._draw_embeddings(np.arange(self.n_actions), rng)
        self._complete_state()

    def _complete_state(self) -> None:
        """Set the parent's attributes, for code that reads them. No batch draws from `random_`."""
        self.__dict__.setdefault("random_", np.random.RandomState(self.random_state % 2**32))
        if self.reward_type == "continuous":
            self.reward_min, self.reward_max = 0, 1e10
        if self.reward_function is None:
            self.expected_reward = self.calc_expected_reward(np.zeros((1, self.dim_context)))[0]
        if self._has_default_action_context:
            self.action_context = _one_hot(self.n_actions)
        features = as_array(self.action_context, "action_context", (2,))
        if len(features) != self.n_actions:
            raise ValueError(
                f"`action_context` must have one row per action ({self.n_actions}), "
                f"but it has {len(features)}"
            )

    @property
    def _has_default_action_context(self) -> bool:
        features: Any = self.action_context
        return features is None or (np.ndim(features) == 2 and features is _one_hot(len(features)))

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self).copy()
        if self._has_default_action_context:  # A pickle would write it out in full.
            state["action_context"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._complete_state()

    def _check_arguments(self) -> None:
        check_integer(self.n_actions, "n_actions", 2)
        for name in ("dim_context", "n_cat_per_dim", "latent_param_mat_dim", "n_cat_dim"):
            check_integer(getattr(self, name), name, 1)
        for name in ("n_unobserved_cat_dim", "n_irrelevant_cat_dim"):
            check_integer(getattr(self, name), name, 0, self.n_cat_dim - 1)
        check_integer(self.n_deficient_actions, "n_deficient_actions", 0, self.n_actions - 1)
        check_integer(self.random_state, "random_state", 0)
        check_number(self.beta, "beta", -np.inf, np.inf)
        for name in ("reward_std", "p_e_a_param_std"):
            check_number(getattr(self, name), name, 0, np.inf, closed=True)
        if self.reward_type not in ("binary", "continuous"):
            raise ValueError(
                f"`reward_type` must be 'binary' or 'continuous', but it is {self.reward_type!r}"
            )
        if self.standardize not in (True, False):
            raise ValueError(f"`standardize` must be True or False, but it is {self.standardize!r}")
        if self.standardize and self.reward_function and self.reward_type == "binary":
            raise ValueError(
                "`standardize` must be False with a `reward_function` for binary rewards, whose "
                "terms are probabilities already, but it is True"
            )
        noise = getattr(self, "reward_noise_distribution", "normal")
        if noise != "normal":
            raise ValueError(f"`reward_noise_distribution` must be 'normal', but it is {noise!r}")

    def obtain_batch_bandit_feedback(
        self, n_rounds: int, random_state: int | None = None
    ) -> dict[str, Any]:
        """Draw a log with the keys of OBP's: a new one, or the one that `random_state` names."""
        check_integer(n_rounds, "n_rounds", 1)
        rng = self._batch_rng(random_state)
        context = rng.normal(size=(n_rounds, self.dim_context))
        q_x_e = self._category_rewards(context)
        expected_reward = self._action_rewards(q_x_e)
        logits = self._logging_logits(context, expected_reward)
        pi_b, action = self._draw_actions(logits, n_rounds, rng)
        embedding = self._draw_embeddings(action, rng)
        mean = np.take_along_axis(q_x_e, embedding[:, None], axis=1)[:, 0] @ self.cat_dim_importance

        observed = slice(self.n_unobserved_cat_dim, None)
        return {
            "n_rounds": n_rounds,
            "n_actions": self.n_actions,
            "context": context,
            "action_context": self.action_context_reg[:, observed].copy(),
            "action": action,
            "action_embed": embedding[:, observed],
            "position": None,
            "reward": self._draw_rewards(mean, rng),
            "expected_reward": expected_reward,
            "q_x_e": q_x_e[:, :, observed],
            "p_e_a": self.p_e_a[:, :, observed].copy(),
            "pi_b": pi_b[:, :, None],
            "pscore": pi_b[np.arange(n_rounds), action],
        }

    def obtain_catalog_bandit_feedback(
        self,
        n_rounds: int,
        top_k: int = 10,
        epsilon: float = 0.05,
        n_users: int = 1000,
        random_state: int | None = None,
    ) -> dict[str, Any]:
        """Draw a log for a catalogue of any size, without an array of rounds x actions.

        Here each item has fixed features, its row of `action_context`, and contexts are those of
        `n_users` users who are the same in every batch, so the true value is exact. The logging
        policy favours items by a log-normal popularity, whatever `beta` is. The target shows each
        user one item from each of their `top_k` best combinations of features.

        Returns
        -------
        OBP's feedback without `action_embed` and `expected_reward`, plus `user`, `pi_b` (a
        `SharedPolicy`), `action_dist` (a `TopKPolicy`) and the latter's `policy_value`.
        """
        check_integer(n_rounds, "n_rounds", 1)
        check_integer(top_k, "top_k", 1, self.n_actions)
        check_integer(n_users, "n_users", 1)
        rng = self._batch_rng(random_state)
        world_rng = np.random.default_rng(self._truth_seed)
        popularity = np.exp(world_rng.normal(size=self.n_actions))
        popularity[: self.n_deficient_actions] = 0
        popularity /= popularity.sum()
        contexts = world_rng.normal(size=(n_users, self.dim_context))
        terms = self._category_rewards(contexts) * self.cat_dim_importance
        population = Population(terms, self.action_context_reg)
        favourites = population.favourites(top_k, world_rng)

        user = rng.integers(n_users, size=n_rounds)
        counts = rng.multinomial(n_rounds, popularity)
        action = rng.permutation(np.repeat(np.arange(self.n_actions), counts))
        probs = np.full((n_rounds, top_k), 1 / top_k)
        target = TopKPolicy(favourites[user], probs, self.n_actions, epsilon)
        greedy = population.reward(np.arange(n_users)[:, None], favourites).mean()
        uniform = population.shared_value(np.full(self.n_actions, 1 / self.n_actions))
        return {
            "n_rounds": n_rounds,
            "n_actions": self.n_actions,
            "user": user,
            "context": contexts[user],
            "action_context": self.action_context_reg[:, self.n_unobserved_cat_dim :].copy(),
            "action": action,
            "position": None,
            "reward": self._draw_rewards(population.reward(user, action), rng),
            "pscore": popularity[action],
            "pi_b": SharedPolicy(popularity),
            "action_dist": target,
            "policy_value": float((1 - epsilon) * greedy + epsilon * uniform),
        }

    def calc_expected_reward(self, context: np.ndarray) -> np.ndarray:
        """q(x, a), as `(n_rounds, n_actions)`."""
        return self._action_rewards(self._category_rewards(as_finite(context, "context", (2,))))

    def sample_reward_given_expected_reward(
        self, expected_reward: np.ndarray, action: np.ndarray
    ) -> np.ndarray:
        return self._draw_rewards(expected_reward[np.arange(len(action)), action], self._batches)

    def true_policy_value(
        self,
        epsilon: float = 0.05,
        *,
        policy: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
        n_contexts: int = 200_000,
    ) -> float:
        """The value of a policy in this world, averaged over fixed contexts in small blocks.

        Parameters
        ----------
        epsilon
            The value is that of `epsilon_greedy_policy` with this `epsilon`, unless `policy` is
            given.
        policy
            A function `(context, expected_reward) -> action_dist`, called on each block.
        """
        check_number(epsilon, "epsilon", 0, 1, closed=True)
        check_integer(n_contexts, "n_contexts", 1)
        rng = np.random.default_rng(self._truth_seed)
        total = 0.0
        block_size = 8 * BLOCK_ELEMENTS // max(self.n_actions, self.p_e_a[0].size)
        for rows in slices(n_contexts, block_size):
            context = rng.normal(size=(rows.stop - rows.start, self.dim_context))
            q = self.calc_expected_reward(context)
            if policy is None:
                total += (1 - epsilon) * q.max(axis=1).sum() + epsilon * q.mean(axis=1).sum()
            else:
                probs = np.reshape(policy(context, q), q.shape)
                check_distributions(probs, "policy(context, expected_reward)", rows.start)
                total += np.einsum("ia,ia->", probs, q)
        return float(total / n_contexts)

    def _batch_rng(self, random_state: int | None) -> np.random.Generator:
        if random_state is None:
            return self._batches
        check_integer(random_state, "random_state", 0)
        return np.random.default_rng([self.random_state, random_state, 1])

    def _category_rewards(self, context: np.ndarray) -> np.ndarray:
        """Each dimension's term of q(x, e), as `(n_rounds, n_cat, n_dims)`."""
        terms = self._terms(context)
        if self.standardize:
            mean, spread = self._scales
            terms = (terms - mean) / spread
        is_logit = self.reward_type == "binary" and self.reward_function is None
        return expit(terms, out=terms) if is_logit else terms

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Each dimension's mean and standard deviation. They are the world's, and not a batch's."""
        rng = np.random.default_rng([self.random_state, 0, 2])
        contexts = rng.normal(size=(SCALING_BLOCKS, MIN_FUNCTION_ROWS, self.dim_context))
        blocks = map(self._terms, contexts)
        moments = [(terms.mean(axis=(0, 1)), terms.var(axis=(0, 1))) for terms in blocks]
        means, variances = np.transpose(moments, (1, 0, 2))
        spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        return means.mean(axis=0), np.where(spread > 1e-12, spread, 1)

    def _terms(self, context: np.ndarray) -> np.ndarray:
        if self.reward_function is not None:
            return self._call_reward_function(context)
        taste = context @ self._interaction + self._latent_coef
        terms = np.tensordot(taste, self.latent_cat_param.T, axes=1)
        terms += (context @ self._context_coef)[:, None, None]
        return terms

    def _call_reward_function(self, context: np.ndarray) -> np.ndarray:
        # With z_score, OBP's functions shift by a statistic of the batch, which moves the truth.
        takes_z_score = "z_score" in inspect.signature(self.reward_function).parameters
        options = {"z_score": False} if takes_z_score else {}
        padded = np.resize(context, (max(len(context), MIN_FUNCTION_ROWS), context.shape[1]))
        terms = []
        for k, latent in enumerate(self.latent_cat_param):
            term = self.reward_function(
                context=padded, action_context=latent, random_state=self.random_state + k, **options
            )
            terms.append(term[: len(context)])
        stacked = as_finite(np.stack(terms, axis=2), "reward_function", (3,))
        if self.reward_type == "binary":
            rule = "return probabilities when `reward_type` is 'binary'"
            require((stacked >= 0) & (stacked <= 1), "reward_function", rule, stacked)
        return stacked

    def _action_rewards(self, q_x_e: np.ndarray) -> np.ndarray:
        weighted = (q_x_e * self.cat_dim_importance).reshape(len(q_x_e), -1)
        return weighted @ self.p_e_a.reshape(self.n_actions, -1).T

    def _logging_logits(self, context: np.ndarray, expected_reward: np.ndarray) -> np.ndarray:
        if self.behavior_policy_function is None:
            return expected_reward
        return self.behavior_policy_function(
            context=context,
            action_context=np.array(self.action_context),
            random_state=self.random_state,
        )

    def _draw_actions(
        self, logits: np.ndarray, n_rounds: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the logging policy's distribution in each round, and an action drawn from it."""
        pi_b = np.empty((n_rounds, self.n_actions))
        drawn = np.empty((n_rounds, 1), np.int64)
        deficient = self.n_deficient_actions
        for rows in slices(n_rounds, BLOCK_ELEMENTS // self.n_actions):
            block = np.multiply(logits[rows], self.beta, out=pi_b[rows])
            if deficient:
                barred = np.argpartition(rng.random(block.shape), deficient, axis=1)[:, :deficient]
                np.put_along_axis(block, barred, -np.inf, axis=1)
            kernels.invert(_softmax_in_place(block), rng.random((len(block), 1)), drawn[rows])
        return pi_b, drawn[:, 0]

    def _draw_embeddings(self, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        embedding = np.empty((len(action), self.n_cat_dim), np.int64)
        for rows in slices(len(action), BLOCK_ELEMENTS // self.p_e_a[0].size):
            cdf = self.p_e_a[action[rows], :-1].cumsum(axis=1)
            embedding[rows] = (cdf <= rng.random((len(cdf), 1, self.n_cat_dim))).sum(axis=1)
        return embedding

    def _draw_rewards(self, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.reward_type == "binary":
            return (rng.random(len(mean)) < mean).astype(np.int64)
        return rng.normal(mean, self.reward_std)


@cache
def _one_hot(n_actions: int) -> np.ndarray:
    """The identity matrix, as a read-only view of one line of numbers: it takes no memory."""
    line = (np.arange(2 * n_actions - 1) == n_actions - 1).astype(int)
    return np.lib.stride_tricks.sliding_window_view(line, n_actions)[::-1]


def _softmax_in_place(logits: np.ndarray) -> np.ndarray:
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits
