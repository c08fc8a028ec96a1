"""From a study's runs to one report, with those of its rewards and segments inside."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..decision import decide, lifts
from ..decision.exploration import Exploration, value_on_sample
from ..decision.results import Lists
from ..estimation.study import Run, Study
from ..estimators import SNIPS
from ..lists.model import ListModel
from ..report.report import Report
from ..tables.layout import Layout
from ..tables.serving import Supply, uniform_over
from .checked import WantedLift
from .remarks import assumptions, context_notes, leak_assumptions, list_assumption, segment_notes


@dataclass(frozen=True)
class Reporter:
    """`dims` names the catalogue's dimensions, and `estimator` was asked to decide."""

    layout: Layout
    dims: Sequence[str]
    estimator: str
    min_lifts: Mapping[str, WantedLift]

    def report(self, study: Study, notes: Sequence[str], n_left_out: int) -> Report:
        by, rewards = ", ".join(self.layout.roles.by) or None, {}
        for whole in (run for run in study.runs if run.segment is None):
            runs = (run for run in study.runs if run.reward == whole.reward)
            segments = {run.segment: self._of(run, ()) for run in runs if run.segment is not None}
            periods = {label: self._of(run, ()) for label, run in whole.periods().items()}
            said = [*notes, *context_notes(self.layout, whole.log.survey.sample)]
            said += segment_notes(by or "", len(segments), study.pooled, whole.alpha)
            report = replace(
                self._of(whole, said),
                by=by,
                segments=segments,
                periods=periods,
                n_left_out=n_left_out,
            )
            rewards[report.reward] = report
        return replace(next(iter(rewards.values())), rewards=rewards)

    def _of(self, run: Run, notes: Sequence[str]) -> Report:
        layout, log, reward = self.layout, run.log, self.layout.roles.rewards[run.reward]
        first = next(iter(run.evaluations.values()))
        logged, n_rounds = lifts.logged(first.headline.sums, run.alpha), first.headline.sums.count
        wanted = self.min_lifts[reward].given(logged.value) if reward in self.min_lifts else None
        pools = layout.asking.pools
        supply = Supply(pools.sets if pools else None, layout.items.stock)
        ranked = {
            k: p.epsilon
            for k, p in layout.targets.items()
            if p.lists
            and p.epsilon < 1
            and p.is_linear_in_epsilon
            and getattr(p, "pools", None) is supply.pools
        }
        explored, bounds = {}, first.headline.sums.reward_range
        # Without probabilities, nothing shows that the log ever held an item chosen at random.
        if ranked and first.check and run.segment is None and bounds[0] < bounds[1]:
            uniform = value_on_sample(
                log, uniform_over(supply, len(layout.items)), SNIPS, run.alpha
            )
            explored = {
                name: Exploration(epsilon, uniform, bounds) for name, epsilon in ranked.items()
            }
        policies = {
            k: decide.judge(k, run, self.dims, wanted, explored.get(k)) for k in run.evaluations
        }
        if self.estimator != next(iter(first.conclusions)):
            notes = [*notes, "The log has too few rounds or clusters to fit a reward model on."]
        lists = _described(log.lists, n_rounds) if log.lists else None
        return Report(
            policies=policies,
            comparisons=tuple(decide.compare(run, policies)),
            logged=logged,
            n_rounds=n_rounds,
            n_items=len(layout.items),
            alpha=run.alpha,
            assumptions=(
                *assumptions(layout, policies, log),
                *leak_assumptions({k: one.leak for k, one in run.evaluations.items()}),
                *([list_assumption(lists, log.lists)] if lists and log.lists else ()),
            ),
            notes=tuple(dict.fromkeys(notes)),
            reward=reward,
            lists=lists,
        )


def _described(model: ListModel, n_rounds: int) -> Lists:
    seen = {} if model.slots is None else model.slots.examination / model.slots.examination.iloc[0]
    weights = {int(slot): float(weight) for slot, weight in seen.items()}
    stopping = float(model.cascade.stopping)
    return Lists(
        round(n_rounds / model.mean_length), model.mean_length, weights, model.reason, stopping
    )
