"""What an estimator returns."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..diagnostics.weights import Diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A policy's estimated value, with the means to judge it.

    Attributes
    ----------
    lower, upper
        A `1 - alpha` interval. It allows for heavy-tailed weights and for selection, so it is
        wider than `std_error` alone would make it, and need not be symmetric.
    weights, round_rewards
        Per round. `value` is the mean of `round_rewards`.
    selected_dims
        The columns of the embedding that the weights use.
    selection_path
        One row per candidate, in the order of the search. Empty without selection.
    warnings, warning_codes
        Each says what was seen, what it means and what to do; and its stable code.
    rests_on
        "log" if the logged actions themselves support the interval, or "model" if it needs the
        embedding or the policies' ranks to explain the reward.
    """

    value: float
    lower: float
    upper: float
    std_error: float
    alpha: float
    estimator: str
    weight_model: str
    weights: np.ndarray
    round_rewards: np.ndarray
    selected_dims: tuple[int, ...]
    selection_path: pd.DataFrame
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    rests_on: str = "model"
    warning_codes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.weights.flags.writeable = self.round_rewards.flags.writeable = False

    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """Plot the share of rounds, and of the total weight, in each range of weights."""
        from .plots import new_axes, plot_weights

        return plot_weights(self.weights, ax or new_axes())

    def plot_selection(self, ax: Axes | None = None) -> Axes:
        """Plot each candidate with its half-width, and the chosen one with this interval."""
        from .plots import new_axes, plot_selection

        if self.selection_path.empty:
            raise ValueError("There is no path to plot: `embedding_selection_method` was None")
        return plot_selection(self.selection_path, (self.lower, self.upper), ax or new_axes())

    def _facts(self) -> dict[str, str]:
        figures, count = self.diagnostics, len(self.weights)
        facts = {
            "estimate": f"{self.value:.4g}",
            f"{100 * (1 - self.alpha):g}% interval": f"{self.lower:.4g} to {self.upper:.4g}",
            "rests on": f"the {self.rests_on}",
            "standard error": f"{self.std_error:.3g}",
            "effective size": f"{figures.effective_sample_size:,.0f} of {count:,} rounds",
            "weights": f"mean {figures.mean_weight:.3g}, largest {figures.max_weight:,.1f}",
        }
        if len(self.selection_path):
            tried = len(self.selection_path)
            facts["dimensions"] = f"{list(self.selected_dims)}, the choice of {tried} candidates"
        return facts

    def __repr__(self) -> str:
        lines = [f"{self.estimator} with {self.weight_model}"]
        lines += [f"  {name:<15} {text}" for name, text in self._facts().items()]
        lines += [
            textwrap.fill(text, 88, initial_indent="  ! ", subsequent_indent="    ")
            for text in self.warnings
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = [*self._facts().items(), *(("warning", text) for text in self.warnings)]
        cell = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for name, text in rows
        )
        title = html.escape(f"{self.estimator} with {self.weight_model}")
        return f'<table><tr><th colspan="2" {cell}>{title}</th></tr>{body}</table>'
