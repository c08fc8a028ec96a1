"""`learn`: from a team's own tables to a better policy, and whether it is one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.passes import Each
from ..engine.source import Share, Source
from ..learning.choose import check_objective, learn_policy
from ..learning.examples import Examples, Stratified
from ..log import Log, Summary
from ..log.times import NO_TIME, format_time
from ..options import Options, takes_options
from ..policies.recommenders import Factors
from ..prepare.cluster import connected
from ..prepare.policies.serving import uniform_over
from ..prepare.policies.training import Training
from ..prepare.rounds import Rounds
from ..progress import status_line
from ..validation import check_number
from ..weights.catalog import CatalogWeights
from .audit import audited
from .job import Job
from .learned import Learned, Recommender
from .reach import Reach
from .served_users import ServedUsers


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
        rounds, inputs, served_users = (
            prepared.rounds,
            prepared.inputs,
            ServedUsers(prepared.inputs),
        )
        if inputs.control or inputs.replayed or inputs.items.stock:
            rounds = audited(rounds)[0]
        cut = _latest_share(rounds, holdout) if inputs.span else None
        training: Source = Share(rounds, holdout, 1, seed)
        if cut is not None:
            training = rounds.without("are held out", partial(_is_not_before, cut))
        seen = training.scan(Each({"summary": Summary.of, "sample": Stratified.of}))
        log, counts = seen["sample"].weighted()
        for name in (inputs.context_names[j] for j in log.fitted_coding.of_the_item):
            raise ValueError(
                f"`context` must be known before an item is chosen, but {name!r} follows from the "
                "item shown. If it describes the item, put it in `items`"
            )
        stated = inputs.stated.at(log, "logging") if inputs.stated else None
        log = log if served_users.knows_users else replace(log, user=None)
        eligible = uniform_over(inputs.filters).at(log, "offer") if inputs.filters.names else None
        model = CatalogWeights(prepared.catalog)
        examples = Examples(log, counts, stated, seen["summary"], model, seed, eligible)
        policy = learn_policy(examples, options.objective)
        recommender = Recommender(
            policy,
            served_users,
            served_users.everyone(),
            Training.of(seen["sample"].samples[0], inputs.items, cut),
            Reach.of(rounds),
        )

        prepared = job.prepare({"learned": Factors(*recommender.tables())}, client, prepared)
        # With times, the policy's own tables keep it from being judged before the cut.
        held_out = partial(Share, low=0, high=holdout, seed=seed)
        report = prepared.evaluate(held_out) if cut is None else prepared.evaluate()
    note = (
        f"The policy was learned by the objective {recommender.policy.objective!r} from "
        f"{seen['summary'].n_rounds:,} rounds. This report is on {report.n_rounds:,} others"
    )
    note += ", chosen at random." if cut is None else f": the latest, from {format_time(cut)}."
    if not served_users.keys:
        note += " With no `users` or `context`, it shows everyone the same items."
    if inputs.roles.user and not served_users.knows_users:
        note += f" To learn from each user's own clicks, pass {inputs.roles.user[0]!r} as `users`."
    elif personal := policy.personal:
        kinds = ["those very items"] * bool(personal.repeat) + ["items like them"] * bool(
            personal.similarity
        )
        note += f" By what each user liked, it moves {' and '.join(kinds)} up or down."
    if inputs.pools:
        note += " It ranks each request's pool, so serve its factors, and not its short lists."
    notes = (note, *recommender.unseen(recommender.everyone), *report.notes)
    n_trained_on = seen["summary"].n_rounds
    n_left_out = report.n_left_out - (0 if cut is None else n_trained_on)
    report = replace(report, notes=notes, n_left_out=n_left_out, n_trained_on=n_trained_on)
    return Learned(report, recommender, job.reader)


def _is_not_before(cut: int, log: Log) -> np.ndarray:
    return (np.asarray(log.time) >= cut) | (np.asarray(log.time) == NO_TIME)


def _latest_share(rounds: Rounds, share: float) -> int | None:
    """The time from which about this share of the rounds is. None if their times cannot tell."""
    time = np.asarray(rounds.scan(Summary.of).sample.time)
    times, counts = np.unique(time[time != NO_TIME], return_counts=True)
    later = counts[::-1].cumsum()[::-1] / counts.sum()
    best = int(np.argmin(np.abs(later - share)))
    is_near = abs(later[best] - share) <= min(share, 1 - share) / 2
    return int(times[best]) if is_near else None
