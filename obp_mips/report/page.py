"""The report as one HTML page, with no script and nothing to fetch."""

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

from ..decision.results import PolicyReport, Results
from ..estimation.plots import BLUE, GREY, plot_selection, plot_weights
from .layout import ESTIMATORS, Table, Tables

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #eee;
         white-space: nowrap }
.better { color: #00704f; font-weight: 600 } .worse { color: #b3400a; font-weight: 600 }
.warning { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem .8rem }
figure { display: inline-block; vertical-align: top; margin: .5rem 1rem .5rem 0; width: 29rem;
         max-width: 100% }
img { width: 100% } figcaption { color: #555; font-size: 13px }
"""


def render(report: Results) -> str:
    tables = Tables(report)
    body = ["<h1>Policy evaluation</h1>", _text("p", tables.heading()), _table(tables.summary())]
    if report.comparisons:
        body.append(_table(tables.comparisons()))
    body += [_text("p", line) for line in tables.correction()]
    for name, policy in report.policies.items():
        body.append(_text("h2", name))
        body.append(_text("p", f"{policy.verdict.capitalize()}, because {policy.reason}."))
        body += [f'<p class="warning">{escape(warning)}</p>' for warning in policy.warnings]
        body += [_table(tables.estimates(policy)), _text("p", " ".join(tables.facts(policy)))]
        body += _figures(report, policy)
    for title, items in (("Assumptions", report.assumptions), ("Notes", report.notes)):
        if items:
            body += [_text("h2", title), "<ul>", *(_text("li", item) for item in items), "</ul>"]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Policy evaluation</title><style>{_STYLE}</style>"
    )
    content = "\n".join(body)
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{content}\n</body></html>\n'
    )


def _text(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _table(table: Table) -> str:
    def cell(text: str) -> str:
        return (
            f'<td class="{text}">{text}</td>' if text in ("better", "worse") else _text("td", text)
        )

    rows = ["".join(_text("th", text) for text in table[0])]
    rows += ["".join(map(cell, row)) for row in table[1:]]
    return f'<div class="scroll"><table><tr>{"</tr><tr>".join(rows)}</tr></table></div>'


def _figures(report: Results, policy: PolicyReport) -> Iterable[str]:
    caption = "Estimates and intervals. The band is the logging policy's value."
    yield _figure(lambda ax: _plot_estimates(report, policy, ax), caption)
    if (weights := policy.sample_weights) is not None:
        caption = "Weights. The fewer rounds carry the total weight, the noisier the estimate."
        yield _figure(lambda ax: plot_weights(weights, ax), caption)
    if len(path := policy.selection_path):
        kept = [set(dims) for dims in path["dims"]]
        dropped = [(a - b).pop() for a, b in pairwise(kept)]
        order = f" In order: {', '.join(dropped)}." if dropped else ""
        caption = f"Selection: MIPS as the features that matter least are dropped.{order}"
        yield _figure(lambda ax: plot_selection(path, ax).set_xlabel("Features kept"), caption)


def _plot_estimates(report: Results, policy: PolicyReport, ax: Axes) -> None:
    logged = report.logged
    if np.isfinite(logged.lower):
        ax.axvspan(logged.lower, logged.upper, color="0.88")
    ax.axvline(logged.value, color=GREY, linewidth=1)
    for place, (key, found) in enumerate(policy.estimates.items()):
        colour = BLUE if key == policy.estimator else "0.35"
        ax.plot([found.lower, found.upper], [place, place], color=colour)
        ax.plot(found.value, place, "o", color=colour)
    ax.set_yticks(range(len(policy.estimates)), [ESTIMATORS[key] for key in policy.estimates])
    ax.set(ylim=(len(policy.estimates) - 0.5, -0.5), xlabel="Mean reward")
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)


def _figure(draw: Callable[[Axes], object], caption: str) -> str:
    figure, image = Figure(figsize=(5.6, 3), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "obp-mips"}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Degenerate axis limits, for a log of a few rounds.
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
