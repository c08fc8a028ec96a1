"""The published figures. An estimator has the same look in all of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .estimators import FOREST
from .summary import relative_errors

# The tuned forms of DR lie close to it, so they are only in the tables.
_UNDRAWN = set(FOREST) - {"DM", "DR"}
_COLOURS = {
    "DM": "#666666",
    "DR": "#8C510A",
    "IPS": "#D55E00",
    "IPS compact": "#D55E00",
    "MIPS catalogue": "#0072B2",
    "MDR catalogue": "#00704F",
    "SNIPS": "#D55E00",
    "Logged mean": "black",
    "MIPS known": "#0072B2",
    "MIPS fitted": "#56B4E9",
    "MIPS logistic": "#CC79A7",
    "MIPS naive Bayes": "#CC79A7",
    "SNMIPS known": "#0072B2",
    "SNMIPS fitted": "#56B4E9",
    "MDR known": "#00704F",
    "MDR fitted": "#5BC48F",
}
_LINES = {"": "-", "greedy": "--", "exact": "--", "mse": ":"}


def style(estimator: str) -> dict[str, Any]:
    base, _, selection = estimator.partition(", ")
    line = _LINES.get(selection, "-.")
    return {"color": _COLOURS.get(base, "#E69F00"), "ls": line, "marker": "o", "label": estimator}


def _finish(figure: Figure) -> Figure:
    for ax in figure.axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[-1].legend(
        *figure.axes[0].get_legend_handles_labels(),
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    return figure


def plot_errors(summary: pd.DataFrame, title: str) -> Figure:
    """MSE with its bootstrap band, squared bias and variance, along a numeric axis."""
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.9), sharey=True, layout="constrained")
    ticks = sorted(set(summary["setting"]))
    panels = {"mse": "MSE, with 95% band", "squared_bias": "Squared bias", "variance": "Variance"}
    for ax, (column, heading) in zip(axes, panels.items(), strict=True):
        for name, rows in summary[~summary["estimator"].isin(_UNDRAWN)].groupby(
            "estimator", sort=False
        ):
            look = style(str(name))
            ax.plot(rows["setting"], rows[column].where(rows[column] > 1e-12), ms=4, **look)
            if column == "mse":
                band = rows["setting"], rows["mse_low"], rows["mse_high"]
                ax.fill_between(*band, color=look["color"], alpha=0.15, linewidth=0)
        if ticks[0] > 0 and ticks[-1] / ticks[0] > 10:
            ax.set_xscale("log")
            ax.xaxis.set_minor_locator(NullLocator())
        ax.set_xticks(ticks, [f"{tick:,.7g}" for tick in ticks], fontsize=8)
        ax.set(title=heading, xlabel=title, yscale="log")
    return _finish(figure)


def plot_worlds(summary: pd.DataFrame, title: str) -> Figure:
    """Each estimator's MSE with its bootstrap band, in a panel for each named setting."""
    panels = list(summary.groupby("setting", sort=False))
    names = list(dict.fromkeys(summary["estimator"]))
    size = (2.5 + 2.2 * max(2, len(panels)), 1.4 + 0.3 * len(names))
    figure, axes = plt.subplots(
        1, len(panels), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (label, rows) in zip(axes[0], panels, strict=True):
        for row in rows.itertuples():
            place, colour = names.index(row.estimator), style(row.estimator)["color"]
            ax.plot([row.mse_low, row.mse_high], [place, place], color=colour)
            ax.plot(row.mse, place, "o", color=colour)
        ax.set(xscale="log", title=label, xlabel="MSE, with 95% band")
        ax.set_xlim(10 ** np.floor(np.log10(rows["mse_low"].min())), None)
        ax.xaxis.set_minor_locator(NullLocator())
        ax.grid(alpha=0.25)
    axes[0, 0].set_yticks(range(len(names)), names)
    axes[0, 0].set_ylim(len(names) - 0.5, -0.5)
    figure.suptitle(title)
    return figure


def plot_relative_errors(rows: pd.DataFrame, title: str) -> Figure:
    """The CDF of squared error relative to IPS. Its height at 1 is how often IPS is beaten."""
    panels = list(relative_errors(rows).groupby("label", sort=False))
    size = (2.5 + 3.5 * len(panels), 3.9)
    figure, axes = plt.subplots(
        1, len(panels), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (label, table) in zip(axes[0], panels, strict=True):
        for name in table.columns.drop(_UNDRAWN, errors="ignore"):
            ratios = np.sort(table[name].dropna())
            look = style(name) | {"marker": ""}
            ax.step(ratios, np.arange(1, len(ratios) + 1) / len(ratios), where="post", **look)
        ax.axvline(1, color=_COLOURS["IPS"], linewidth=1)
        ax.set(xscale="log", xlim=(1e-3, 1e2), title=label, xlabel="Squared error over that of IPS")
    axes[0, 0].set_ylabel("Share of resamples")
    figure.suptitle(title)
    return _finish(figure)
