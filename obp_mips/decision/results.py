"""What is decided about the candidates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..inference.diagnostics import Diagnostics
from ..inference.interval import Interval


@dataclass(frozen=True, eq=False)
class PolicyReport:
    """One candidate. `value`, `lift` and `verdict` are those of `estimator`.

    Attributes
    ----------
    lift
        The candidate's value less the logging policy's, with a paired interval.
    verdict, reason
        "better", "worse" or "cannot tell", and why.
    doubt
        What makes the interval itself untrustworthy, or "".
    sample_weights
        The weights of the rounds in the log's sample.
    rests_on
        "log" if the logged items themselves support the interval, or "model" if it needs the
        features, ranks or scores to explain the reward.
    weighted_features
        Those of `features` that the weights and their diagnostics are on.
    survives_correction
        Whether "better" or "worse" still holds at `alpha` over the number of candidates.
    has_direct_effect
        Whether the log shows that items with the same features differ in reward.
    """

    estimator: str
    estimates: Mapping[str, Interval]
    lift: Interval
    verdict: str
    reason: str
    doubt: str
    features: tuple[str, ...]
    selection_path: pd.DataFrame
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    sample_weights: np.ndarray | None
    rests_on: str = "model"
    weighted_features: tuple[str, ...] = ()
    survives_correction: bool = False
    has_direct_effect: bool = False

    @property
    def value(self) -> float:
        return self.estimates[self.estimator].value

    @property
    def lower(self) -> float:
        return self.estimates[self.estimator].lower

    @property
    def upper(self) -> float:
        return self.estimates[self.estimator].upper

    @property
    def selected_features(self) -> tuple[str, ...]:
        """Those that "mips_mse" kept."""
        path = self.selection_path
        return path["dims"][path["selected"]].iloc[0] if len(path) else ()


@dataclass(frozen=True)
class Comparison:
    """`first` less `second`, paired, and the verdict on `first`."""

    first: str
    second: str
    difference: Interval
    verdict: str
    survives_correction: bool = False  # For the number of pairs.


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    policies: Mapping[str, PolicyReport]
    comparisons: tuple[Comparison, ...]
    logged: Interval
    n_rounds: int
    n_items: int
    alpha: float
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
