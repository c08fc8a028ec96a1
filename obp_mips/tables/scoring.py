"""The main pass: every estimator of every candidate, as sums that merge."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..columns import Dims
from ..estimation.baseline import average_draws
from ..inference.tally import REWARD, Tally, Terms
from ..log import Log
from ..moments import Moments
from ..parallel import slices
from ..policies import Mixture
from ..rewards.base import Inputs
from ..rewards.crossfit import CrossFit
from ..weights.base import Problem, stratified
from ..weights.catalog import CatalogWeighting
from .context import ContextEncoder
from .policy import TablePolicy
from .rounds import Layout, Rounds
from .survey import StandIn

# Clusters are hashed into this many groups. Groups of independent clusters are independent too,
# so the interval stays valid, and the memory does not grow with the number of users.
CLUSTER_GROUPS = 2**15
PROPENSITY_TOLERANCE = 0.02
N_LINEAR = REWARD + 1  # The columns of a tally that a value or a lift is a function of.
ENCODED_ROUNDS = 2**17  # An encoded context can be hundreds of columns wide.
_DRAWING = 2

#: A candidate's name, and "ips", "mdr" or the dimensions that MIPS weights by.
Key = tuple[str, Any]


def kind_of(estimator: str, dims: Dims) -> Any:
    """The second half of the key of the tally that an estimator is read from."""
    return {"mdr": "mdr", "ips": "ips", "snips": "ips"}.get(estimator, dims)


@dataclass(frozen=True)
class Scores:
    tallies: Mapping[Key, Tally]
    joint: Moments | None  # Of the headline estimators' columns, in the order of the candidates.
    groups: Mapping[Key | None, np.ndarray]  # Sums by cluster group. Under None, their sizes.
    counts: np.ndarray
    usage: Mapping[str | None, np.ndarray]  # By candidate. Under None, the logging policy's.
    n_mismatches: int

    def __add__(self, other: Scores) -> Scores:
        def added(first: Mapping, second: Mapping) -> dict:
            return {key: value + second[key] for key, value in first.items()}

        return Scores(
            added(self.tallies, other.tallies),
            self.joint and other.joint and self.joint + other.joint,
            added(self.groups, other.groups),
            self.counts + other.counts,
            added(self.usage, other.usage),
            self.n_mismatches + other.n_mismatches,
        )


@dataclass(frozen=True)
class Scorer:
    """All that a worker needs to score a batch."""

    layout: Layout
    seed: int
    headline: Any  # The second half of the headline estimator's key.
    paths: Mapping[str, Sequence[Dims]]  # By candidate; the first subset has every feature.
    with_ips: bool
    n_draws: int = 0
    encoder: ContextEncoder | None = None
    reward_model: CrossFit | None = None
    stand_in: StandIn | None = None

    def __call__(self, rounds: Rounds) -> Scores:
        if self.encoder is None:
            return self._score(rounds)
        blocks = (np.arange(r.start, r.stop) for r in slices(len(rounds), ENCODED_ROUNDS))
        return reduce(operator.add, (self._score(rounds.take(rows)) for rows in blocks))

    def _score(self, rounds: Rounds) -> Scores:
        layout, n_items = self.layout, len(self.layout.items)
        logging = self.logging_at(rounds)
        targets = dict(zip(layout.targets, self.targets_at(rounds), strict=True))
        tallies, headlines = {}, []
        groups: dict[Key | None, np.ndarray] = {}
        if rounds.cluster is not None:
            group = (rounds.cluster % np.uint64(CLUSTER_GROUPS)).astype(np.int64)
            groups[None] = np.bincount(group, minlength=CLUSTER_GROUPS)
        for key, terms in self.terms(rounds, targets, logging):
            tallies[key] = terms.tally()
            if key[1] == self.headline and len(targets) > 1:
                headlines.append(terms.columns()[:N_LINEAR].copy())
            if groups:
                columns = terms.columns()[:N_LINEAR]
                groups[key] = np.array([np.bincount(group, c, CLUSTER_GROUPS) for c in columns])

        usage: dict[str | None, np.ndarray] = {
            name: layout.targets[name].usage(rows) for name, rows in targets.items()
        }
        n_mismatches = 0
        if layout.logging is not None:
            usage[None] = layout.logging.usage(logging)
            if rounds.pscore is not None:
                gap = np.abs(rounds.pscore / logging.logged - 1)
                n_mismatches = int((gap > PROPENSITY_TOLERANCE).sum())
        return Scores(
            tallies,
            Moments.of(np.vstack(headlines)) if headlines else None,
            groups,
            np.bincount(rounds.action, minlength=n_items),
            usage,
            n_mismatches,
        )

    @property
    def logging(self) -> TablePolicy:
        policy = self.stand_in.policy if self.stand_in else self.layout.logging
        assert policy is not None
        return policy

    def logging_at(self, rounds: Rounds) -> Mixture:
        return self.logging.at(rounds.logging_key, rounds.action)

    def targets_at(self, rounds: Rounds) -> list[Mixture]:
        pairs = zip(self.layout.targets.values(), rounds.target_keys, strict=True)
        return [policy.at(key, rounds.action) for policy, key in pairs]

    def weighting(
        self, rounds: Rounds, target: Mixture, logging: Mixture, x: Any = None
    ) -> CatalogWeighting:
        log = Log(rounds.reward, rounds.action, len(self.layout.items), context=x)
        return CatalogWeighting(Problem(log, target, logging, self.seed), self.layout.items.catalog)

    def terms(
        self, rounds: Rounds, targets: Mapping[str, Mixture], logging: Mixture
    ) -> Iterator[tuple[Key, Terms]]:
        features, reward = self.layout.items.catalog.features, rounds.reward
        inputs, folds = None, np.empty(0)
        if self.encoder is not None:
            inputs = Inputs(self.encoder(rounds), features.take(rounds.action))
            folds = rounds.folds(self.seed)
        to_shared = self.stand_in.weights(rounds, inputs, folds) if self.stand_in else None
        model = self.reward_model
        fitted = model(inputs, folds) if model and inputs is not None else None

        for name, target in targets.items():
            weighting = self.weighting(rounds, target, logging)
            for dims in self.paths[name]:
                # `Layout.decode` has made the checks that `weights` would.
                weight = weighting.unchecked_weights([dims])[0]
                if to_shared is not None:
                    weight *= to_shared
                yield (name, dims), Terms(weight, reward)
                if model and inputs is not None and dims == features.dims:
                    drawn = target.sample(
                        stratified(rounds.uniforms(self.seed, _DRAWING), self.n_draws)
                    )
                    values = (model(Inputs(inputs.x, features.take(a)), folds) for a in drawn.T)
                    direct, _ = average_draws(((v, 1 / self.n_draws) for v in values), 0.0)
                    yield (name, "mdr"), Terms(weight, reward, direct, fitted)
            if self.with_ips:
                pscore = rounds.pscore if self.stand_in else logging.logged
                yield (name, "ips"), Terms(target.logged / pscore, reward)
