"""Axes and intervals as SVG placed in percentages, so that its text keeps its size at any width."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..intervals.interval import Interval

ROW, TOP, AXIS = 44, 6, 26  # Pixels.
MARGIN = 7  # Percent of the width, for the end labels.
HEIGHT = 130  # Pixels, of a plot whose intervals are upright.
LEFT = 15  # Percent of such a plot's width, for its labels.
MAX_NAME = 40

Ticks = dict[float, str]  # Each tick's label.


class Row(NamedTuple):
    label: str
    interval: Interval
    colour: str


def lift_ticks(lifts: Iterable[Interval], *, is_share: bool) -> Ticks:
    """Return ticks with signed labels, which span 0 and every finite end."""
    points = [0.0, *_finite_points(lifts)]
    low, high = min(points), max(points)
    span = (high - low) or 0.1
    ticks = _round_values(low - span / 50, high + span / 50)
    if is_share and low >= -1:
        ticks = np.maximum(ticks, -1)

    def label(tick: float) -> str:
        if abs(tick) < 1e-9 * span:
            return "0"
        return f"{100 * tick:+,.4g}%" if is_share else f"{tick:+,.3g}"

    return {tick: label(tick) for tick in ticks}


def value_ticks(intervals: Iterable[Interval]) -> Ticks:
    points = _finite_points(intervals)
    return {tick: f"{tick:,.4g}" for tick in _round_values(min(points), max(points))}


def _finite_points(intervals: Iterable[Interval]) -> list[float]:
    return [x for i in intervals for x in (i.value, i.lower, i.upper) if math.isfinite(x)]


def _round_values(low: float, high: float) -> np.ndarray:
    return MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)


def rows_figure(rows: Sequence[Row], ticks: Ticks, caption: str) -> str:
    """Draw each interval on a line of its own, under its label."""
    low, high = min(ticks), max(ticks)
    bottom = TOP + ROW * len(rows)

    def x(value: float) -> str:
        share = min(1, max(0, (value - low) / (high - low)))
        return f"{MARGIN + (100 - 2 * MARGIN) * share:.2f}%"

    elements = []
    for tick, label in ticks.items():
        elements += [
            f'<line x1="{x(tick)}" x2="{x(tick)}" y2="{bottom}" stroke="{_grid_colour(label)}"/>',
            f'<text x="{x(tick)}" y="{bottom + 18}" text-anchor="middle">{label}</text>',
        ]
    for number, (label, interval, colour) in enumerate(rows):
        y = TOP + ROW * number + 28
        name = shortened(label)
        dashes = ""
        if interval.lower < low or interval.upper > high:
            name += " (too wide to draw)"
            dashes = ' stroke-dasharray="1 7"'
        elements += [
            f'<text class="name" x="0" y="{y - 12}">{name}</text>',
            f'<line x1="{x(interval.lower)}" x2="{x(interval.upper)}" y1="{y}" y2="{y}" '
            f'stroke="{colour}" stroke-width="3" stroke-linecap="round"{dashes}/>',
        ]
        if low <= interval.value <= high:
            elements.append(f'<circle cx="{x(interval.value)}" cy="{y}" r="6" fill="{colour}"/>')
    return figure(elements, bottom + AXIS, caption)


def horizontal_grid(ticks: Ticks, top: int) -> tuple[list[str], Callable[[float], float]]:
    """Return a labelled line for each tick, and the function from a value to its height."""
    low, high = min(ticks), max(ticks)

    def y(value: float) -> float:
        share = min(1, max(0, (high - value) / (high - low)))
        return round(top + HEIGHT * share, 1)

    elements = []
    for tick, label in ticks.items():
        colour = _grid_colour(label)
        elements += [
            f'<line x1="{LEFT}%" x2="100%" y1="{y(tick)}" y2="{y(tick)}" stroke="{colour}"/>',
            f'<text x="{LEFT - 1}%" y="{y(tick) + 4}" text-anchor="end">{label}</text>',
        ]
    return elements, y


def _grid_colour(label: str) -> str:
    return "#222" if label == "0" else "#e4e4e4"


def column_centre(column: int, n_columns: int) -> str:
    return f"{LEFT + (100 - LEFT) * (column + 0.5) / n_columns:.2f}%"


def shortened(name: str) -> str:
    return escape(name if len(name) <= MAX_NAME else name[: MAX_NAME - 1] + "…")


def figure(elements: Iterable[str], height: int, caption: str) -> str:
    text = escape(caption)
    return (
        f'<figure class="lifts"><svg role="img" aria-label="{text}" width="100%" '
        f'height="{height}">{"".join(elements)}</svg><figcaption>{text}</figcaption></figure>'
    )
