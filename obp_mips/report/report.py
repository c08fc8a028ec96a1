"""The result of `evaluate`."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from ..intervals.interval import Interval
from ..verdicts.results import Comparison, Finding, PolicyReport, Results, WithinLog
from . import text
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
        rows = [(table, *one) for table, outcomes in self.outcomes.items() for one in outcomes]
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
            rows[place.policy] = {
                "lift": policy.lift.value,
                "lower": place.lower,
                "relative_lift": policy.relative_lift.value if policy.relative_lift else math.nan,
                "relative_lower": math.nan
                if place.relative_lower is None
                else place.relative_lower,
                "could_be_best": place.could_be_best,
                "verdict": policy.verdict,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as in `to_json`. An unbounded end, or a withheld lift, is None."""
        policies = {
            name: {
                **_numbers(policy.estimates[policy.estimator]),
                "estimator": policy.estimator,
                "lift": _numbers(policy.lift),
                "verdict": policy.verdict,
                "reason": policy.reason,
                "rests_on": policy.rests_on,
                "has_direct_effect": policy.has_direct_effect,
                "survives_correction": policy.survives_correction,
                "features": list(policy.features),
                "weighted_features": list(policy.weighted_features),
                "selected_features": list(policy.selected_features),
                "estimates": {
                    key: _numbers(estimate) for key, estimate in policy.estimates.items()
                },
                "diagnostics": dict(policy.diagnostics),
                "item_sample_size": policy.item_sample_size,
                "warnings": list(policy.warnings),
                "warning_codes": list(policy.warning_codes),
                "relative_lift": _numbers(share) if (share := self.share(policy.lift)) else None,
                "per_list": _numbers(policy.per_list) if policy.per_list else None,
                "rounds_needed": policy.rounds_needed,
                "days_needed": policy.days_needed,
                "leak": policy.leak,
                "within_log": _within_log(policy.within_log),
                "log_only": _finding(policy.log_only) if policy.log_only else None,
                "sensitivity": [_finite(asdict(check)) for check in policy.sensitivity],
                "like_for_like": _finding(policy.like_for_like) if policy.like_for_like else None,
                "guardrails": dict(policy.guardrails),
                "break_even": policy.break_even,
                "hidden_cause": policy.hidden_cause,
                "plan": policy.plan
                and asdict(policy.plan) | {"ways": [*map(asdict, policy.plan.ways)]},
                "exploration": [{"epsilon": e, **_numbers(i)} for e, i in policy.exploration],
            }
            for name, policy in self.policies.items()
        }
        slots = {str(k): v for k, v in self.lists.slot_weights.items()} if self.lists else {}
        intervals = self.lists.slot_intervals if self.lists else None
        ends = {str(k): list(v) for k, v in (intervals or {}).items()}
        return {
            "policies": policies,
            "comparisons": [
                {
                    "first": c.first,
                    "second": c.second,
                    **_numbers(c.difference),
                    "verdict": c.verdict,
                    "survives_correction": c.survives_correction,
                }
                for c in self.comparisons
            ],
            "ranking": [_finite(row) for row in self.ranking.reset_index().to_dict("records")],
            "guardrails": dict(self.guardrails),
            "sequential": self.sequential,
            "record": dict(self.record),
            "logged": _numbers(self.logged),
            "n_rounds": self.n_rounds,
            "n_left_out": self.n_left_out,
            "n_trained_on": self.n_trained_on,
            "n_items": self.n_items,
            "alpha": self.alpha,
            "assumptions": list(self.assumptions),
            "notes": list(self.notes),
            "columns": {table: dict(uses) for table, uses in self.columns.items()},
            "ledger": [
                {"table": table, **one._asdict()}
                for table, outcomes in self.outcomes.items()
                for one in outcomes
            ],
            "remarks": list(self.remarks),
            "reward": self.reward,
            "lists": self.lists
            and asdict(self.lists) | {"slot_weights": slots, "slot_intervals": ends},
            "control": self.control,
            "backtest": {arm: _finite(asdict(backtest)) for arm, backtest in self.backtest.items()},
            "by": self.by,
            "segments": {name: part.to_dict() for name, part in self.segments.items()},
            "periods": {name: part.to_dict() for name, part in self.periods.items()},
            "rewards": {name: part.to_dict() for name, part in self.rewards.items()},
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_frame(self) -> pd.DataFrame:
        """One row per candidate, with each other estimator's value in a column of its own."""
        rows = {
            name: {
                "value": p.value,
                "lower": p.lower,
                "upper": p.upper,
                "lift": p.lift.value,
                "lift_lower": p.lift.lower,
                "lift_upper": p.lift.upper,
                "verdict": p.verdict,
                "estimator": p.estimator,
                "n_warnings": len(p.warnings),
                **{
                    key: estimate.value
                    for key, estimate in p.estimates.items()
                    if key != p.estimator
                },
                "rests_on": p.rests_on,
                "survives_correction": p.survives_correction,
                "rounds_needed": p.rounds_needed,
                "days_needed": p.days_needed,
            }
            for name, p in self.policies.items()
        }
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


def _numbers(interval: Interval) -> dict[str, float | None]:
    return {key: float(v) if math.isfinite(v) else None for key, v in vars(interval).items()}


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }


def _within_log(part: WithinLog | None) -> dict[str, Any] | None:
    if part is None:
        return None
    numbers = {key: getattr(part, key) for key in ("value", "lower", "upper", "share")}
    return _finite(numbers) | _finding(part)


def _finding(found: Finding | WithinLog) -> dict[str, Any]:
    return {
        "lift": _numbers(found.lift),
        "relative_lift": found.relative_lift and _numbers(found.relative_lift),
        "verdict": found.verdict,
    }
