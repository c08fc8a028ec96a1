"""Plots of one estimate."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

BLUE, GREY, ORANGE = "#0072B2", "0.6", "#D55E00"
_LEGEND = {"frameon": False, "ncol": 3, "loc": "lower center", "bbox_to_anchor": (0.5, 1)}


def new_axes() -> Axes:
    from matplotlib import pyplot  # Only here: it starts a graphical backend.

    return pyplot.subplots(figsize=(7, 3.5), layout="constrained")[1]


def plot_weights(weights: np.ndarray, ax: Axes) -> Axes:
    """The share of rounds, and of the total weight, in each range of weights."""
    positive = weights[weights > 0]
    if len(positive):
        # One range takes all weights below a thousandth: they do not matter to the estimate.
        low = max(positive.min(), min(1e-3, positive.max()))
        edges = np.geomspace(low / 1.3, positive.max() * 1.3, 31)
        shown = np.maximum(positive, low)
        rounds = np.histogram(shown, edges)[0]
        mass = np.histogram(shown, edges, weights=positive)[0]
        ax.stairs(rounds / len(weights), edges, fill=True, color="0.8", label="of rounds")
        ax.stairs(mass / mass.sum(), edges, color=BLUE, linewidth=2, label="of total weight")
        ax.legend(**_LEGEND)
    zeros = 1 - len(positive) / len(weights)
    label = f"Weight ({zeros:.0%} of rounds have weight 0)" if zeros else "Weight"
    ax.set(xscale="log", xlabel=label, ylabel="Share")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.xaxis.set_minor_locator(NullLocator())
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_selection(path: pd.DataFrame, ends: tuple[float, float], ax: Axes) -> Axes:
    """Each candidate, spread out within its number of dimensions.

    The one that was used has the reported interval, whose `ends` allow for the choice. The others
    have the half-widths that they were compared by.
    """
    sizes = path.groupby("n_dims")["n_dims"]
    place = path["n_dims"] - 0.7 * ((sizes.cumcount() + 0.5) / sizes.transform("size") - 0.5)
    value, is_used = path["value"], path["selected"]
    arms = np.where(is_used, [value - ends[0], ends[1] - value], path["half_width"])
    arms = np.where(np.isfinite(arms), arms, 0).clip(0)
    kinds = {
        "allowed": (path["accepted"] & ~is_used, BLUE),
        "ruled out": (~path["accepted"], GREY),
        "used, with its interval": (is_used, ORANGE),
    }
    for label, (rows, colour) in kinds.items():
        if rows.any():
            thin = len(path) > 40 and colour != ORANGE
            style = {"fmt": "o", "ms": 2 if thin else 5, "elinewidth": 0.4 if thin else 1.5}
            ax.errorbar(place[rows], value[rows], arms[:, rows], color=colour, label=label, **style)
    ax.set_xticks(path["n_dims"].unique()[:: max(1, path["n_dims"].nunique() // 10)])
    ax.set(xlabel="Dimensions kept", ylabel="Estimate")
    ax.set_xlim(path["n_dims"].max() + 0.6, path["n_dims"].min() - 0.6)
    ax.legend(**_LEGEND)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
