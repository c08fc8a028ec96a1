"""All that tells one estimator from another, apart from its weight model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..checks import check_integer, check_number

SELECTION_METHODS = (None, "greedy", "exact", "mse")


@dataclass(frozen=True)
class Rewards:
    """The source of a doubly robust estimator's reward model. With neither, it is the default."""

    model: Any = None
    predictions: Any = None
    per_action: bool = False


@dataclass(frozen=True)
class Recipe:
    name: str
    self_normalized: bool = False
    selection: str | None = None
    min_dims: int = 1
    delta: float = 0.05
    rewards: Rewards | None = None

    def __post_init__(self) -> None:
        if self.selection not in SELECTION_METHODS:
            raise ValueError(
                f"`embedding_selection_method` must be one of {SELECTION_METHODS}, "
                f"but it is {self.selection!r}"
            )
        check_integer(self.min_dims, "min_emb_dim", 1)
        check_number(self.delta, "delta", 0, 1)

    @property
    def shrinks(self) -> bool:
        """Whether a residual term that is within its noise is scaled down."""
        return self.rewards is not None and self.rewards.predictions is None
