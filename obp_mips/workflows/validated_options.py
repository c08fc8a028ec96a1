"""The options of `evaluate` that need more than a line to check."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from ..options import Options, listed
from ..prepare.events.options import events_of
from ..prepare.inputs import Inputs
from ..prepare.log.roles import Roles
from ..read.header import normal
from ..validation import as_finite, check_number, require
from ..verdicts.guardrails import Guardrail

MAX_REWARDS = 10

MinLift = float | str


def checked_roles(options: Options, action: str) -> Roles:
    """Return the log's column for each role, from the option with that role's name."""
    rewards = tuple(listed(options.reward))
    if options.events is None or options.reward != Options.reward:  # Otherwise see `Opened`.
        rewards += tuple(name for name in guardrails_of(options) if name not in rewards)
    if not 1 <= len(set(map(normal, rewards))) == len(rewards) <= MAX_REWARDS:
        raise ValueError(
            f"`reward` must name 1 to {MAX_REWARDS} different columns, but it is {list(rewards)}"
        )
    columns = {role.name: getattr(options, role.name, None) for role in fields(Roles)}
    columns |= {"action": action, "rewards": rewards, "by": tuple(listed(options.by or ()))}
    if options.count and (options.sample_weight or events_of(options)):
        raise ValueError(
            "`count` must not be given with `sample_weight` or `events`: its rows are totals"
        )
    return Roles(**columns)  # type: ignore[arg-type]


@dataclass(frozen=True)
class WantedLift:
    amount: float
    is_share: bool

    def given(self, logged: float) -> float:
        return self.amount * (abs(logged) if self.is_share else 1)


def min_lifts(
    min_lift: MinLift | Mapping[str, MinLift] | None, rewards: Sequence[str]
) -> dict[str, WantedLift]:
    if min_lift is None:
        return {}
    if not isinstance(min_lift, Mapping):
        wanted = _wanted(min_lift)
        return dict.fromkeys(rewards if wanted.is_share else rewards[:1], wanted)
    if unknown := [name for name in min_lift if name not in rewards]:
        raise ValueError(
            f"A key of `min_lift` must be one of {list(rewards)}, but it has {unknown[0]!r}"
        )
    return {name: _wanted(lift) for name, lift in min_lift.items()}


def _wanted(lift: MinLift) -> WantedLift:
    return WantedLift(*_lift(lift, "min_lift", 0))


def _lift(lift: MinLift, name: str, least: float = -math.inf) -> tuple[float, bool]:
    """Read a lift such as 0.002 or "5%". Return the number, and whether it is a share."""
    is_share = isinstance(lift, str) and lift.strip().endswith("%")
    try:
        amount = float(lift.strip().removesuffix("%")) if isinstance(lift, str) else lift
    except ValueError:
        raise ValueError(f"`{name}` must be like 0.002 or '5%', but it is {lift!r}") from None
    check_number(amount, name, least, math.inf)
    return amount / 100 if is_share else float(amount), is_share


def guardrails_of(options: Options) -> dict[str, Guardrail]:
    if not isinstance(given := options.guardrails or {}, Mapping):
        raise ValueError(
            f"`guardrails` must name each reward, as in {{'revenue': '-1%'}}, but it is {given!r}"
        )
    return {name: Guardrail(*_lift(worst, "guardrails")) for name, worst in given.items()}


def checked_slot_weights(given: Sequence[float] | None, inputs: Inputs) -> list[float] | None:
    if given is None:
        return None
    roles = inputs.roles
    if roles.sample_weight:
        raise ValueError(
            "`slot_weights` must not be given for a thinned log, whose slots are not pooled"
        )
    needed = {
        "request": roles.has_lists,
        "position": roles.position,
        "logging": inputs.control or inputs.replayed,
    }
    for name, value in needed.items():
        if not value:
            raise ValueError(f"`slot_weights` needs `{name}`, but it is None")
    weights = as_finite(given, "slot_weights", (1,))
    require(weights > 0, "slot_weights", "be above 0", weights)
    return weights.tolist()
