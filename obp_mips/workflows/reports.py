"""From a study's runs to one report, with those of its rewards and segments inside."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..engine import lifts
from ..engine.study import Run, Study
from ..estimators import SNIPS
from ..lists.model import ListModel
from ..prepare.inputs import Inputs
from ..prepare.policies.serving import uniform_over
from ..report.report import Report
from ..verdicts import decide
from ..verdicts.compare import compare
from ..verdicts.exploration import Exploration, value_on_sample
from ..verdicts.guardrails import Guardrail
from ..verdicts.results import Backtest, Lists, PolicyReport
from .export import Export
from .remarks import assumptions, context_notes, leak_assumptions, list_assumption, segment_notes
from .validated_options import WantedLift


@dataclass(frozen=True)
class Reporter:
    """`dims` names the catalogue's dimensions, and `estimator` was asked to decide."""

    inputs: Inputs
    dims: Sequence[str]
    estimator: str
    min_lifts: Mapping[str, WantedLift]
    export: Export
    guardrails: Mapping[str, Guardrail]
    strictness: float = 1.0  # See `Study`.

    def report(
        self,
        study: Study,
        notes: Sequence[str],
        n_left_out: int,
        tested: Mapping[int, Mapping[str, Backtest]],
    ) -> Report:
        """Return the first reward's report. `tested` has the backtests, by reward and arm."""
        by = ", ".join(self.inputs.roles.by)
        rewards = {}
        for whole in (run for run in study.runs if run.segment is None):
            runs = (run for run in study.runs if run.reward == whole.reward)
            segments = {run.segment: self._of(run, ()) for run in runs if run.segment is not None}
            periods = {label: self._of(run, ()) for label, run in whole.periods().items()}
            all_notes = [*notes, *context_notes(self.inputs, whole.log.summary.sample)]
            all_notes += segment_notes(by, len(segments), study.pooled, self._stated_alpha(whole))
            report = replace(
                self._of(whole, all_notes),
                by=by or None,
                segments=segments,
                periods=periods,
                n_left_out=n_left_out,
                backtest=tested.get(whole.reward, {}),
            )
            rewards[report.reward] = report
        first = next(iter(rewards))
        rewards[first] = _guarded(rewards[first], rewards, self.guardrails)
        return replace(rewards[first], rewards=rewards)

    def _of(self, run: Run, notes: Sequence[str]) -> Report:
        """Return the report of one reward, in the whole log or in one segment or period."""
        inputs, log = self.inputs, run.log
        reward = inputs.roles.rewards[run.reward]
        first = next(iter(run.evaluations.values()))
        sums = first.headline.sums
        logged = lifts.logged(sums, run.alpha)
        wanted = self.min_lifts[reward].given(logged.value) if reward in self.min_lifts else None
        policies = self._policies(run, wanted)
        if self.estimator != next(iter(first.conclusions)):
            notes = [*notes, "The log has too few rounds or clusters to fit a reward model on."]
        assumed = list(assumptions(inputs, policies, log))
        assumed += leak_assumptions({name: one.leak for name, one in run.evaluations.items()})
        lists = _described(log.lists, sums.count, run.alpha) if log.lists else None
        if lists:
            assumed.append(list_assumption(lists))
        comparisons, places = compare(run, policies)
        has_control = inputs.roles.arm and not sums.lacks_control
        return Report(
            policies=policies,
            comparisons=comparisons,
            places=places,
            sequential=self.strictness != 1,
            logged=logged,
            n_rounds=sums.count,
            n_items=len(inputs.items),
            alpha=self._stated_alpha(run),
            assumptions=tuple(assumed),
            notes=tuple(dict.fromkeys(notes)),
            reward=reward,
            lists=lists,
            least_reward=sums.reward_range[0],
            control=next(iter(inputs.loggers)) if has_control else None,
        )

    def _stated_alpha(self, run: Run) -> float:
        """Return the run's level before `sequential` made it stricter, without rounding error."""
        return run.alpha if self.strictness == 1 else float(f"{run.alpha / self.strictness:.15g}")

    def _policies(self, run: Run, min_lift: float | None) -> dict[str, PolicyReport]:
        explorations, policies = self._explorations(run), {}
        for name in run.evaluations:
            policy = decide.judge(name, run, self.dims, min_lift, explorations.get(name))
            if policy.within_log:
                table = partial(self.export.table_of, name, run.provable[name].policy)
                policy = replace(policy, within_log=replace(policy.within_log, _table=table))
            policies[name] = policy
        return policies

    def _explorations(self, run: Run) -> dict[str, Exploration]:
        """For each ranked candidate, return what gives its value at other rates of exploration."""
        filters, first = self.inputs.filters, next(iter(run.evaluations.values()))
        epsilons = {}
        for name, table in self.inputs.targets.items():
            policy = table.policy
            is_linear = policy.lists and policy.epsilon < 1 and policy.is_linear_in_epsilon
            if is_linear and policy.filters.pools is filters.pools:
                epsilons[name] = policy.epsilon
        low, high = first.headline.sums.reward_range
        # Without probabilities, nothing shows that the log ever held an item chosen at random.
        if not (epsilons and first.check and run.segment is None and low < high):
            return {}
        uniform = value_on_sample(run.log, uniform_over(filters), SNIPS, run.alpha)
        return {name: Exploration(eps, uniform, (low, high)) for name, eps in epsilons.items()}


def _guarded(
    report: Report, rewards: Mapping[str, Report], guardrails: Mapping[str, Guardrail]
) -> Report:
    for reward, rail in guardrails.items():
        rail.check_can_fail(reward, rewards[reward].logged.value, rewards[reward].least_reward)
    policies = {}
    for name, policy in report.policies.items():
        statuses = {
            reward: rail.status(rewards[reward].policies[name], rewards[reward].logged.value)
            for reward, rail in guardrails.items()
        }
        policies[name] = replace(policy, guardrails=statuses)
    return replace(report, policies=policies, guardrails={k: str(v) for k, v in guardrails.items()})


def _described(model: ListModel, n_rounds: int, alpha: float) -> Lists:
    """Describe the lists for the report, with each slot's weight relative to the first's."""
    n_lists = round(n_rounds / model.mean_length)
    lists = Lists(n_lists, model.mean_length, {}, model.reason, float(model.cascade.stopping))
    if (slots := model.slots) is None:
        return lists
    weights = slots.examination.to_numpy() / slots.examination.iloc[0]
    factor = np.exp(ndtri(1 - alpha / 2) * np.sqrt(slots.covariance.diagonal()))
    lower, upper = weights / factor, weights * factor
    if slots.floor is not None:
        lower, upper = np.append(1, np.full(len(weights) - 1, slots.floor)), np.ones(len(weights))
    numbers = [int(number) for number in slots.examination.index]
    intervals = zip(lower.tolist(), upper.tolist(), strict=True)
    return replace(
        lists,
        slot_weights=dict(zip(numbers, weights.tolist(), strict=True)),
        slot_intervals=dict(zip(numbers, intervals, strict=True)),
        slot_source=slots.source,
    )
