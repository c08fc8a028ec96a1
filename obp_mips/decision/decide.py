"""The last stage: from the engine's outcomes to a verdict on each candidate and on each pair."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..estimation.engine import Outcome
from ..inference.interval import Interval
from ..inference.tally import WEIGHT
from ..numerics.moments import Moments
from ..selection.slope import path_frame
from . import lifts, verdicts
from .results import Comparison, PolicyReport


def judge(
    name: str, outcome: Outcome, features: tuple[str, ...], weights: np.ndarray, alpha: float
) -> PolicyReport:
    headline, review, snips = outcome.headline, outcome.review, outcome.snips
    if headline.tally.mean(WEIGHT) == 0:
        raise ValueError(
            f"The log holds no item like those that {name!r} shows, so it cannot estimate "
            "that policy's value. Use fewer or coarser `features`"
        )
    lift = _allowing_for_unsupported(lifts.lift(headline, alpha), outcome)
    doubt = verdicts.doubt(review.diagnostics, review.is_contradicted)
    if review.has_direct_effect and not (snips and verdicts.agree(lift, lifts.lift(snips, alpha))):
        doubt = doubt or verdicts.UNCONFIRMED
    verdict, reason = verdicts.verdict(lift, doubt)
    if verdict != "cannot tell" and snips is None:
        reason += ", if the assumption about the logging policy holds"
    path = path_frame(next((f.selection for f in outcome.findings.values() if f.selection), None))
    path["dims"] = [tuple(features[dim] for dim in dims) for dims in path["dims"]]
    return PolicyReport(
        estimator=next(iter(outcome.findings)),
        estimates={key: found.interval for key, found in outcome.findings.items()},
        lift=lift,
        verdict=verdict,
        reason=reason,
        doubt=doubt,
        features=features if headline.key.dims is None else (),
        selection_path=path,
        diagnostics=review.diagnostics,
        warnings=review.warnings,
        sample_weights=weights,
    )


def compare(
    outcomes: Mapping[str, Outcome], policies: Mapping[str, PolicyReport], joint: Moments | None
) -> Iterator[Comparison]:
    for (i, first), (j, second) in itertools.combinations(enumerate(outcomes), 2):
        assert joint is not None
        one, other = outcomes[first], outcomes[second]
        gap = lifts.between(one.headline, other.headline, joint, (i, j))
        gap = _allowing_for_unsupported(_allowing_for_unsupported(gap, one), other, sign=-1)
        doubt = policies[first].doubt or policies[second].doubt
        if not doubt and (one.review.has_direct_effect or other.review.has_direct_effect):
            doubt = verdicts.UNCONFIRMED
            if one.snips and other.snips:
                pair = one.snips.interval, other.snips.interval
                unpaired = lifts.difference(*pair, math.hypot(*(p.std_error for p in pair)))
                doubt = "" if verdicts.agree(gap, unpaired) else doubt
        yield Comparison(first, second, gap, verdicts.verdict(gap, doubt)[0])


def _allowing_for_unsupported(gap: Interval, outcome: Outcome, sign: int = 1) -> Interval:
    """What the log cannot show may earn any reward in its range. Pairing does not cancel it."""
    mass, value = outcome.review.diagnostics.unsupported_mass, outcome.headline.point.value
    for reward in outcome.headline.tally.reward_range:
        gap = gap.allowing_for(sign * mass * (reward - value))
    return gap
