"""The result of `evaluate`."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import pandas as pd

from ..verdicts.results import Comparison, PolicyReport, Results
from . import serialize, text
from .files import write_whole

__all__ = ["Comparison", "PolicyReport", "Report"]  # Pickled reports look for all three here.


class Report(Results):
    """Each candidate's estimate and verdict, by name in `policies`. Print it for a summary.

    `rewards` has a report for each reward, `segments` one for each value of `by`, and `periods`
    one for each day or week, under the date on which it starts.
    """

    @property
    def ledger(self) -> pd.DataFrame:
        """What became of the rows of each table: `table`, `outcome`, `rows` and an `example`.

        A table's counts sum to the rows that were read. Those that count are "used" or, of events,
        "matched". One whose rows hold lists comes again, as "name, by item".
        """
        rows = [(table, *row) for table, outcomes in self.outcomes.items() for row in outcomes]
        return pd.DataFrame(rows, columns=["table", "outcome", "rows", "example"])

    @property
    def ranking(self) -> pd.DataFrame:
        """The candidates, best first, with their `lift`, `relative_lift` and `verdict`.

        Those that `could_be_best` are the shortlist. `lower` and `relative_lower` are lower ends of
        the lift that hold for all candidates at once, and so for whichever is picked.
        """
        rows = {}
        for place in self.places:
            policy = self.policies[place.policy]
            relative_lower = math.nan if place.relative_lower is None else place.relative_lower
            rows[place.policy] = {
                "lift": policy.lift.value,
                "lower": place.lower,
                "relative_lift": policy.relative_lift.value if policy.relative_lift else math.nan,
                "relative_lower": relative_lower,
                "could_be_best": place.could_be_best,
                "verdict": policy.verdict,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as in `to_json`. An unbounded end, or a withheld lift, is None."""
        return {
            **serialize.results(self, self.ranking),
            "segments": {name: report.to_dict() for name, report in self.segments.items()},
            "periods": {name: report.to_dict() for name, report in self.periods.items()},
            "rewards": {name: report.to_dict() for name, report in self.rewards.items()},
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_frame(self) -> pd.DataFrame:
        """One row per candidate, with each other estimator's value in a column of its own."""
        rows = {name: _frame_row(policy) for name, policy in self.policies.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def to_html(self, path: str | os.PathLike | None = None) -> str:
        """One self-contained page. With `path`, also write it there, whole or not at all."""
        from .page import render  # Matplotlib is slow to import.

        page = render(self)
        if path is not None:
            write_whole({Path(path): page})
        return page

    def details(self) -> str:
        """The whole report as text. Printing the report itself gives only the decision."""
        return text.details(self)

    def _repr_html_(self) -> str:
        from .page import fragment

        return fragment(self)

    def __repr__(self) -> str:
        return text.render(self)


def _frame_row(policy: PolicyReport) -> dict[str, Any]:
    others = {key: e.value for key, e in policy.estimates.items() if key != policy.estimator}
    return {
        "value": policy.value,
        "lower": policy.lower,
        "upper": policy.upper,
        "lift": policy.lift.value,
        "lift_lower": policy.lift.lower,
        "lift_upper": policy.lift.upper,
        "verdict": policy.verdict,
        "estimator": policy.estimator,
        "n_warnings": len(policy.warnings),
        **others,
        "rests_on": policy.rests_on,
        "survives_correction": policy.survives_correction,
        "rounds_needed": policy.rounds_needed,
        "days_needed": policy.days_needed,
    }
