"""`arm`: the column that says which of several logging policies served each round."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..checks import some
from .faults import Faults
from .log_view import LogView
from .policy import TablePolicy
from .read.part import Chunk
from .vocabulary import Vocabulary

MAX_ARMS = 20


@dataclass(frozen=True)
class ArmTable:
    """The first is the control."""

    column: str
    policies: Mapping[str, TablePolicy]

    def find(self, chunk: Chunk, faults: Faults) -> np.ndarray:
        arm = Vocabulary(pa.array(list(self.policies))).find(chunk.columns[self.column])
        what = f"an arm with no stated policy (`logging` has {some(list(self.policies))})"
        faults.note(chunk, arm < 0, [self.column], what)
        return arm.astype(np.int8)


def by_arm(logging: Any, log: LogView) -> dict[str, Any]:
    """Each logging policy as it was given. One for all arms is that of an A/A test."""
    column = log.roles.arm
    if isinstance(logging, Mapping) and column is None:
        raise ValueError(
            "A `logging` policy for each arm needs the log's column of arms, but `arm` is None"
        )
    if column is None:
        return {} if logging is None else {"": logging}
    if logging is not None and not isinstance(logging, Mapping):
        logging = dict.fromkeys(sorted(log.keys([column]).steps[0][0].values.to_pylist()), logging)
    stated = {str(arm): own for arm, own in (logging or {}).items() if own is not None}
    if not 1 <= len(stated) == len(logging) <= MAX_ARMS:
        raise ValueError(
            f"With `arm`, `logging` must have a stated policy for each of at most {MAX_ARMS} "
            f"arms, but it has {some(list(stated)) or 'none'}. Pooling needs what every arm would "
            "have shown in each round, which propensities do not say"
        )
    return stated
