"""The policy learner, as one of OBP's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from obp.policy.base import BaseOfflinePolicyLearner
from scipy.special import softmax

from ..learning.choose import LearnedPolicy, best_items, check_objective, learn_policy
from ..learning.examples import Examples, expected_embeddings
from ..log import Log, Summary
from ..policies import as_policy
from ..policies.top_k import TopKPolicy
from ..policies.towers import Towers
from ..validation import as_finite, check_actions, check_integer, check_memory, check_number
from ..weights.catalog import CatalogWeights
from ..weights.known import KnownWeights


@dataclass
class EmbeddingPolicyLearner(BaseOfflinePolicyLearner):
    """Learns a policy as two towers: one of the context, one of an action's embedding and its id.

    Actions share what is learned through their embeddings, so it can rank one that was never
    logged. Fitting builds no array of rounds x actions.

    Parameters
    ----------
    objective
        "greedy" fits a model of the reward, and shows its best action. "likelihood" maximizes the
        reward-weighted log probability of the logged actions, "mips" the MIPS estimate, and "potec"
        that of POTEC. "auto" is "greedy". The others' penalty is chosen on a quarter of the rounds.
    random_state
        The same input gives the same policy.

    Attributes
    ----------
    objective_
        The objective that `fit` used.
    """

    objective: str = "auto"
    random_state: int = 12345

    def __post_init__(self) -> None:
        super().__post_init__()
        check_objective(self.objective)
        check_integer(self.random_state, "random_state", 0)
        self._policy: LearnedPolicy | None = None

    def fit(
        self,
        context: np.ndarray,
        action: np.ndarray,
        reward: np.ndarray,
        pscore: np.ndarray | None = None,
        position: np.ndarray | None = None,
        *,
        action_context: Any = None,
        action_embed: Any = None,
        p_e_a: np.ndarray | None = None,
        pi_b: Any = None,
        cluster: Any = None,
        **kwargs: Any,
    ) -> None:
        """The arguments are those of `MIPS.estimate`, so a whole feedback dictionary can be passed.

        The embedding is the categorical `action_embed`, with `p_e_a` or else with its counts in the
        log; or, without it, the fixed features in `action_context`, which has a row per action.
        """
        context = as_finite(context, "context", (2,))
        log = Log.checked(
            reward,
            action,
            self.n_actions,
            action_embed=action_embed,
            context=context,
            position=position,
            pscore=pscore,
            cluster=cluster,
        )
        logging = None
        if pi_b is not None:
            policy = as_policy(pi_b, "pi_b")
            check_actions(policy.n_actions, "pi_b", self.n_actions, "n_actions")
            logging = policy.at(log, "pi_b")
        for name, table in (("action_context", action_context), ("p_e_a", p_e_a)):
            if shape := getattr(table, "shape", ()):
                check_actions(shape[0], name, self.n_actions, "n_actions")
        log, model = _with_embedding_model(log, action_context, p_e_a)
        examples = Examples(
            log=log,
            counts=np.ones(len(log)),
            logging=logging,
            summary=Summary.of(log),
            embedding=model,
            seed=self.random_state,
        )
        self._policy = learn_policy(examples, self.objective)
        self._width = context.shape[1]
        self.objective_ = self._policy.objective

    def predict(self, context: np.ndarray) -> np.ndarray:
        """`(n_rounds, n_actions, len_list)`: 1 for the k-th best action in position k."""
        best = best_items(self._towers(context, is_dense=True), self.len_list)[0]
        chosen = np.zeros((len(best), self.n_actions, self.len_list))
        np.put_along_axis(chosen, best[:, None], 1, axis=1)
        return chosen

    def predict_proba(self, context: np.ndarray, tau: float = 1.0) -> np.ndarray:
        """`(n_rounds, n_actions, len_list)`: in each position, a softmax of score / `tau`."""
        check_number(tau, "tau", 0, math.inf)
        towers = self._towers(context, is_dense=True)
        probs = softmax((towers.users @ towers.items.T).astype(np.float64) / tau, axis=1)
        return np.repeat(probs[:, :, None], self.len_list, axis=2)

    def policy(self, context: np.ndarray, top_k: int = 1, epsilon: float = 0.0) -> TopKPolicy:
        """A compact `action_dist`: one of the `top_k` best or, in a share `epsilon`, any action."""
        check_integer(top_k, "top_k", 1, self.n_actions)
        best = best_items(self._towers(context), top_k)[0]
        return TopKPolicy(best, np.full(best.shape, 1 / top_k), self.n_actions, epsilon)

    def _towers(self, context: np.ndarray, is_dense: bool = False) -> Towers:
        if self._policy is None:
            raise ValueError("`fit` must be called first")
        context = as_finite(context, "context", (2,))
        if context.shape[1] != self._width or not len(context):
            raise ValueError(
                f"`context` must have rows of {self._width} columns, as in `fit`, but it has shape "
                f"{context.shape}"
            )
        if is_dense:
            size = 16 * len(context) * self.n_actions * self.len_list
            check_memory(size, "An array of rounds x actions", "Use `policy`, which is compact")
        return self._policy.towers(context, {})


def _with_embedding_model(log: Log, features: Any, p_e_a: Any) -> tuple[Log, Any]:
    """Return the log, with its embedding as codes if p(e|a) is counted, and the model of p(e|a)."""
    if log.action_embed is None:
        if features is None:
            features = np.zeros((log.n_actions, 1), int)
        return log, CatalogWeights(features).checked(log)
    if p_e_a is None:
        logged = log.embedding
        if logged.numbers:
            raise ValueError(
                f"`action_embed` must be categorical, but column {min(logged.numbers)} has "
                "fractions. Bin it or, if it is fixed for each action, pass it as `action_context`"
            )
        p_e_a = expected_embeddings(log)
        log = replace(log, action_embed=logged.codes)
    if callable(p_e_a):
        raise ValueError("`p_e_a` must be an array to learn with, but it is a function")
    return log, KnownWeights(p_e_a).checked(log)
