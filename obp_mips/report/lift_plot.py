"""The candidates' lifts, as SVG placed in percentages: its text keeps its size at any width."""

from __future__ import annotations

import math
from html import escape

from matplotlib.ticker import MaxNLocator

from ..decision.results import Results
from .findings import level

COLOURS = {"better": "#00704f", "worse": "#b3400a", "cannot tell": "#5c6670"}
ROW, TOP, AXIS = 44, 6, 26  # Pixels.
MARGIN = 7  # Percent of the width, for the end labels.
MAX_NAME = 40


def lift_plot(report: Results) -> str:
    lifts = {name: report.share(p.lift) or p.lift for name, p in report.policies.items()}
    is_share = report.share(report.logged) is not None
    ends = [
        0.0,
        *(x for i in lifts.values() for x in (i.value, i.lower, i.upper) if math.isfinite(x)),
    ]
    span = (max(ends) - min(ends)) or 0.1
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(
        min(ends) - span / 50, max(ends) + span / 50
    )
    bottom = TOP + ROW * len(lifts)

    def x(value: float) -> str:
        share = min(1, max(0, (value - ticks[0]) / (ticks[-1] - ticks[0])))
        return f"{MARGIN + (100 - 2 * MARGIN) * share:.2f}%"

    parts = []
    for tick in ticks:
        is_zero = abs(tick) < 1e-9 * span
        label = "0" if is_zero else f"{100 * tick:+,.4g}%" if is_share else f"{tick:+,.3g}"
        stroke = "#222" if is_zero else "#e4e4e4"
        parts.append(f'<line x1="{x(tick)}" x2="{x(tick)}" y2="{bottom}" stroke="{stroke}"/>')
        parts.append(f'<text x="{x(tick)}" y="{bottom + 18}" text-anchor="middle">{label}</text>')
    for row, (name, lift) in enumerate(lifts.items()):
        y, colour = TOP + ROW * row + 28, COLOURS[report.policies[name].verdict]
        shown = name if len(name) <= MAX_NAME else name[: MAX_NAME - 1] + "…"
        parts += [
            f'<text class="name" x="0" y="{y - 12}">{escape(shown)}</text>',
            f'<line x1="{x(lift.lower)}" x2="{x(lift.upper)}" y1="{y}" y2="{y}" stroke="{colour}" '
            'stroke-width="3" stroke-linecap="round"/>',
            f'<circle cx="{x(lift.value)}" cy="{y}" r="6" fill="{colour}"/>',
        ]
    caption = escape(f"Lift in {report.reward} over the logging policy, with its {level(report)}.")
    return (
        f'<figure class="lifts"><svg role="img" aria-label="{caption}" width="100%" '
        f'height="{bottom + AXIS}">{"".join(parts)}</svg>'
        f"<figcaption>{caption}</figcaption></figure>"
    )
