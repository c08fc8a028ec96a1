"""The model behind `LearnedWeights`: r = x . v(a) + noise, with v(a) ~ N(W' f(a), S).

Fitting S by maximum marginal likelihood finds the low-rank structure and the amount of shrinkage
together, so there is no rank, penalty or learning rate to tune.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ...numerics.interactions import Block
from ...numerics.threads import slices
from ...numerics.torch_state import single_threaded_torch

N_ITERATIONS = 12


def fit_vectors(
    x: np.ndarray, action: np.ndarray, reward: np.ndarray, groups: Sequence[np.ndarray]
) -> np.ndarray:
    """The posterior mean of v(a) for every action. Each group of features has its own penalty."""
    n_actions = len(groups[0])
    scale = reward.std()
    if scale == 0:
        return np.zeros((n_actions, x.shape[1]))
    centred = [group - group.mean(axis=0) for group in groups]
    # A group that only rounding error varies, such as a uniform policy's, says nothing.
    kept = [group / group.std() for group in centred if group.std() > 1e-6]
    features = np.hstack([np.ones((n_actions, 1)), *kept])
    group_of = np.repeat(np.arange(len(kept) + 1), [1, *(group.shape[1] for group in kept)])
    logged, code = np.unique(action, return_inverse=True)
    block = Block(x, code.astype(np.int32), len(logged))
    y = (reward - reward.mean()) / scale

    with single_threaded_torch():
        arrays = (block.grams(), block.sums(y), features[logged], group_of)
        weights, departures = _fit(len(y), *map(torch.from_numpy, arrays))
    vectors = features @ weights.numpy()
    vectors[logged] += departures.numpy()
    return scale * vectors


def _fit(
    n_rounds: int,
    grams: torch.Tensor,
    sums: torch.Tensor,
    features: torch.Tensor,
    group_of: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return W, and each action's departure from W' f(a). The rewards have variance 1."""
    size, n_features = sums.shape[1], features.shape[1]
    eye = torch.eye(size, dtype=torch.float64)
    root = eye * (0.2 / size) ** 0.5  # S = root root'
    noise = 0.8
    group_of = group_of.repeat_interleave(size)
    prior = torch.full((int(group_of.max()) + 1,), 0.1 / size, dtype=torch.float64)
    for _ in range(N_ITERATIONS):
        posterior = root @ torch.linalg.inv(eye + root.T @ grams @ root / noise) @ root.T
        passed = eye - grams @ posterior / noise
        precision = passed @ grams / noise

        # Generalized least squares for W, with MacKay's update of its penalties.
        penalty = 1 / prior[group_of]
        inverse = torch.linalg.inv(_normal_matrix(features, precision) + torch.diag(penalty))
        flat = inverse @ (features.T @ _apply(passed, sums) / noise).flatten()
        determined = torch.bincount(group_of, 1 - penalty * inverse.diagonal())
        prior = (torch.bincount(group_of, flat**2) / determined.clamp(min=1e-9)).clamp(min=1e-12)

        weights = flat.view(n_features, size)
        mean = features @ weights
        score = _apply(passed, sums - _apply(grams, mean)) / noise
        departures = score @ root @ root.T
        vectors = mean + departures
        error = n_rounds - (vectors * (2 * sums - _apply(grams, vectors))).sum()
        n_parameters = float((grams * posterior).sum() / noise + determined.sum())
        freedom = max(n_rounds - n_parameters, 0.1 * n_rounds)
        noise = max(float(error / freedom), 1e-6)
        root = _rescaled(root, score.T @ score, precision.sum(dim=0))
    return weights, departures


def _normal_matrix(features: torch.Tensor, precision: torch.Tensor) -> torch.Tensor:
    """Return the sum over actions of the Kronecker product of f(a) f(a)' and `precision[a]`."""
    n_features, size = features.shape[1], precision.shape[1]
    normal = torch.zeros(n_features**2, size**2, dtype=torch.float64)
    for actions in slices(len(features), 4096):
        pairs = features[actions, :, None] * features[actions, None, :]
        normal += pairs.flatten(1).T @ precision[actions].flatten(1)
    normal = normal.view(n_features, n_features, size, size).permute(0, 2, 1, 3)
    return normal.reshape(n_features * size, -1)


def _rescaled(root: torch.Tensor, observed: torch.Tensor, expected: torch.Tensor) -> torch.Tensor:
    """Scale S in each direction by the scores' observed over expected variance there.

    At the maximum of the marginal likelihood the two are equal. This is MacKay's update, for a
    matrix.
    """
    ridge = 1e-9 * torch.eye(len(root), dtype=torch.float64)
    white = torch.linalg.inv(torch.linalg.cholesky(root.T @ expected @ root + ridge))
    ratio, axes = torch.linalg.eigh(white @ (root.T @ observed @ root + ridge) @ white.T)
    step = torch.linalg.inv(white) @ (axes * ratio.clamp(0.1, 10).sqrt()) @ axes.T @ white
    return root @ step.T


def _apply(matrices: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
    """Multiply each matrix by its vector."""
    return (matrices * vectors[:, None, :]).sum(dim=2)
