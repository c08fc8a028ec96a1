"""Whether a conclusion can be trusted: its warnings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..alerts import Alert
from ..inference import diagnostics, direct_effect
from ..inference.diagnostics import Diagnostics
from ..lists.model import ListModel
from ..lists.position import CONTRADICTED, UNEVEN, UNSEEN
from ..rewards.base import Inputs
from ..rewards.linear import Linear
from .batch import ITEMS, Batch
from .seam import Conclusion, Fitted


def of_the_sums(headline: Conclusion, figures: Diagnostics, batch: Batch) -> Iterator[Alert]:
    yield from headline.alerts
    by_propensity = batch.weighting().pair.known_logging is None and batch.log.pscore is not None
    yield from diagnostics.alerts_for(figures, headline.sums, headline.needs_weights, by_propensity)


def of_the_lists(lists: ListModel | None, figures: Diagnostics) -> Iterator[Alert]:
    if (
        lists
        and lists.reason in (UNSEEN, UNEVEN, CONTRADICTED)
        and figures.unsupported_mass > diagnostics.MAX_UNSUPPORTED_MASS
    ):
        remedy = " Or give how often each slot is looked at (--slot-weights)." * (
            lists.reason == UNSEEN
        )
        yield Alert(
            "slots_alone",
            "An item that was logged in one slot says nothing of the others here, because "
            f"{lists.reason}. Explore in every slot.{remedy}",
        )


def of_the_sample(
    headline: Conclusion, check: Conclusion | None, used: Fitted, batch: Batch
) -> Iterator[Alert]:
    if batch.log.context is not None and (count := len(batch.log.fitted_coding.of_the_item)):
        yield Alert(
            "item_in_context",
            f"The item shown settles {count} of the context's columns, so they were left out. The "
            "context (--context) must hold only what is known before an item is chosen. If they "
            "describe the item, make them features (--features).",
        )
    yield from batch.weighting(used.dims).alerts()
    if used.dims != ITEMS and not headline.allows_for_bias:
        yield from _direct_effect(used, batch)
        if check is not None:
            yield from direct_effect.ips_alerts(check.sums, check.interval, headline.interval)


def _direct_effect(used: Fitted, batch: Batch) -> Iterator[Alert]:
    weighting, log = batch.weighting(), batch.log
    bayes, rows = weighting.bayes, log.bounded_rows
    is_by_slot, varies = weighting.pair.exposure is None, np.ptp(log.reward[rows])
    if bayes is None or not (weighting.knows_posterior and is_by_slot and varies):
        return
    if (fitted := used.columns(batch).get("fitted")) is not None:
        residual = log.reward[rows] - fitted[rows]
    else:
        inputs = Inputs(log.covariates(rows), bayes.embedding_of(bayes.logged(rows)))
        reward = log.reward[rows]  # One sweep is enough, since a poor model raises no false alarm.
        residual = reward - Linear(sweeps=1)(inputs, reward)(inputs.x)(inputs.embedding)
    yield from direct_effect.alerts_for(bayes, residual, thorough=fitted is not None)
