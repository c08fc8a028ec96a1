"""Choosing an objective's penalty on validation rounds, and then fitting on them all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics.torch_state import single_threaded_torch
from .examples import Examples
from .tasks import LikelihoodTask, MipsTask, PotecTask, Served, Task
from .towers import Scales

FIRST_SCALES = Scales(features=0.8, ids=0.5)
STEP = 2.5  # The factor by which the scales move.
MAX_MOVES = 3
TASKS: dict[str, Callable[[Examples], Task]] = {
    "likelihood": LikelihoodTask,
    "mips": MipsTask,
    "potec": PotecTask,
}


@single_threaded_torch()
def maximized(examples: Examples, objective: str) -> Served:
    """Fit the towers to an objective, and return the users' tower and the items' vectors."""
    task = TASKS[objective](examples)
    towers = task.fit(_tuned(task), np.arange(len(examples.log)))
    return task.served(towers)


def _tuned(task: Task) -> Scales:
    """Return the scales, moved up or else down for as long as the validation rounds gain."""
    is_validation = task.examples.is_validation

    def score(scales: Scales) -> float:
        fitted = task.fit(scales, np.flatnonzero(~is_validation))
        return task.score(fitted, np.flatnonzero(is_validation))

    scales, best = FIRST_SCALES, score(FIRST_SCALES)
    for step in (STEP, 1 / STEP):
        for _ in range(MAX_MOVES):
            moved = scales.times(step, step)
            moved_score = score(moved)
            if not moved_score > best + 0.1:
                break
            scales, best = moved, moved_score
        if scales != FIRST_SCALES:
            break
    return scales
