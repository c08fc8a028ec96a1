"""What a report says of its tables and its assumptions, in the user's own column names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ..decision.results import PolicyReport
from ..log import Log
from ..log.covariates import POSITION
from ..tables.layout import Layout


def context_notes(layout: Layout, sample: Log) -> Iterator[str]:
    risk = "That can make the estimates noisier, but does not bias them."
    if layout.logging is None and layout.propensity is None:
        risk = "If the logging policy told those apart, the estimates are biased."
    for name in dict.fromkeys(layout.context_names[j] for j in sample.fitted_coding.of_the_item):
        yield f"Column {name!r} follows from the item shown, so it was left out of the context."
    for cut in sample.fitted_coding.pooled:
        name = layout.position or "" if cut.column == POSITION else layout.context_names[cut.column]
        yield (
            f"Column {name!r} has {cut.n_values:,} values or more. The commonest {cut.n_kept} were "
            f"told apart, and the rest, {cut.share:.0%} of rounds, count as one. {risk} To avoid "
            "this, group its values, or pass it as numbers."
        )


def assumptions(layout: Layout, policies: Mapping[str, PolicyReport]) -> Iterator[str]:
    if layout.logging is not None:
        keys = " and ".join(layout.logging.keys.names)
        if layout.logging.name == "uniform":
            policy = f"showed each of the {len(layout.items):,} items equally often"
        else:
            table = "the table given" if layout.logging.name == "logging" else layout.logging.name
            policy = f"followed {table}" + (f", by {keys}" if keys else "")
        against = "logged items and propensities" if layout.propensity else "logged items"
        yield f"The logging policy {policy}. This was checked against the {against}."
    elif layout.propensity is not None:
        yield (
            f"Column {layout.propensity!r} is the probability with which each item was shown, and "
            "any item in the log could have been shown in any round."
        )
    else:
        names = ", ".join(filter(None, [layout.position, *dict.fromkeys(layout.context_names)]))
        seen = f"nothing but {names}" if names else "nothing about the round"
        yield (
            f"The logging policy depended on {seen}. Give `logging` or `propensity` to drop this "
            "assumption."
        )
    if all(policy.estimator != "adaptive" for policy in policies.values()):
        yield "An item affects the reward only through its features. IPS does not assume this."
    elif any(policy.rests_on == "model" for policy in policies.values()):
        yield (
            "Where an answer rests on the model: items that the log seldom shows earn about what "
            "their features, ranks and scores suggest."
        )
    unit = f"Rounds with different {layout.cluster!r}" if layout.cluster else "Rounds"
    remedy = "" if layout.cluster else " If users repeat, name their column as `cluster`."
    yield f"{unit} are independent.{remedy}"
