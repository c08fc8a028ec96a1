"""The first pass over the log: it keeps a sample, and sums what the checks of the log need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..diagnostics import arms
from ..diagnostics.leaks import Leak, LeakTest, Tally
from ..lists.sample import ListSample
from ..log import Log, Summary
from ..log.summary import Favoured
from ..policies.picks import interest
from .lost_rewards import Found
from .model_leaks import with_checked_model
from .passes import Aggregate, Each, FirstPass, Named
from .post_treatment import post_treatment_columns
from .reference import n_reweighted
from .setup import Setup
from .source import Source


@dataclass(frozen=True)
class Checked:
    """What the first pass found.

    Attributes
    ----------
    sums
        Its results, for the whole log and for each value of `by`: see `FirstPass`.
    setup
        The setup with its logging policy settled, and without a reward model that is unfit.
    leaks
        For each candidate, whether it has seen the log.
    post_treatment
        The numbers of the context's columns that follow from the item shown.
    """

    sums: Named
    setup: Setup
    leaks: dict[str, Leak]
    post_treatment: Sequence[int]

    @property
    def summary(self) -> Summary:
        return self.sums["whole"]["summary"]


def first_pass(source: Source, setup: Setup, scorers: dict[Any, Aggregate]) -> Checked:
    """Summarize and check the log. Any `scorers` share the pass, and their sums keep their keys."""
    leak_test = LeakTest(setup.candidates, setup.logging)
    by_segment = Each({"summary": Summary.of, **scorers})
    of_the_whole: dict[Any, Aggregate] = {
        "picked": partial(_picked, leak_test),
        "unthinned": _unthinned_summary,
        "reweighted": partial(n_reweighted, setup.reference),
        **{lost: partial(Found.of, lost) for _, lost in setup.lost},
    }
    sums = source.scan(FirstPass(by_segment, Each(of_the_whole)))
    summary, picked = sums["whole"]["summary"], sums["picked"]
    sample = summary.sample

    setup = setup.settled(sample, sums["reweighted"])
    setup = replace(setup, alerts=(*setup.alerts, *arms.alerts_for(sample)))
    if "lists" in sums:
        _check_lists(sums["lists"], setup, source)
    if sample.pscore is not None:
        leak_test = replace(leak_test, logging=setup.logging)
    leaks = {}
    if picked:
        leaks = leak_test.leaks(picked["tally"], sums.get("unthinned", summary), setup.alerts)
    left_out = post_treatment_columns(sample, setup.candidates, setup.logging, setup.most_rounds)
    setup = with_checked_model(setup, summary)
    if "favoured" in picked and not any(leak.is_found for leak in leaks.values()):
        sums["whole"]["summary"] = replace(summary, favoured=picked["favoured"].kept)
    return Checked(sums, setup, leaks, left_out)


def _picked(test: LeakTest, log: Log) -> Named:
    """Sum what the leak test needs, and keep the rounds that show the targets' best items."""
    sums = Named()
    for part, picks in test.picks(log.unthinned()):
        sums += Named(tally=Tally.of(part, picks))
        if log.count is None:
            interests = (
                interest(target, test.logging, part, picks.get(name))
                for name, target in test.targets.items()
            )
            sums += Named(favoured=Favoured.of(part, interests))
    return sums


def _unthinned_summary(log: Log) -> Summary | None:
    if not log.is_thinned:
        return None
    unthinned = log.unthinned()
    return Summary.of(unthinned) if len(unthinned) else None


def _check_lists(lists: ListSample, setup: Setup, source: Source) -> None:
    if not lists.n_lists:
        raise ValueError(
            "`request` must tell the lists apart, but one value has a great many rounds"
        )
    if (number := lists.repeated_slot()) is not None:
        raise ValueError(
            f"`request` must have each `position` once in a list, but {source.place(number)} "
            "repeats one. If the column names a session or a user, pass it as `cluster`"
        )
    if setup.slot_weights is not None and len(setup.slot_weights) < len(lists.slots):
        raise ValueError(
            f"`slot_weights` must have a number for each of the log's {len(lists.slots)} slots, "
            f"but it has {len(setup.slot_weights)}"
        )
