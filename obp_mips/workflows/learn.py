"""`learn`: from a team's own tables to a better policy, and whether it is one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..checks import check_number
from ..estimation.source import Share, Source
from ..estimation.visits import Each
from ..learning.choose import check_objective, learn_policy
from ..learning.examples import Examples, Stratified
from ..log import Log, Survey
from ..log.times import NO_TIME, spelled
from ..options import Options, takes_options
from ..policies.recommenders import Factors
from ..prepare.audience import Audience
from ..prepare.cluster import connected
from ..prepare.rounds import Rounds
from ..prepare.serving import uniform_over
from ..prepare.training import Training
from ..progress import status_line
from ..weights.catalog import CatalogWeights
from .audit import audited
from .job import Job
from .learned import Learned, Recommender
from .reach import Reach


@takes_options
def learn(options: Options) -> Learned:
    """Learn a policy from a log, and estimate on held-out rounds whether it beats the logging one.

    The tables and their options are those of `evaluate`. The policy is learned for the first
    reward, and is personal as far as `users` or `context` describe or name the user.
    """
    check_objective(options.objective)
    check_number(options.holdout, "holdout", 0, 1)
    job, holdout, seed = Job.checked(options), options.holdout, options.random_state
    with status_line(), connected(options.scheduler, options.logs) as client:
        prepared = job.prepare("uniform", client)
        rounds, inputs, audience = prepared.rounds, prepared.inputs, Audience(prepared.inputs)
        if inputs.control or inputs.replayed or inputs.items.stock:
            rounds = audited(rounds)[0]
        cut = _latest_share(rounds, holdout) if inputs.span else None
        training: Source = Share(rounds, holdout, 1, seed)
        if cut is not None:
            training = rounds.without("are held out", partial(_is_not_before, cut))
        seen = training.scan(Each({"survey": Survey.of, "sample": Stratified.of}))
        log, counts = seen["sample"].weighted()
        for name in (inputs.context_names[j] for j in log.fitted_coding.of_the_item):
            raise ValueError(
                f"`context` must be known before an item is chosen, but {name!r} follows from the "
                "item shown. If it describes the item, put it in `items`"
            )
        stated = inputs.stated.at(log, "logging") if inputs.stated else None
        log = log if audience.knows_users else replace(log, user=None)
        offer = uniform_over(inputs.filters).at(log, "offer") if inputs.filters.names else None
        model = CatalogWeights(prepared.catalog)
        examples = Examples(log, counts, stated, seen["survey"], model, seed, offer)
        policy = learn_policy(examples, options.objective)
        recommender = Recommender(
            policy,
            audience,
            audience.everyone(),
            Training.of(seen["sample"].samples[0], inputs.items, cut),
            Reach.of(rounds),
        )

        prepared = job.prepare({"learned": Factors(*recommender.tables())}, client, prepared)
        # With times, the policy's own tables keep it from being judged before the cut.
        held_out = partial(Share, low=0, high=holdout, seed=seed)
        report = prepared.evaluate(held_out) if cut is None else prepared.evaluate()
    note = (
        f"The policy was learned by the objective {recommender.policy.objective!r} from "
        f"{seen['survey'].n_rounds:,} rounds. This report is on {report.n_rounds:,} others"
    )
    note += ", chosen at random." if cut is None else f": the latest, from {spelled(cut)}."
    if not audience.keys:
        note += " With no `users` or `context`, it shows everyone the same items."
    if inputs.roles.user and not audience.knows_users:
        note += f" To learn from each user's own clicks, pass {inputs.roles.user[0]!r} as `users`."
    elif own := policy.personal:
        kinds = ["those very items"] * bool(own.repeat) + ["items like them"] * bool(own.similarity)
        note += f" By what each user liked, it moves {' and '.join(kinds)} up or down."
    if inputs.pools:
        note += " It ranks each request's pool, so serve its factors, and not its short lists."
    notes = (note, *recommender.unseen(recommender.everyone), *report.notes)
    return Learned(replace(report, notes=notes), recommender, job.reader)


def _is_not_before(cut: int, log: Log) -> np.ndarray:
    return (np.asarray(log.time) >= cut) | (np.asarray(log.time) == NO_TIME)


def _latest_share(rounds: Rounds, share: float) -> int | None:
    """The time from which about this share of the rounds is. None if their times cannot tell."""
    time = np.asarray(rounds.scan(Survey.of).sample.time)
    times, counts = np.unique(time[time != NO_TIME], return_counts=True)
    later = counts[::-1].cumsum()[::-1] / counts.sum()
    best = int(np.argmin(np.abs(later - share)))
    is_near = abs(later[best] - share) <= min(share, 1 - share) / 2
    return int(times[best]) if is_near else None
