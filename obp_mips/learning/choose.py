"""Choosing the penalty and the objective on validation rounds, and then fitting on them all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..log import Log
from ..log.covariates import Coding
from ..numerics.moments import Moments
from ..numerics.whitening import Whitener
from ..policies.lists import Lists
from ..policies.towers import Towers
from ..progress import phase
from .examples import Examples
from .tasks import Fitted, LikelihoodTask, MipsTask, PotecTask, RewardTask, Task
from .towers import Scales, one_thread

OBJECTIVES = ("auto", "greedy", "likelihood", "mips", "potec")
FIRST_SCALES, STEP, MAX_MOVES = Scales(0.8, 0.5), 2.5, 3
MIN_Z = 2.0  # By which another objective must beat the reward model's greedy policy.
MAX_COMPARED_ROUNDS = 20_000
MAX_DEVIATION = 4.0  # Of a context component.


@dataclass(frozen=True)
class LearnedPolicy:
    """`validation` has each tried objective's estimated value on the validation rounds."""

    objective: str
    validation: dict[str, float]
    coding: Coding
    whitener: Whitener
    fitted: Fitted

    def towers(self, context: np.ndarray, words: dict[int, np.ndarray]) -> Towers:
        x = self.whitener(self.coding(context, words, None)).clip(-MAX_DEVIATION, MAX_DEVIATION)
        return _towers(self.fitted, x)


def check_objective(objective: object) -> None:
    if objective not in OBJECTIVES:
        raise ValueError(f"`objective` must be one of {OBJECTIVES}, but it is {objective!r}")


def best_items(towers: Towers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each user's best items and their scores, from the first."""
    lists: Lists = towers.lists(count, np.ones(len(towers.users), bool))
    assert lists.scores is not None
    order = np.argsort(lists.ranks.reshape(len(towers.users), -1), axis=1)
    items, scores = (
        np.take_along_axis(v.reshape(order.shape), order, 1) for v in (lists.items, lists.scores)
    )
    return items, scores


@one_thread()
def learn_policy(examples: Examples, objective: str) -> LearnedPolicy:
    log: Log = replace(examples.log, position=None, coding=None)  # A list serves every slot.
    whitener = Whitener.fit(covariates := log.covariates())
    x = whitener(covariates).clip(-MAX_DEVIATION, MAX_DEVIATION)
    training, validation = (
        np.flatnonzero(examples.is_validation == side) for side in (False, True)
    )
    everything = np.arange(len(log))

    phase("fitting a reward model")
    rewards = RewardTask(examples, x)
    scales, model = _tuned(rewards, FIRST_SCALES, [(1, STEP), (STEP, 1)], training, validation)
    tried: dict[str, tuple[Task, Scales, Fitted]] = {"greedy": (rewards, scales, model)}
    for name in OBJECTIVES[2:] if objective == "auto" else {objective} - {"greedy"}:
        phase(f"learning by {name}")
        task: Task = PotecTask(rewards, model) if name == "potec" else _TASKS[name](examples, x)
        tuned, fitted = _tuned(task, scales, [(STEP, STEP)], training, validation)
        tried[name] = task, tuned, task.served(fitted)
    values, chosen = _compared({k: v[2] for k, v in tried.items()}, rewards, x, validation)
    chosen = chosen if objective == "auto" else objective

    phase("fitting the chosen policy")
    task, tuned, _ = tried[chosen]
    if chosen == "potec":
        task = PotecTask(rewards, rewards.fit(scales, everything))
    fitted = task.served(task.fit(tuned, everything))
    return LearnedPolicy(chosen, values, log.fitted_coding, whitener, fitted)


_TASKS = {"likelihood": LikelihoodTask, "mips": MipsTask}


def _towers(fitted: Fitted, x: np.ndarray) -> Towers:
    return Towers(fitted.users(x), fitted.items, np.ones(len(fitted.items), bool))


def _tuned(
    task: Task,
    scales: Scales,
    directions: list[tuple[float, float]],
    training: np.ndarray,
    validation: np.ndarray,
) -> tuple[Scales, Fitted]:
    """Along each direction in turn, move the scales for as long as the validation rounds gain."""
    fitted = task.fit(scales, training)
    score = task.score(fitted, validation)
    for direction in directions:
        for power in (1, -1):
            start = scales
            for _ in range(MAX_MOVES):
                moved = scales.times(*(step**power for step in direction))
                other = task.fit(moved, training)
                if not (gained := task.score(other, validation)) > score + 0.1:
                    break
                scales, fitted, score = moved, other, gained
            if scales != start:
                break
    return scales, fitted


def _compared(
    policies: dict[str, Fitted], rewards: RewardTask, x: np.ndarray, rows: np.ndarray
) -> tuple[dict[str, float], str]:
    """Doubly robust values, and the best. They are noisy, so the greedy policy wins a doubt."""
    examples, model = rewards.examples, policies["greedy"]
    rows = rows[examples.log.take(rows).sample(MAX_COMPARED_ROUNDS)]
    log, users = examples.log.take(rows), model.users(x[rows])

    def modelled(items: np.ndarray) -> np.ndarray:
        scores = np.einsum("ik,ik->i", users, model.items[items])
        return rewards.predict(model, rows, scores[:, None])[:, 0]

    weighted = (log.reward - modelled(log.action)) / examples.propensity[rows]
    counts, terms = examples.counts[rows] / examples.counts[rows].mean(), {}
    for name, fitted in policies.items():
        shown = best_items(_towers(fitted, x[rows]), 1)[0][:, 0]
        terms[name] = counts * (modelled(shown) + (shown == log.action) * weighted)

    def sure_gain(name: str) -> float:
        moments = Moments.of((terms[name] - terms["greedy"])[None], log.group)
        return float(moments.mean[0]) - MIN_Z * moments.std_error(np.ones(1))

    return {name: float(column.mean()) for name, column in terms.items()}, max(terms, key=sure_gain)
