"""What was logged, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .checks import SUM_TOLERANCE, as_codes, as_finite, check_rows, require
from .columns import Columns, as_table, encode


@dataclass(frozen=True)
class Log:
    """One row per round. `action_embed` is as the caller gave it; `embedding` is its encoding."""

    reward: np.ndarray
    action: np.ndarray
    n_actions: int
    action_embed: pd.DataFrame | np.ndarray | None = None
    context: np.ndarray | None = None
    position: np.ndarray | None = None
    pscore: np.ndarray | None = None

    @classmethod
    def checked(
        cls,
        reward: Any,
        action: Any,
        n_actions: int,
        action_embed: Any = None,
        context: Any = None,
        position: Any = None,
        pscore: Any = None,
    ) -> Log:
        reward = np.ascontiguousarray(as_finite(reward, "reward", (1,)), np.float64)
        if len(reward) == 0:
            raise ValueError("`reward` must have at least one row, but the log is empty")
        per_row: dict[str, Any] = {"action": as_codes(action, "action", (1,), n_actions)}
        if action_embed is not None:
            per_row["action_embed"] = as_table(action_embed, "action_embed")
        if context is not None:
            per_row["context"] = as_finite(context, "context", (2,))
        if position is not None:
            per_row["position"] = as_codes(position, "position", (1,))
        if pscore is not None:
            pscore = per_row["pscore"] = as_finite(pscore, "pscore", (1,))
            valid = (pscore > 0) & (pscore <= 1 + SUM_TOLERANCE)
            require(valid, "pscore", "be above 0 and at most 1", pscore)
        for name, array in per_row.items():
            check_rows(len(array), name, len(reward))
        return cls(reward=reward, n_actions=n_actions, **per_row)

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def given_embedding(self) -> pd.DataFrame | np.ndarray:
        if self.action_embed is None:
            raise ValueError(
                "`action_embed` must be given, but it is None. If every item has fixed features, "
                "pass weight_model=CatalogWeights(action_features) instead"
            )
        return self.action_embed

    @cached_property
    def embedding(self) -> Columns:
        return encode(self.given_embedding, "action_embed")

    @cached_property
    def action_counts(self) -> np.ndarray:
        return np.bincount(self.action, minlength=self.n_actions)

    def covariates(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """All that is known before the action is chosen: the context, and the position, one-hot."""
        parts = [np.empty((len(self.reward[rows]), 0))]
        if self.context is not None:
            parts.append(self.context[rows])
        if self.position is not None:
            parts.append(self.position[rows, None] == self._later_positions)
        return np.hstack(parts)

    @cached_property
    def _later_positions(self) -> np.ndarray:
        return np.sort(pd.unique(self.position))[1:]
