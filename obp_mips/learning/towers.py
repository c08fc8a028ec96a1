"""The two towers. An item's score for a user is the dot product of their vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from .examples import ItemInputs

MAX_WIDTH = 16  # A user's vector has this much of the context. A wider one is projected to it.
SLOPE_SHARE = 0.6  # An item's appeal varies this much between users, for 1 between items.
PROJECTION_SCALE = 0.1
MAX_STEPS = 40
TOLERANCE = 0.05  # L-BFGS stops at this change in log likelihood.


@dataclass(frozen=True)
class Scales:
    """The penalty, as the prior standard deviations of what the features and the id add."""

    features: float
    ids: float

    def times(self, features: float, ids: float) -> Scales:
        return Scales(self.features * features, self.ids * ids)


def tensor(values: np.ndarray) -> Tensor:
    dtype = np.int64 if values.dtype.kind in "iu" else np.float32
    return torch.from_numpy(np.array(values, dtype, order="C"))


class TwoTowers(nn.Module):
    """Every parameter has a unit normal prior and starts at 0, so a fit needs no random numbers."""

    def __init__(self, items: ItemInputs, n_context: int, scales: Scales) -> None:
        super().__init__()
        self._codes, self._vectors = tensor(items.codes), tensor(items.vectors * 1.0)
        self._features = scales.features / math.sqrt(max(1, items.n_features))
        self._ids = scales.ids
        width = min(n_context, MAX_WIDTH)
        self._spread = tensor(np.array([1.0] + [SLOPE_SHARE / math.sqrt(width or 1)] * width))

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32))

        self.projection = zeros(n_context - width, width)
        self.by_category = zeros(int(items.codes.max(initial=0)) + 1, 1 + width)
        self.by_vector = zeros(items.vectors.shape[1], 1 + width)
        self.by_id = zeros(len(items.codes), 1 + width)

    def users(self, x: Tensor) -> Tensor:
        """Return the users' vectors. `x` is a constant and the context's principal components."""
        width = len(self._spread)
        # The largest components come first and are kept. The rest are projected onto them.
        rest = x[:, width:] @ self.projection * PROJECTION_SCALE
        return x[:, :width] + nn.functional.pad(rest, (1, 0))

    def items(self) -> Tensor:
        by_features = self._vectors @ self.by_vector
        for codes in self._codes.T:
            by_features = by_features + self.by_category.index_select(0, codes)
        return (self._features * by_features + self._ids * self.by_id) * self._spread

    def _curvatures(self, by_item: Tensor) -> list[Tensor]:
        """Approximate the objective's second derivative in each parameter from that by item."""
        by_category = torch.zeros(len(self.by_category), dtype=torch.float32)
        for codes in self._codes.T:
            by_category.index_add_(0, codes, by_item)
        by_features = (self._features * self._spread) ** 2
        return [
            by_item.sum() * (PROJECTION_SCALE * self._features * self._spread[-1]) ** 2,
            by_category[:, None] * by_features,
            (by_item @ self._vectors**2)[:, None] * by_features,
            by_item[:, None] * (self._ids * self._spread) ** 2,
        ]

    def maximize(self, objective: Callable[[TwoTowers], Tensor], curvature: Tensor) -> None:
        """Maximize the objective less the penalty by L-BFGS, in units scaled by the curvature."""
        parameters = list(self.parameters())
        units = [(1 + curve) ** -0.5 for curve in self._curvatures(curvature)]
        positions = [torch.zeros_like(p) for p in parameters]
        optimizer = torch.optim.LBFGS(
            positions,
            max_iter=MAX_STEPS,
            history_size=8,
            tolerance_change=TOLERANCE,
            line_search_fn="strong_wolfe",
        )

        def set_parameters() -> None:
            for parameter, position, unit in zip(parameters, positions, units, strict=True):
                parameter.data = position * unit

        def loss() -> Tensor:
            set_parameters()
            penalty = torch.stack([(p**2).sum() for p in parameters]).sum() / 2
            total = penalty.double() - objective(self)
            gradients = torch.autograd.grad(total, parameters)
            for position, gradient, unit in zip(positions, gradients, units, strict=True):
                position.grad = gradient * unit
            return total.detach()

        optimizer.step(loss)
        set_parameters()
