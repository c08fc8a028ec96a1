"""Every cell's gain over self-normalized IPS."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_COLOURS = {"uniform": "#0072B2", "popularity": "#E69F00", "old model": "#009E73"}
_TITLES = {
    "top-10": "Top-10 probability tables",
    "ranks": "200 ranks",
    "factors": "Factors",
    "propensities": "Top-10, and only propensities",
}


def plot_gains(cells: pd.DataFrame) -> Figure:
    cells = cells[cells["logging"].isin(_COLOURS)]
    names = list(dict.fromkeys(sorted(cells["setting"], key=lambda name: "features" in name)))
    n_real = sum("features" not in name for name in names)
    forms = [form for form in _TITLES if form in set(cells["form"])] or ["top-10"]
    figure = Figure((1.5 + 2.8 * len(forms), 1.6 + 0.4 * len(names)), layout="constrained")
    axes = figure.subplots(1, len(forms), sharex=True, sharey=True, squeeze=False)[0]
    for ax, form in zip(axes, forms, strict=True):
        for shift, (logging, colour) in zip((-0.2, 0, 0.2), _COLOURS.items(), strict=True):
            own = cells[(cells["form"] == form) & (cells["logging"] == logging)]
            place = np.array([names.index(name) for name in own["setting"]]) + shift
            ax.scatter(own["gain"], place, 18, colour, label=f"{logging} logging")
        ax.axvline(1, color="0.3", linewidth=1)
        if 0 < n_real < len(names):
            ax.axhline(n_real - 0.5, color="0.6", linewidth=1, linestyle=":")
        ax.set_xscale("log")
        ax.set_title(_TITLES[form], size=10)
        ax.xaxis.set_major_formatter("{x:,g}")
        ax.grid(axis="x", alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    labels = [
        re.sub(r"features-(\d+)", lambda n: f"generated: {int(n[1]):,} items", s) for s in names
    ]
    axes[0].set_yticks(range(len(names)), labels)
    axes[0].invert_yaxis()
    axes[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.supxlabel(
        "MSE of self-normalized IPS over ours: right of 1 is better. A dot for each length of log.",
        size=10,
    )
    return figure
