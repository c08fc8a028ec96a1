"""The last stage: from the engine's outcomes to a verdict on each candidate and on each pair."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from ..estimation.conclude import Finding
from ..estimation.engine import Outcome
from ..estimation.overlap import Overlap
from ..estimation.study import Run
from ..inference.interval import Interval
from ..inference.tally import WEIGHT
from ..numerics.moments import Moments
from ..selection.slope import path_frame
from ..weights.core.item_features import EXACT, FINE
from . import lifts, verdicts
from .exploration import Exploration
from .plans import plan
from .results import Comparison, PolicyReport


def judge(
    name: str, run: Run, dims: Sequence[str], min_lift: float | None, explored: Exploration | None
) -> PolicyReport:
    """`dims` names the embedding's dimensions."""
    outcome, alpha, n_candidates = run.outcomes[name], run.alpha, len(run.outcomes)
    headline, review = outcome.headline, outcome.review
    lift, doubt = _lift(outcome, headline, alpha)
    verdict, reason = verdicts.verdict(lift, doubt, headline)
    if not doubt and outcome.snips and verdicts.is_logging_policy(outcome.snips):
        verdict, reason = "cannot tell", "it shows just what the logging policy showed"
    elif verdict == "cannot tell":
        reason = verdicts.UNEXPLAINED if headline.is_unexplained and not doubt else reason
    elif outcome.snips is None:
        reason += ", if the assumption about the logging policy holds"
    strict = alpha / n_candidates
    wider = _lift(outcome, outcome.at_level(strict), strict) if strict < alpha else (lift, doubt)
    path = path_frame(next((f.selection for f in outcome.findings.values() if f.selection), None))
    path["dims"] = [tuple(dims[dim] for dim in subset) for subset in path["dims"]]
    weighted = range(len(dims)) if headline.key.dims is None else headline.key.dims
    return PolicyReport(
        estimator=next(iter(outcome.findings)),
        estimates={key: found.interval for key, found in outcome.findings.items()},
        lift=lift,
        verdict=verdict,
        reason=reason,
        doubt=doubt,
        features=tuple(name for name in dims if weighted and not name.endswith((FINE, EXACT))),
        selection_path=path,
        diagnostics=review.diagnostics,
        warnings=review.warnings,
        sample_weights=run.engine.sample.weights(headline.key),
        rests_on="model" if headline.needs_list_model else headline.rests_on,
        weighted_features=tuple(dims[dim] for dim in weighted),
        survives_correction=verdicts.verdict(*wider, headline)[0] == verdict != "cannot tell",
        has_direct_effect=headline.has_direct_effect or review.has_direct_effect,
        plan=plan(
            outcome, Overlap.of(run.engine.sample, headline.key), min_lift or lift.value, alpha
        ),
        exploration=explored.curve(headline.interval) if explored else (),
        slots_per_list=run.engine.lists.mean_length if run.engine.lists else None,
        item_sample_size=_item_sample_size(outcome),
    )


def _item_sample_size(outcome: Outcome) -> float | None:
    if outcome.snips is None:
        return None
    tally = outcome.snips.tally  # It may be of the log's sample alone.
    return float(tally.effective_count(WEIGHT) * outcome.headline.tally.count / tally.count)


def _lift(outcome: Outcome, found: Finding, alpha: float) -> tuple[Interval, str]:
    """The lift, and why it must not be believed, or ""."""
    review, snips = outcome.review, outcome.snips
    lift = lifts.allowing_for_unsupported(lifts.lift(found, alpha), outcome)
    lift = lifts.within_reach(lift, found, alpha) if found.is_adaptive else lift
    doubt = verdicts.doubt(review.diagnostics, found, review.is_contradicted)
    if review.has_direct_effect and not (snips and verdicts.agree(lift, lifts.lift(snips, alpha))):
        doubt = doubt or verdicts.UNCONFIRMED
    return lift, doubt


def compare(
    outcomes: Mapping[str, Outcome],
    policies: Mapping[str, PolicyReport],
    joint: Moments | None,
    alpha: float,
) -> Iterator[Comparison]:
    pairs = list(itertools.combinations(enumerate(outcomes), 2))
    strict = {
        name: outcome.at_level(alpha / len(pairs)) for name, outcome in outcomes.items() if pairs
    }
    for (i, first), (j, second) in pairs:
        assert joint is not None
        one, other = outcomes[first], outcomes[second]
        gap, wider = (
            lifts.allowing_for_unsupported(
                lifts.allowing_for_unsupported(lifts.between(*pair, joint, (i, j)), one),
                other,
                sign=-1,
            )
            for pair in ((one.headline, other.headline), (strict[first], strict[second]))
        )
        doubt = policies[first].doubt or policies[second].doubt
        if not doubt and (one.review.has_direct_effect or other.review.has_direct_effect):
            doubt = verdicts.UNCONFIRMED
            if one.snips and other.snips:
                ips = one.snips.interval, other.snips.interval
                unpaired = lifts.difference(*ips, math.hypot(*(p.std_error for p in ips)))
                doubt = "" if verdicts.agree(gap, unpaired) else doubt
        verdict, corrected = (
            verdicts.verdict(found, doubt, one.headline)[0] for found in (gap, wider)
        )
        yield Comparison(first, second, gap, verdict, corrected == verdict != "cannot tell")
