"""The estimators. Each is a choice of the parts of one formula, which `Point` evaluates."""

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
    exact: bool = False
    adaptive: bool = False  # Learn from the policies too, and correct by the items' own weights.


@dataclass(frozen=True)
class Recipe:
    """All that tells one estimator from another, apart from its weight model."""

    on_actions: bool = False  # Weight by the action itself, and not by its embedding.
    self_normalized: bool = False
    rewards: Rewards | None = None
    selection: str | None = None
    min_dims: int = 1
    delta: float = 0.05

    def __post_init__(self) -> None:
        if self.selection not in SELECTION_METHODS:
            raise ValueError(
                f"`embedding_selection_method` must be one of {SELECTION_METHODS}, "
                f"but it is {self.selection!r}"
            )
        check_integer(self.min_dims, "min_emb_dim", 1)
        check_number(self.delta, "delta", 0, 1)

    @property
    def fits_rewards(self) -> bool:
        return self.rewards is not None or self.selection == "mse"

    @property
    def is_adaptive(self) -> bool:
        return self.rewards is not None and self.rewards.adaptive

    @property
    def shrinks(self) -> bool:
        """Whether a residual term that is within its noise is scaled down."""
        rewards = self.rewards
        return rewards is not None and rewards.predictions is None and not rewards.exact


RECIPES = {
    "adaptive": Recipe(self_normalized=True, rewards=Rewards(adaptive=True)),
    "mdr": Recipe(self_normalized=True, rewards=Rewards()),
    "mips": Recipe(),
    "snmips": Recipe(self_normalized=True),
    "mips_mse": Recipe(selection="mse"),
    "ips": Recipe(on_actions=True),
    "snips": Recipe(on_actions=True, self_normalized=True),
}
