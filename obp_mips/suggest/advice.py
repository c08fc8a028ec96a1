"""What a log can answer, what it cannot, and what to log next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .files import Files


@dataclass
class Advice:
    can: list[str] = field(default_factory=list)
    cannot: list[str] = field(default_factory=list)
    next: list[str] = field(default_factory=list)

    def _lacks(self, question: str, remedy: str) -> None:
        self.cannot.append(question)
        self.next.append(remedy)

    @classmethod
    def of(cls, files: Files, job: dict[str, Any], is_explained: bool) -> Advice:
        """Advise on a job. It `is_explained` unless it must still say how production served."""
        advice = cls()
        if "reward" not in job and "events" not in job:
            advice._lacks(
                "Anything, until it has a reward.",
                "Each click, as a column of the log or in a table with the user, the item and "
                "the time.",
            )
        advice._on_exploration(files, job, is_explained=is_explained)
        if files.log.time:
            advice.can.append(
                "How a lift moves over time; and the value of a candidate trained on its first "
                "days, given `trained_until`."
            )
        else:
            advice._lacks(
                "How good a candidate is that was trained on a part of this log.",
                "The time of each impression.",
            )
        if "cluster" not in job:
            advice._lacks(
                "How far one user's visits are alike, so its intervals may be too narrow.",
                "The user's id.",
            )
        return advice

    def _on_exploration(self, files: Files, job: dict[str, Any], is_explained: bool) -> None:
        """Add what follows from the logging policy or the propensities, or from having neither."""
        log = files.log
        rule = job.get("logging")
        has_slots = "request" in job and "position" in job
        has_lists = has_slots or log.holds_lists(log.column("action"))
        if has_lists:
            self.can.append("Whether another order of the same items would do better.")
        if rule is None and "propensity" not in job:
            self._lacks(
                "Whether something unlogged decided what was shown. Any verdict on other items "
                "will assume not.",
                "The chance with which each item was shown, or production's own scores.",
            )
            return
        if rule is None:
            explores, is_narrow = _exploration(files, log.numbers(job["propensity"]))
        elif is_explained:
            explores, is_narrow = "epsilon" in rule, False
        else:
            self.cannot.append("Anything more, until the job file says how production served.")
            return
        if not explores:
            self._lacks(
                "What items that production does not show would earn: it never explores.",
                "A random item of the pool in one slot, with its chance.",
            )
        elif is_narrow and "pool" not in job:
            self._lacks(
                "Most candidates: production chose among a few items, and the log does not say "
                "which.",
                "The items that retrieval handed to the ranker, for each request.",
            )
        elif "pool" in job:
            self.can.append("Whether another ranker would do better within each request's pool.")
            self.cannot.append("Whether other retrieval would do better.")
        else:
            self.can.append("Whether another ranker would do better over the whole catalogue.")
        if "position" in job and not has_lists:
            self._lacks(
                "What one slot says of the others.", "An id that the slots of one list share."
            )


def _exploration(files: Files, propensity: np.ndarray) -> tuple[bool, bool]:
    """Return whether production explores, and whether it does so among under half of the items."""
    n_items = files.items.rows.n_rows if files.items else 0
    drawn = propensity[(propensity > 0) & (propensity < 0.999)]
    if not len(drawn):
        return bool(np.isnan(propensity).all()), False
    return True, bool(np.mean(1 / drawn) < n_items / 2)
