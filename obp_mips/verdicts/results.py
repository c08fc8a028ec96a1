"""What is decided about the candidates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.weights import Diagnostics
from ..intervals.interval import Interval
from ..outcomes import Outcome


@dataclass(frozen=True)
class Way:
    """One way to settle a lift: "wait", "explore", "swap" or "ab_test".

    It takes `rounds` more, and gives up at most `reward_lost` in all. Those are None if it is out
    of reach.
    """

    kind: str
    how: str
    rounds: int | None
    days: float | None
    reward_lost: float | None


@dataclass(frozen=True)
class Plan:
    """How many rounds in all would settle `lift` with 80% power. None means that none would.

    Attributes
    ----------
    rounds_needed
        Logged as today. If None, `obstacle` says why.
    rounds_if_served
        If 5% of the traffic were served by the candidate.
    rounds_ab_test
        In an A/B test with two equal arms.
    is_rough
        Whether a lift a quarter larger would need under a third of `rounds_needed`.
    rounds_per_day
        The log's own pace, if it has times.
    """

    lift: float
    rounds_needed: int | None
    rounds_if_served: int | None
    rounds_ab_test: int | None
    obstacle: str = ""
    is_rough: bool = False
    rounds_per_day: float | None = None
    ways: tuple[Way, ...] = ()

    def days(self, rounds: int | None) -> float | None:
        return rounds / self.rounds_per_day if rounds and self.rounds_per_day else None


@dataclass(frozen=True, eq=False)
class WithinLog:
    """The policy that keeps the `share` of a candidate's choices that the log can judge.

    It makes the logging policy's choice elsewhere. The other fields are as in `PolicyReport`.
    """

    value: float
    lower: float
    upper: float
    verdict: str
    share: float
    lift: Interval
    relative_lift: Interval | None
    _table: Callable[[], pd.DataFrame] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def table(self) -> pd.DataFrame:
        """What it shows, for each key in the log: a table for `Ranked`."""
        if self._table is None:
            raise ValueError(
                "A report that was pickled no longer has its log. Run `evaluate` again"
            )
        return self._table()


@dataclass(frozen=True)
class Finding:
    """A lift and its verdict, found in another way than the headline's: see `PolicyReport`."""

    lift: Interval
    relative_lift: Interval | None
    verdict: str


@dataclass(frozen=True)
class Sensitivity:
    """The range that the lift could have, if what one check found is as bad as the data allows.

    It `overturns` the verdict if it holds 0. An end that nothing bounds is infinite. `cause` says
    what was found, and `remedy` what would settle it.
    """

    code: str
    lower: float
    upper: float
    overturns: bool
    cause: str
    remedy: str


@dataclass(frozen=True)
class Backtest:
    """An arm's value as `predicted` from the other arms' rounds, and as `observed` in its own.

    `on_shared` is what the arm earned a round more than the others, on the items that both show.
    They `agree` if neither gap is beyond chance. With a `doubt`, the prediction is not to be
    believed.
    """

    predicted: float
    lower: float
    upper: float
    observed: float
    observed_lower: float
    observed_upper: float
    agree: bool
    doubt: str = ""
    on_shared: Interval | None = None


@dataclass(frozen=True, eq=False)
class PolicyReport:
    """One candidate. `value`, `lift` and `verdict` are those of `estimator`.

    Attributes
    ----------
    lift
        The candidate's value less the logging policy's, with a paired interval.
    relative_lift
        The lift as a share of the logged value, with the noise of both. None if that may be 0.
    verdict, reason
        "better", "worse" or "cannot tell", and why.
    doubt
        What a check found, if that and not the noise keeps the verdict back; or "".
    sensitivity
        A range for each check that found something, from the nearest to overturning the verdict.
    warnings, warning_codes
        Each warning's text, and its stable code.
    sample_weights
        The weights of the rounds in the log's sample.
    rests_on
        "log" if the logged items themselves support the interval, or "model" if it needs the
        features, ranks or scores to explain the reward.
    weighted_features
        Those of `features` that the weights and their diagnostics are on.
    survives_correction
        Whether "better" or "worse" still holds at `alpha` over the number of candidates.
    has_direct_effect
        Whether the log shows that items with the same features differ in reward.
    item_sample_size
        The effective sample size of weights on the items themselves, if the log gives them.
    exploration
        For a ranked candidate: pairs of an `epsilon` and the value when served with it.
    leak
        Whether it has seen the log: "trained", "filtered", "none" or "unchecked". With the first
        two, the lift is withheld as NaN, and every interval is unbounded.
    within_log, break_even
        If the log cannot hold some of its choices: the result without them, and the mean reward
        that they must earn for the whole candidate to match the logging policy.
    log_only
        What the log shows with no model of the reward. None if the log has no probabilities.
    like_for_like
        The lift if it were served with production's exploration. None if it already is, or if
        production's is not stated.
    guardrails
        By reward: "holds", "fails" or "cannot tell".
    hidden_cause
        Of a verdict from a log with no probabilities: how many times as likely something unlogged
        must make both an item and a reward, to overturn it.
    """

    estimator: str
    estimates: Mapping[str, Interval]
    lift: Interval
    verdict: str
    reason: str
    doubt: str
    features: tuple[str, ...]
    selection_path: pd.DataFrame
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    sample_weights: np.ndarray | None
    rests_on: str = "model"
    weighted_features: tuple[str, ...] = ()
    survives_correction: bool = False
    has_direct_effect: bool = False
    plan: Plan | None = None
    exploration: tuple[tuple[float, Interval], ...] = ()
    slots_per_list: float | None = None
    item_sample_size: float | None = None
    warning_codes: tuple[str, ...] = ()
    relative_lift: Interval | None = None
    leak: str = "unchecked"
    within_log: WithinLog | None = None
    break_even: float | None = None
    hidden_cause: float | None = None
    log_only: Finding | None = None
    sensitivity: tuple[Sensitivity, ...] = ()
    like_for_like: Finding | None = None
    guardrails: Mapping[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"guardrails": {}} | state)  # An earlier release's pickle lacks it.

    @property
    def keeps_guardrails(self) -> bool:
        return all(status == "holds" for status in self.guardrails.values())

    @property
    def has_seen_log(self) -> bool:
        return self.leak in ("trained", "filtered")

    @property
    def days_needed(self) -> float | None:
        """`rounds_needed` at the log's own pace, or None if it has no times."""
        return self.plan.days(self.plan.rounds_needed) if self.plan else None

    @property
    def rounds_needed(self) -> int | None:
        """See `Plan`."""
        return self.plan.rounds_needed if self.plan else None

    @property
    def per_list(self) -> Interval | None:
        """The value of a whole list, if the log has lists."""
        return (
            self.estimates[self.estimator].times(self.slots_per_list)
            if self.slots_per_list
            else None
        )

    @property
    def value(self) -> float:
        return self.estimates[self.estimator].value

    @property
    def lower(self) -> float:
        return self.estimates[self.estimator].lower

    @property
    def upper(self) -> float:
        return self.estimates[self.estimator].upper

    @property
    def selected_features(self) -> tuple[str, ...]:
        """Those that "mips_mse" kept."""
        path = self.selection_path
        return path["dims"][path["selected"]].iloc[0] if len(path) else ()


