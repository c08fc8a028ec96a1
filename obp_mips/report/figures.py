"""The plots of one candidate's estimators and diagnostics, as HTML."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from html import escape
from itertools import pairwise

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..engine.plots import BLUE, GREY, plot_selection, plot_weights
from ..verdicts.results import PolicyReport, Results
from .layout import LABELS


def figures(report: Results, policy: PolicyReport) -> Iterable[str]:
    caption = "Estimates and intervals. The band is the logging policy's value."
    yield _figure(lambda ax: _plot_estimates(report, policy, ax), caption)
    weights = policy.sample_weights
    if weights is not None:
        caption = "Weights. The fewer rounds carry the total weight, the noisier the estimate."
        yield _figure(lambda ax: plot_weights(weights, ax), caption)
    if len(policy.selection_path) > 1:
        kept = [set(dims) for dims in policy.selection_path["dims"]]
        dropped = [(before - after).pop() for before, after in pairwise(kept)]
        order = f" In order: {', '.join(dropped)}." if dropped else ""
        caption = (
            "MIPS as the features that matter least are dropped. Fewer features give a narrower "
            f"interval and may add bias. Sets with too few are ruled out for that.{order}"
        )
        yield _figure(lambda ax: _plot_selection(policy, ax), caption)


def _plot_selection(policy: PolicyReport, ax: Axes) -> None:
    selected = policy.estimates["mips_mse"]
    plot_selection(policy.selection_path, (selected.lower, selected.upper), ax)
    ax.set_xlabel("Features kept")


def _plot_estimates(report: Results, policy: PolicyReport, ax: Axes) -> None:
    logged = report.logged
    if np.isfinite(logged.lower):
        ax.axvspan(logged.lower, logged.upper, color="0.88")
    ax.axvline(logged.value, color=GREY, linewidth=1)
    for place, (key, estimate) in enumerate(policy.estimates.items()):
        colour = BLUE if key == policy.estimator else "0.35"
        ax.plot([estimate.lower, estimate.upper], [place, place], color=colour)
        ax.plot(estimate.value, place, "o", color=colour)
    labels = [LABELS.get(key, key) for key in policy.estimates]
    ax.set_yticks(range(len(labels)), labels)
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel="Value per round")
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)


def _figure(draw: Callable[[Axes], object], caption: str) -> str:
    figure = Figure(figsize=(5.2, 3), layout="constrained")
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "obp-mips"}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Degenerate axis limits, for a log of a few rounds.
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
