"""A case is one log, a target policy and the value to recover. A setting and a seed name it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Setting = Mapping[str, Any]

N_WORLDS = 5


@dataclass
class Case:
    feedback: dict[str, Any]
    action_dist: Any
    truth: float
    world: int
    seed: int
    shared: dict[str, Any] = field(default_factory=dict)  # Fits that several estimators use.


def key_of(setting: Setting) -> str:
    return json.dumps(dict(setting), sort_keys=True)