@dataclass(frozen=True)
class Comparison:
    """`first` less `second`, paired, and the verdict on `first`."""

    first: str
    second: str
    difference: Interval
    verdict: str
    survives_correction: bool = False  # For the number of pairs.


@dataclass(frozen=True)
class Place:
    """A candidate among the others: see `Report.ranking`."""

    policy: str
    could_be_best: bool
    lower: float
    relative_lower: float | None


@dataclass(frozen=True)
class Lists:
    """How a log's lists were evaluated.

    Attributes
    ----------
    slot_weights
        Each pooled slot's examination, over that of the first. If empty, each slot was weighted
        alone, and `reason` says why.
    stopping
        The share of users who leave a list after a click.
    slot_intervals, slot_source
        Each weight's interval; and whether they are "given", from "draws" or "moves", or "assumed".
    """

    n_lists: int
    slots_per_list: float
    slot_weights: Mapping[int, float]
    reason: str
    stopping: float
    slot_intervals: Mapping[int, tuple[float, float]] | None = None
    slot_source: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """For one reward. `segments`, `periods` and `rewards` hold results of this same kind."""

    policies: Mapping[str, PolicyReport]
    comparisons: tuple[Comparison, ...]
    logged: Interval
    n_rounds: int
    n_items: int
    alpha: float
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    reward: str = "reward"
    lists: Lists | None = None
    by: str | None = None
    segments: Mapping[str, Any] = field(default_factory=dict)
    rewards: Mapping[str, Any] = field(default_factory=dict)
    periods: Mapping[str, Any] = field(default_factory=dict)
    backtest: Mapping[str, Backtest] = field(default_factory=dict)
    control: str | None = None  # The arm that `logged` is of.
    n_left_out: int = 0  # The log's rounds that were not judged. The notes say why.
    least_reward: float = -math.inf
    #: What each column was taken for, by table.
    columns: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    #: What became of each table's rows: see `Report.ledger`.
    outcomes: Mapping[str, Sequence[Outcome]] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # On the tables, for the first screen.
    places: tuple[Place, ...] = ()  # From the best.
    tables: Mapping[str, Sequence[str]] = field(default_factory=dict)  # By candidate, their names.
    guardrails: Mapping[str, str] = field(default_factory=dict)  # The worst lifts allowed.
    sequential: bool = False
    #: The package's `version`, the `options`, and the `inputs` with their rows and fingerprints.
    record: Mapping[str, Any] = field(default_factory=dict)
    n_trained_on: int = 0  # In a report of `learn`: the rounds that it learned from.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A report that an earlier release pickled lacks these."""
        empty: dict[str, Any] = {
            one.name: {} for one in fields(self) if one.default_factory is dict
        }
        vars(self).update(empty | state)

    def share(self, lift: Interval) -> Interval | None:
        """A lift over the logged value, unless that may be 0.

        A candidate's lift gives its `relative_lift`. Any other interval is only rescaled.
        """
        if math.isnan(lift.value):
            return None
        for policy in self.policies.values():
            for result in (policy, policy.within_log, policy.log_only, policy.like_for_like):
                if result and result.lift == lift and result.relative_lift:
                    return result.relative_lift
        is_signed = self.logged.lower > 0 or self.logged.upper < 0
        if not is_signed:
            return None
        share = lift.times(1 / abs(self.logged.value))
        return replace(share, lower=max(share.lower, -1)) if self.least_reward >= 0 else share
