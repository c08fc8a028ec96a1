"""Whether a conclusion can be trusted: its warnings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..alerts import Alert
from ..diagnostics import direct_effect
from ..diagnostics import weights as weight_checks
from ..diagnostics.hidden_causes import narrow_units, unseen_share
from ..diagnostics.weights import Diagnostics
from ..intervals.interval import Interval
from ..lists.model import ListModel
from ..lists.position import CONTRADICTED, UNEVEN
from ..log import Log
from ..numerics.categories import combine
from ..policies.keyed import POOL
from ..rewards.base import Inputs
from ..rewards.linear import Linear
from ..weights.core.weighting import Embeddings
from .batch import ITEMS, Batch
from .protocol import Conclusion, Fitted


def of_the_sums(
    headline: Conclusion, figures: Diagnostics, used: Fitted, batch: Batch
) -> Iterator[Alert]:
    yield from headline.alerts
    pair, log = batch.weighting().pair, batch.log
    given = weight_checks.LoggingInputs(
        is_stated=pair.known_logging is not None,
        has_propensities=log.pscore is not None,
        has_pools=POOL in log.keys,
        has_lists=log.slot is not None,
    )
    fit_variance = batch.weighting(used.dims).sampling_variance(batch.resolved(used.dims))
    alerts = weight_checks.alerts_for(
        figures, headline.sums, not headline.allows_for_bias, given, fit_variance
    )
    is_log_alone = used.dims == ITEMS and headline.allows_for_bias
    for alert in alerts:
        # In the interval of the log alone, what could not be shown may already earn anything.
        is_allowed_for = is_log_alone and alert.code == "not_shown" and figures.mean_weight > 0
        yield alert._replace(error=0.0) if is_allowed_for else alert


def with_item_weights(
    alerts: Sequence[Alert], of_the_items: Sequence[Alert], lift: Interval
) -> list[Alert]:
    """Add the check of the items' mean weight, for a `lift` whose interval is the log's own.

    A log that lacks its heaviest rounds fails that check too, and its interval then holds zero for
    that reason. So the check is only for an interval that would give a verdict.
    """
    for found in of_the_items:
        is_explained = found.code == "not_shown" and not found.error
        is_needed = found.code == "mean_weight" and found.doubt and not lift.holds(0)
        if is_explained or is_needed:
            same = (alert for alert in alerts if alert.code == found.code and alert.doubt)
            worst = max([found, *same], key=lambda alert: alert.error)
            return [worst, *(alert for alert in alerts if alert.code != found.code)]
    return list(alerts)


def of_the_lists(lists: ListModel | None, figures: Diagnostics, log: Log) -> Iterator[Alert]:
    if lists and lists.slots and lists.slots.floor is not None:
        seen, user = "Too few clicked items ever moved between slots for one user", ""
        if log.user is None:
            seen, user = "No column names the user", " name that column (--users),"
        yield Alert(
            "slot_weights_assumed",
            f"{seen}, so the log cannot show how often each slot is looked at. The interval spans "
            f"all weights that do not rise, down to {lists.slots.floor:.2g} of the first slot's. "
            f"Give the weights (--slot-weights),{user} or swap some slots.",
        )
    if lists and lists.neighbours:
        yield Alert(
            "neighbours",
            f"An item's clicks depend on those beside it, by about {lists.neighbours:.0%}, which "
            "the position-based model leaves out. The interval is that much wider on each side. "
            "Only an A/B test can settle a smaller lift.",
        )
    is_unsupported = figures.unsupported_mass > weight_checks.MAX_UNSUPPORTED_MASS
    if lists and lists.reason in (UNEVEN, CONTRADICTED) and is_unsupported:
        yield Alert(
            "slots_alone",
            "An item that was logged in one slot says nothing of the others here, because "
            f"{lists.reason}. Explore in every slot.",
        )


def of_the_sample(
    headline: Conclusion, check: Conclusion | None, used: Fitted, batch: Batch
) -> Iterator[Alert]:
    if batch.log.context is not None and (count := len(batch.log.fitted_coding.of_the_item)):
        yield Alert(
            "item_in_context",
            f"The item shown settles {count} of the context's columns, wholly or in part, so they "
            "were left out. The context (--context) must hold only what is known before an item "
            "is chosen. If they describe the item, make them features (--features).",
        )
    yield from batch.weighting(used.dims).alerts()
    yield from _without_probabilities(used, batch)
    if used.dims != ITEMS and not headline.allows_for_bias:
        yield from _direct_effect(used, batch)
        if check is not None:
            yield from direct_effect.ips_alerts(check.sums, check.interval, headline.interval)


def _without_probabilities(used: Fitted, batch: Batch) -> Iterator[Alert]:
    """Warn if users seem never to have had a chance of items like the target's."""
    weighting, log = batch.weighting(), batch.log
    if weighting.pair.known_logging or log.pscore is not None or log.action_embed is not None:
        return
    if not (weighting.bayes and weighting.bayes.is_deterministic):
        return
    for unit in batch.once("narrow units", lambda: list(narrow_units(log))):
        actions = weighting.pair.target.sample(log.uniforms(0, "unseen")[:, None])[:, 0]
        drawn = weighting.bayes.embedding_of(Embeddings(slice(None), actions))
        codes = np.vstack([weighting.embedding.codes, drawn.codes]).T
        logged, wanted = combine([codes[dim] for dim in batch.resolved(used.dims)])[0].reshape(
            2, -1
        )
        share = unseen_share(unit, logged, wanted[:, None])
        if share > weight_checks.MAX_UNSUPPORTED_MASS:
            doubt = "the log shows each user or context its own few items, and not by what chance"
            remedy = (
                "State the logging policy (--logging), or give its propensities (--propensity)."
            )
            yield Alert(
                "not_random",
                "Each user or context gets the same few items again and again, and never got "
                f"items like {share:.0%} of this candidate's. Nothing says that it could have. "
                f"{remedy}",
                doubt,
                remedy,
            )
            return


def _direct_effect(used: Fitted, batch: Batch) -> Iterator[Alert]:
    """Warn if items with the same embedding have different residuals."""
    weighting, log = batch.weighting(), batch.log
    bayes, rows = weighting.bayes, log.bounded_rows
    is_by_slot, varies = weighting.pair.exposure is None, np.ptp(log.reward[rows])
    if bayes is None or not (weighting.knows_posterior and is_by_slot and varies):
        return
    if (fitted := used.columns(batch).get("fitted")) is not None:
        residual = log.reward[rows] - fitted[rows]
    else:
        inputs = Inputs(log.covariates(rows), bayes.embedding_of(bayes.logged(rows)))
        reward = log.reward[rows]  # A poor model raises no false alarm, but wastes a pass.
        residual = reward - Linear(sweeps=2)(inputs, reward)(inputs.x)(inputs.embedding)
    yield from direct_effect.alerts_for(bayes, residual, thorough=fitted is not None)
