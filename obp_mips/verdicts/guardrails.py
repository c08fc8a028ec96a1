"""Guardrails: whether each further reward's lift is above the worst that is allowed."""

from __future__ import annotations

from dataclasses import dataclass

from ..intervals.interval import Interval
from .results import PolicyReport, Sensitivity


@dataclass(frozen=True)
class Guardrail:
    """The `worst` lift allowed: a share of the logged value, or an amount for each round."""

    worst: float
    is_share: bool

    def __str__(self) -> str:
        return f"{100 * self.worst:+g}%" if self.is_share else f"{self.worst:+g}"

    def check_can_fail(self, reward: str, logged: float, least_reward: float) -> None:
        """Refuse a limit that even the loss of all rewards would keep, such as -5 for -5%."""
        allowed_loss = -self.worst * (logged if self.is_share else 1.0)
        if least_reward >= 0 and allowed_loss >= logged > 0:
            raise ValueError(
                f"`guardrails` must have a limit that can be broken, but that of {reward!r} is "
                f"{self}, and production earns only {logged:.3g} for each impression. For a share, "
                "write a percent sign, as in -5%"
            )

    def status(self, policy: PolicyReport, logged: float) -> str:
        """A test of non-inferiority by the lift's own interval, and by each check's range."""
        lift = policy.lift
        interval, unit = (policy.relative_lift, abs(logged)) if self.is_share else (lift, 1.0)
        if interval is None or policy.has_seen_log:
            return "cannot tell"
        ranges: list[Interval | Sensitivity] = [lift, *policy.sensitivity]
        lower = interval.lower + (min(one.lower for one in ranges) - lift.lower) / unit
        upper = interval.upper + (max(one.upper for one in ranges) - lift.upper) / unit
        if lower >= self.worst:
            return "holds"
        return "fails" if upper < self.worst else "cannot tell"
