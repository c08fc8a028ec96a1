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
from ..verdicts.results import Backtest, Lists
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
        by, rewards = ", ".join(self.inputs.roles.by) or None, {}
        for whole in (run for run in study.runs if run.segment is None):
            runs = (run for run in study.runs if run.reward == whole.reward)
            segments = {run.segment: self._of(run, ()) for run in runs if run.segment is not None}
            periods = {label: self._of(run, ()) for label, run in whole.periods().items()}
            said = [*notes, *context_notes(self.inputs, whole.log.summary.sample)]
            said += segment_notes(
                by or "", len(segments), study.pooled, whole.alpha / self.strictness
            )
            report = replace(
                self._of(whole, said),
                by=by,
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
        inputs, log, reward = self.inputs, run.log, self.inputs.roles.rewards[run.reward]
        first = next(iter(run.evaluations.values()))
        logged, n_rounds = lifts.logged(first.headline.sums, run.alpha), first.headline.sums.count
        wanted = self.min_lifts[reward].given(logged.value) if reward in self.min_lifts else None
        targets = {name: table.policy for name, table in inputs.targets.items()}
        ranked = {
            k: p.epsilon
            for k, p in targets.items()
            if p.lists
            and p.epsilon < 1
            and p.is_linear_in_epsilon
            and p.filters.pools is inputs.filters.pools
        }
        explored, bounds = {}, first.headline.sums.reward_range
        # Without probabilities, nothing shows that the log ever held an item chosen at random.
        if ranked and first.check and run.segment is None and bounds[0] < bounds[1]:
            uniform = value_on_sample(log, uniform_over(inputs.filters), SNIPS, run.alpha)
            explored = {k: Exploration(e, uniform, bounds) for k, e in ranked.items()}
        policies = {
            k: decide.judge(k, run, self.dims, wanted, explored.get(k)) for k in run.evaluations
        }
        for name, part in run.provable.items():
            if within := policies[name].within_log:
                table = partial(self.export.table_of, name, part.policy)
                policies[name] = replace(policies[name], within_log=replace(within, _table=table))
        if self.estimator != next(iter(first.conclusions)):
            notes = [*notes, "The log has too few rounds or clusters to fit a reward model on."]
        lists = _described(log.lists, n_rounds, run.alpha) if log.lists else None
        comparisons, places = compare(run, policies)
        return Report(
            policies=policies,
            comparisons=comparisons,
            places=places,
            sequential=self.strictness != 1,
            logged=logged,
            n_rounds=n_rounds,
            n_items=len(inputs.items),
            alpha=float(f"{run.alpha / self.strictness:.15g}")
            if self.strictness != 1
            else run.alpha,
            assumptions=(
                *assumptions(inputs, policies, log),
                *leak_assumptions({k: one.leak for k, one in run.evaluations.items()}),
                *([list_assumption(lists)] if lists else ()),
            ),
            notes=tuple(dict.fromkeys(notes)),
            reward=reward,
            lists=lists,
            least_reward=bounds[0],
            control=next(iter(inputs.loggers))
            if inputs.roles.arm and not first.headline.sums.lacks_control
            else None,
        )


def _guarded(
    report: Report, rewards: Mapping[str, Report], guardrails: Mapping[str, Guardrail]
) -> Report:
    policies = {}
    for name, policy in report.policies.items():
        statuses = {
            reward: rail.status(rewards[reward].policies[name], rewards[reward].logged.value)
            for reward, rail in guardrails.items()
        }
        policies[name] = replace(policy, guardrails=statuses)
    return replace(report, policies=policies, guardrails={k: str(v) for k, v in guardrails.items()})


def _described(model: ListModel, n_rounds: int, alpha: float) -> Lists:
    shape, stopping = (
        (round(n_rounds / model.mean_length), model.mean_length),
        float(model.cascade.stopping),
    )
    if (slots := model.slots) is None:
        return Lists(*shape, {}, model.reason, stopping)
    b, numbers = (
        slots.examination.to_numpy() / slots.examination.iloc[0],
        map(int, slots.examination.index),
    )
    factor = np.exp(ndtri(1 - alpha / 2) * np.sqrt(slots.covariance.diagonal()))
    ends = b / factor, b * factor
    if slots.floor is not None:
        ends = np.append(1, np.full(len(b) - 1, slots.floor)), np.ones(len(b))
    each = list(zip(numbers, b.tolist(), *(values.tolist() for values in ends), strict=True))
    weights, intervals = (
        {k: values for k, values, *_ in each},
        {k: (low, high) for k, _, low, high in each},
    )
    return Lists(*shape, weights, model.reason, stopping, intervals, slots.source)
