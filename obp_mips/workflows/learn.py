"""`learn`: from a team's own tables to a better policy, and whether it is one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..checks import check_integer, check_number
from ..estimation.source import Share
from ..estimation.visits import Each
from ..learning.choose import check_objective, learn_policy
from ..learning.examples import Examples, ItemInputs, Stratified
from ..log import Survey
from ..policies.recommenders import Factors
from ..progress import phase, status_line
from ..tables.audience import Audience
from ..tables.passes import Passes, connected
from ..weights.catalog import CatalogWeights
from .job import Job
from .learned import Learned, Recommender


def learn(
    logs: Any,
    items: Any,
    logging: Any = None,
    *,
    users: Any = None,
    action: str | Mapping[str, str] = "item_id",
    reward: str | Sequence[str] = "click",
    propensity: str | None = None,
    position: str | None = None,
    context: Sequence[str] = (),
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    cluster: str | None = None,
    by: str | Sequence[str] | None = None,
    request: str | None = None,
    objective: str = "auto",
    holdout: float = 0.25,
    alpha: float = 0.05,
    encoding: str | None = None,
    decimal: str | None = None,
    scheduler: Any = None,
    random_state: int = 12345,
) -> Learned:
    """Learn a policy from a log, and estimate on held-out rounds whether it beats the logging one.

    The tables and their options are those of `evaluate`. The policy is learned for the first
    reward, and is personal as far as `users` or `context` describe the user.

    Parameters
    ----------
    objective
        As in `EmbeddingPolicyLearner`.
    holdout
        The share of the rounds, or of the clusters or lists, that nothing is fitted or chosen on.
    """
    check_objective(objective)
    check_number(alpha, "alpha", 0, 1)
    check_number(holdout, "holdout", 0, 1)
    check_integer(random_state, "random_state", 0)
    columns = (action, reward, propensity, position, cluster, request, by, context)
    job = Job.checked(
        (logs, items, logging, users), *columns, features, categorical, encoding, decimal
    )
    with status_line(), connected(scheduler) as client:
        opened = job.open("uniform")
        layout, audience = opened.layout, Audience(opened.table, opened.layout)
        phase("reading the log")
        training = Share(Passes(opened.table, layout, client), holdout, 1, random_state)
        found = training.scan(Each({"survey": Survey.of, "sample": Stratified.of}))
        log, counts = found["sample"].weighted()
        for name in (layout.context_names[j] for j in log.fitted_coding.of_the_item):
            raise ValueError(
                f"`context` must be known before an item is chosen, but {name!r} follows from the "
                "item shown. If it describes the item, put it in `items`"
            )
        stated = layout.logging.at(log, "logging") if layout.logging else None
        described = ItemInputs.of_catalog(opened.catalog), CatalogWeights(opened.catalog)
        examples = Examples(log, counts, stated, found["survey"], *described, random_state)
        recommender = Recommender(learn_policy(examples, objective), audience, audience.everyone())

        opened = job.open({"learned": Factors(*recommender.tables())}, like=opened)
        held_out = partial(Share, low=0, high=holdout, seed=random_state)
        report = opened.evaluate(client, alpha, random_state, estimators=None, source=held_out)
    note = (
        f"The policy was learned by the objective {recommender.policy.objective!r} from "
        f"{found['survey'].n_rounds:,} rounds. This report is on {report.n_rounds:,} others."
    )
    if not audience.keys:
        note += " With no `users` or `context`, it shows everyone the same items."
    notes = (note, *recommender.unseen(recommender.everyone), *report.notes)
    return Learned(replace(report, notes=notes), recommender, job.reader)
