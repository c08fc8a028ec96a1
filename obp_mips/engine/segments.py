"""Segments: the groups of the values of `by` that each get a verdict of their own."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .conclude import Evaluation
from .passes import Named

MAX_SEGMENTS = 20
MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE = 200, 0.002
OTHERS = "(others)"


def segments_of(first_pass: Named) -> dict[str, frozenset[str]]:
    """Group the values of `by` into segments, from the largest. Rare values share `OTHERS`."""
    sizes = {k: sums["summary"].n_rounds for k, sums in first_pass.get("segments", {}).items()}
    least = max(MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE * sum(sizes.values()))
    ranked = sorted(sizes, key=lambda value: (-sizes[value], value))
    kept = [value for value in ranked if sizes[value] >= least and value != OTHERS][:MAX_SEGMENTS]
    segments = {value: frozenset([value]) for value in kept}
    if rest := frozenset(sizes) - set(kept):
        segments[OTHERS] = rest
    return segments


def restricted(first_pass: Named, values: frozenset[str] | None) -> Mapping[Any, Any]:
    """Return the first pass's results for the segment with these `values`, or for the whole log.

    A segment's sample is the larger of its own, and its part of the whole log's.
    """
    lists = first_pass.get("lists")
    if values is None:
        return first_pass["whole"] | {"lists": lists}
    sums = reduce(operator.add, (first_pass["segments"][value] for value in sorted(values)))
    summary, whole = sums["summary"], first_pass["whole"]["summary"]
    if whole.favoured:
        summary = replace(summary, favoured=whole.favoured.take(whole.favoured.rows_in(values)))
    sample = summary.sample.take(np.argsort(summary.sample.number))
    sample = max(sample, whole.sample.take(whole.sample.rows_in(values)), key=len)
    summary = replace(summary, reservoir=sample, most=len(sample))
    return sums | {"summary": summary, "lists": lists.within(values) if lists else None}


def with_mismatch(segment: Evaluation, whole: Evaluation) -> Evaluation:
    """Pass on the whole log's warning of a misstated policy, which a small segment can miss."""
    if segment.having("logging_mismatch"):
        return segment
    mismatches = whole.having("logging_mismatch")
    twin = segment.twin
    return replace(
        segment,
        alerts=(*mismatches, *segment.alerts),
        check_alerts=(*mismatches, *segment.check_alerts),
        twin=replace(twin, alerts=(*mismatches, *twin.alerts)) if twin else None,
    )
