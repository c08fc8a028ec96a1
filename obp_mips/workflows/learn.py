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
from .job import Job, Prepared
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
        rounds, inputs = prepared.rounds, prepared.inputs
        served_users = ServedUsers(inputs)
        if inputs.control or inputs.replayed or inputs.items.stock:
            rounds = audited(rounds)[0]
        cut = _latest_share(rounds, holdout) if inputs.span else None
        training: Source = Share(rounds, holdout, 1, seed)
        if cut is not None:
            training = rounds.without("are held out", partial(_is_not_before, cut))
        gathered = training.scan(Each({"summary": Summary.of, "sample": Stratified.of}))
        summary, sample = gathered["summary"], gathered["sample"]
        examples = _examples(prepared, sample, summary, served_users.knows_users)
        recommender = Recommender(
            learn_policy(examples, options.objective),
            served_users,
            served_users.everyone(),
            Training.of(sample.samples[0], inputs.items, cut),
            Reach.of(rounds),
        )

        prepared = job.prepare({"learned": Factors(*recommender.tables())}, client, prepared)
        # With times, the policy's own tables keep it from being judged before the cut.
        held_out = partial(Share, low=0, high=holdout, seed=seed)
        report = prepared.evaluate(held_out) if cut is None else prepared.evaluate()
    note = _note(recommender, summary.n_rounds, report.n_rounds, cut)
    report = replace(
        report,
        notes=(note, *recommender.unseen(recommender.everyone), *report.notes),
        n_left_out=report.n_left_out - (0 if cut is None else summary.n_rounds),
        n_trained_on=summary.n_rounds,
    )
    return Learned(report, recommender, job.reader)


def _examples(
    prepared: Prepared, sample: Stratified, summary: Summary, knows_users: bool
) -> Examples:
    """Return the training rounds, with what production did and what could be shown in each."""
    inputs = prepared.inputs
    log, counts = sample.weighted()
    if len(of_the_item := log.fitted_coding.of_the_item):
        name = inputs.context_names[of_the_item[0]]
        raise ValueError(
            f"`context` must be known before an item is chosen, but {name!r} follows from the "
            "item shown. If it describes the item, put it in `items`"
        )
    stated = inputs.stated.at(log, "logging") if inputs.stated else None
    log = log if knows_users else replace(log, user=None)
    eligible = uniform_over(inputs.filters).at(log, "offer") if inputs.filters.names else None
    model, seed = CatalogWeights(prepared.catalog), prepared.job.options.random_state
    return Examples(log, counts, stated, summary, model, seed, eligible)


def _note(recommender: Recommender, n_trained_on: int, n_judged: int, cut: int | None) -> str:
    """Say how the policy was learned, and how personal it is."""
    served_users, inputs = recommender.served_users, recommender.served_users.inputs
    note = (
        f"The policy was learned by the objective {recommender.policy.objective!r} from "
        f"{n_trained_on:,} rounds. This report is on {n_judged:,} others"
    )
    note += ", chosen at random." if cut is None else f": the latest, from {format_time(cut)}."
    if not served_users.keys:
        note += " With no `users` or `context`, it shows everyone the same items."
    if inputs.roles.user and not served_users.knows_users:
        note += f" To learn from each user's own clicks, pass {inputs.roles.user[0]!r} as `users`."
    elif personal := recommender.policy.personal:
        effects = {"those very items": personal.repeat, "items like them": personal.similarity}
        moved = " and ".join(items for items, effect in effects.items() if effect)
        note += f" By what each user liked, it moves {moved} up or down."
    if inputs.pools:
        note += " It ranks each request's pool, so serve its factors, and not its short lists."
    return note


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
