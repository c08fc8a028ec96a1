"""Error against rounds, for each world and click rate."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

_LINES = {
    "adaptive": ("the default", "#0072B2"),
    "snmips": ("self-normalized MIPS", "#E69F00"),
    "snips": ("self-normalized IPS", "0.5"),
}


def plot_errors(cells: pd.DataFrame) -> Figure:
    worlds, rates = list(cells.groupby(["setting", "logging"])), sorted(set(cells["rate"]))[::-1]
    figure = Figure((1.5 + 1.9 * len(worlds), 1 + 2.3 * len(rates)), layout="constrained")
    axes = figure.subplots(len(rates), len(worlds), sharex=True, sharey=True, squeeze=False)
    for row, rate in zip(axes, rates, strict=True):
        row[0].set_ylabel(f"Relative RMSE\nat up to {100 * rate:g}% clicks")
        for ax, ((name, logging), world) in zip(row, worlds, strict=True):
            own = world[world["rate"] == rate]
            for key, (label, colour) in _LINES.items():
                if key in own:
                    ax.loglog(own["rounds"] / 1e6, own[key], "o-", color=colour, label=label, ms=4)
            ax.set_title(f"{name}\n{logging} logging" * (rate == rates[0]), size=10)
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_locator(NullLocator())
            ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:g}%")
            ax.grid(alpha=0.25)
            ax.spines[["top", "right"]].set_visible(False)
    lines, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(lines, labels, frameon=False, fontsize=8, loc="outside upper right")
    figure.supxlabel("Millions of rounds", size=10)
    return figure
