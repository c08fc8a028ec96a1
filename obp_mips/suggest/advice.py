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
        advice, log = cls(), files.log
        if "reward" not in job and "events" not in job:
            advice._lacks(
                "Anything, until it has a reward.",
                "Each click, as a column of the log or in a table with the user, the item and "
                "the time.",
            )
        advice._on_chance(files, job, is_explained)
        if log.time:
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

    def _on_chance(self, files: Files, job: dict[str, Any], is_explained: bool) -> None:
        log, rule = files.log, job.get("logging")
        has_lists = ("request" in job and "position" in job) or log.holds_lists(
            log.column("action")
        )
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
            chance = log.numbers(job["propensity"])
            drawn = chance[(chance > 0) & (chance < 0.999)]
            explores, n_items = (
                len(drawn) > 0 or np.isnan(chance).all(),
                files.items.rows.n_rows if files.items else 0,
            )
            is_narrow = len(drawn) > 0 and np.mean(1 / drawn) < n_items / 2
        else:
            explores, is_narrow = "epsilon" in rule, False
            if not is_explained:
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
        else:
            among = "within each request's pool" if "pool" in job else "over the whole catalogue"
            self.can.append(f"Whether another ranker would do better {among}.")
            self.cannot += ["Whether other retrieval would do better."] * ("pool" in job)
        if "position" in job and not has_lists:
            self._lacks(
                "What one slot says of the others.", "An id that the slots of one list share."
            )
