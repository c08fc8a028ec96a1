"""Choosing an objective's penalty on validation rounds, and then fitting on them all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics.torch_state import own_torch
from .examples import Examples
from .tasks import LikelihoodTask, MipsTask, PotecTask, Task
from .towers import Scales

FIRST_SCALES, STEP, MAX_MOVES = Scales(0.8, 0.5), 2.5, 3
TASKS: dict[str, Callable[[Examples], Task]] = {
    "likelihood": LikelihoodTask,
    "mips": MipsTask,
    "potec": PotecTask,
}


@own_torch()
def maximized(
    examples: Examples, objective: str
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """The users' tower, and the items' vectors."""
    task = TASKS[objective](examples)
    return task.served(task.fit(_tuned(task), np.arange(len(examples.log))))


def _tuned(task: Task) -> Scales:
    """Move the scales for as long as the validation rounds gain."""
    is_validation = task.examples.is_validation

    def score(scales: Scales) -> float:
        fitted = task.fit(scales, np.flatnonzero(~is_validation))
        return task.score(fitted, np.flatnonzero(is_validation))

    scales, best = FIRST_SCALES, score(FIRST_SCALES)
    for step in (STEP, 1 / STEP):
        for _ in range(MAX_MOVES):
            if not (gained := score(moved := scales.times(step, step))) > best + 0.1:
                break
            scales, best = moved, gained
        if scales != FIRST_SCALES:
            break
    return scales
