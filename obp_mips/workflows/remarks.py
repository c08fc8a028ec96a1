"""What a report says of its tables and its assumptions, in the user's own column names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from ..diagnostics.leaks import Leak
from ..engine.fitting import SummarizedLog
from ..engine.segments import MAX_SEGMENTS, MIN_SEGMENT_ROUNDS, MIN_SEGMENT_SHARE, OTHERS
from ..log import Log
from ..log.covariates import POSITION
from ..prepare.inputs import Inputs
from ..validation import some
from ..verdicts.results import Lists, PolicyReport
from .models import weights_items

_FROM_MOVES = (
    " Those figures come from items that one user was shown in different slots, so they assume "
    "that a user's clicks did not cause the move."
)


def context_notes(inputs: Inputs, sample: Log) -> Iterator[str]:
    risk = "That can make the estimates noisier, but does not bias them."
    if inputs.control is None and inputs.roles.propensity is None:
        risk = "If the logging policy told those apart, the estimates are biased."
    for name in dict.fromkeys(inputs.context_names[j] for j in sample.fitted_coding.of_the_item):
        yield f"Column {name!r} follows from the item shown, so it was left out of the context."
    for cut in sample.fitted_coding.pooled:
        is_slot = cut.column == POSITION
        column = inputs.roles.position if is_slot else inputs.context_names[cut.column]
        yield (
            f"Column {column!r} has {cut.n_values:,} values or more. The commonest {cut.n_kept} "
            f"were told apart, and the rest, {cut.share:.0%} of rounds, count as one. {risk} To "
            "avoid this, group its values, or pass it as numbers."
        )


def assumptions(
    inputs: Inputs, policies: Mapping[str, PolicyReport], log: SummarizedLog
) -> Iterator[str]:
    """Yield what the results assume of the logging policy, the reward model and independence."""
    yield from _of_the_logging(inputs, log)
    modelled = {policy.estimator for policy in policies.values() if policy.rests_on == "model"}
    if not all(name == "adaptive" or weights_items(name) for name in modelled):
        yield "An item affects the reward only through its features. IPS does not assume this."
    elif "adaptive" in modelled:
        yield (
            "Where an answer rests on the model: items that the log seldom shows earn about what "
            "their features, ranks and scores suggest."
        )
    kind = "Lists" if inputs.roles.has_lists else "Rounds"
    if cluster := inputs.roles.cluster:
        yield f"{kind} with different {cluster!r} are independent."
    else:
        yield f"{kind} are independent. If users repeat, name their column (--cluster)."


def _of_the_logging(inputs: Inputs, log: SummarizedLog) -> Iterator[str]:
    if inputs.roles.arm is not None:
        yield (
            f"Each round followed the policy of its arm in column {inputs.roles.arm!r}, and arms "
            f"were assigned at random. Lifts are over {next(iter(inputs.loggers))!r}. This was "
            "checked against the logged items, and the arms' users."
        )
    elif inputs.control is not None:
        keys = " and ".join(inputs.control.keys.names)
        if inputs.control.name == "uniform":
            policy = f"showed each of {_eligible_items(inputs)} equally often"
        else:
            table = "the table given" if inputs.control.name == "logging" else inputs.control.name
            policy = f"followed {table}" + (f", by {keys}" if keys else "")
        against = "logged items and propensities" if inputs.roles.propensity else "logged items"
        yield f"The logging policy {policy}. This was checked against the {against}."
    elif inputs.roles.propensity is not None:
        yield (
            f"Column {inputs.roles.propensity!r} is the probability with which each item was "
            f"shown{_support(inputs, log)}"
        )
    elif log.setup.logging is not None:
        yield (
            "Nothing says how the items were chosen, so it is assumed that each request could have "
            "shown no others. Only other orders of them can be judged."
        )
    else:
        names = [*filter(None, [inputs.roles.position]), *dict.fromkeys(inputs.context_names)]
        seen = f"nothing but {some(names)}" if names else "nothing about the round"
        yield (
            f"The logging policy depended on {seen}. Give --logging or --propensity to drop this "
            "assumption."
        )


def _eligible_items(inputs: Inputs) -> str:
    items = "the pool's items" if inputs.pools else "the items"
    if inputs.items.stock is not None:
        return f"{items} in stock"
    return items if inputs.pools else f"the {len(inputs.items):,} items"


def _support(inputs: Inputs, log: SummarizedLog) -> str:
    """End a sentence on the propensities with what is assumed of the items that were not shown."""
    if log.setup.is_narrow:
        limit = "only a part of its pool" if inputs.pools else "only some items (--pool)"
        return f". By it, a round could show {limit}. So every weight is on the items themselves."
    if (replayed := inputs.replayed) is None:
        return ", and any item in the log could have been shown in any round."
    rest = _eligible_items(inputs)
    if replayed.distinct and replayed.n_slots > 1:
        rest += " that no other slot was bound to"
    if log.setup.logging is not None:
        return f". Where it is below 1, it is that of a uniform draw among {rest}."
    return f". Where it is below 1, any of {rest} could have been shown."


def leak_assumptions(leaks: Mapping[str, Leak]) -> Iterator[str]:
    names_of: dict[str, list[str]] = {}
    for name, leak in leaks.items():
        if not leak.is_found:
            names_of.setdefault(leak.why, []).append(name)
    for why, names in names_of.items():
        who = f"{', '.join(names)} {'was' if len(names) == 1 else 'were'} not"
        if len(names) == len(leaks):
            who = "No candidate was"
        test = "A test of the logged items found no sign of it, though a slight leak can pass."
        if why:
            test = f"This was not checked, because {why}."
        yield f"{who} trained or tuned on these rounds, or filtered by them. {test}"


def list_assumption(lists: Lists) -> str:
    if lists.slot_source == "assumed":
        return (
            "The position-based model: an item does as well in one slot as in another, but for how "
            "often each is looked at. The log can neither check this nor measure it."
        )
    if lists.slot_weights:
        weights = ", ".join(f"{weight:.2f}" for weight in lists.slot_weights.values())
        text = (
            "The position-based model: an item does as well in one slot as in another, but for how "
            f"often each is looked at: {weights}. The log does not contradict this, so every slot "
            "informs the others."
        )
        return text + _FROM_MOVES if lists.slot_source == "moves" else text
    text = f"Each slot was weighted alone, because {lists.reason}. "
    if not lists.stopping:
        return text + "An item does not change how the others in its list do."
    return text + (
        f"About {lists.stopping:.0%} of users leave a list after a click, and the values allow "
        "for that."
    )


def segment_notes(by: str, n_segments: int, pooled: Sequence[str], alpha: float) -> Iterator[str]:
    if n_segments > 1:
        yield (
            f"To allow for the {n_segments} segments of {by!r}, each one's intervals and verdicts "
            f"are at the {100 * (1 - alpha / n_segments):.4g}% level."
        )
    if pooled:
        yield (
            f"The segment {OTHERS} pools {len(pooled)} of the values of {by!r}: {some(pooled)}. "
            f"They have under {MIN_SEGMENT_ROUNDS} rounds or {MIN_SEGMENT_SHARE:.1%} of the log, "
            f"or are not among the {MAX_SEGMENTS} largest."
        )
