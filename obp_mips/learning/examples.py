"""What a policy is learned from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..log import Log, Summary
from ..log.covariates import Coding
from ..numerics import sampling
from ..policies import PolicyRows, Shortlist
from ..policies.pair import Draws, Pair, n_draws_for
from ..rewards.base import likelihood_weights
from ..weights.catalog import Catalog, CatalogWeights
from ..weights.core.model import WeightModel
from ..weights.core.weighting import Weighting
from ..weights.density_ratio import DensityRatioWeights
from ..weights.known import KnownWeights

MAX_ROUNDS = 2**17  # The most rounds with a reward that are learned from, and the most without.
MIN_REWARDS = 30
VALIDATION_SHARE = 0.25


@dataclass(frozen=True)
class ItemInputs:
    """What the item tower sees, beside the id: categories, numbered across columns, and numbers."""

    codes: np.ndarray
    vectors: np.ndarray
    n_features: int

    @classmethod
    def of_catalog(cls, catalog: Catalog) -> ItemInputs:
        features = catalog.features
        numbers = [*features.vectors.values(), *(v[:, None] for v in features.numbers.values())]
        centred = (values - values.mean(axis=0) for values in numbers)
        vectors = [v / (np.sqrt(v.var(axis=0).sum()) or 1) for v in centred]
        codes = features.codes + np.cumsum([0, *features.sizes[:-1]])
        return cls(codes, np.hstack([codes[:, :0], *vectors]), len(features.sizes) + len(vectors))

    @classmethod
    def of_embeddings(cls, p_e_a: np.ndarray) -> ItemInputs:
        means = p_e_a.transpose(0, 2, 1).reshape(len(p_e_a), -1)
        return cls(np.empty((len(p_e_a), 0), np.int64), means, p_e_a.shape[2])


def expected_embeddings(log: Log) -> np.ndarray:
    """Return the posterior mean of p(e|a), under a Dirichlet prior about each dimension's shares.

    Under a weak prior, the best-looking action would be one that was logged once, by luck. So the
    prior's strength comes from how often two rounds of one action share a category.
    """
    logged = log.embedding
    counts = np.zeros((log.n_actions, max(logged.sizes), len(logged.sizes)))
    np.add.at(counts, (log.action[:, None], logged.codes, np.array(logged.dims)), 1)
    shares = counts.sum(axis=0) / len(log)
    rounds = counts.sum(axis=1, keepdims=True)
    by_chance = np.square(shares).sum(axis=0)
    pairs = (rounds * (rounds - 1)).sum(axis=(0, 1))
    excess = (counts * (counts - 1)).sum(axis=(0, 1)) - by_chance * pairs
    correlation = np.clip((excess + 0.5) / ((1 - by_chance) * pairs + 1), 0.01, 0.999)
    strength = 1 / correlation - 1
    return (counts + strength * shares) / (rounds + strength)


@dataclass(frozen=True)
class Examples:
    """Rounds, each of which stands for `counts` of the log's."""

    log: Log
    counts: np.ndarray
    logging: PolicyRows | None
    summary: Summary  # It describes all the rounds that these stand for.
    embedding: CatalogWeights | KnownWeights
    seed: int
    #: It is uniform over what each round could show, or None if that was every item.
    eligible: PolicyRows | None = None

    def __post_init__(self) -> None:
        reward = self.log.reward
        n_rewards = len(reward) - np.unique(reward, return_counts=True)[1].max()
        if n_rewards < MIN_REWARDS:
            raise ValueError(
                f"`reward` must have at least {MIN_REWARDS} clicks, or other unusual values, in "
                f"the rounds that are learned from, but it has {n_rewards}. Log more rounds, or "
                "use a more frequent reward"
            )

    @cached_property
    def items(self) -> ItemInputs:
        if isinstance(self.embedding, KnownWeights):
            return ItemInputs.of_embeddings(np.asarray(self.embedding.p_e_a))
        return ItemInputs.of_catalog(self.embedding.action_features)

    @cached_property
    def coding(self) -> Coding:
        """The coding of the context. It leaves out the slot, since one list serves every slot."""
        return replace(self.log, position=None, coding=None).fitted_coding

    @cached_property
    def covariates(self) -> np.ndarray:
        return replace(self.log, position=None, coding=self.coding).covariates()

    @cached_property
    def likelihood_weights(self) -> np.ndarray:
        """Each round's weight in a likelihood. Rounds that were all seen count in full."""
        n_seen = 1 if self.log.is_thinned else self.log.counts
        return likelihood_weights(self.counts / n_seen, self.log.reward) * n_seen

    @cached_property
    def is_validation(self) -> np.ndarray:
        chosen = self.log.uniforms(self.seed, "validation", by_cluster=True) < VALIDATION_SHARE
        if chosen.all() or not chosen.any():
            raise ValueError("`cluster` must have enough values to validate on, but it has too few")
        return chosen

    @cached_property
    def propensity(self) -> np.ndarray:
        """Each logged item's probability or, if that is not known, its share of the log."""
        if self.logging is not None:
            return self.logging.logged
        shares = self.summary.counts / self.summary.n_rounds
        return shares[self.log.action] if self.log.pscore is None else self.log.pscore

    def uniform_weights(self, model: WeightModel) -> np.ndarray:
        """Return p(e|uniform) / p(e|x, logging), from which any policy's weight follows."""
        uniform = np.full((1, self.log.n_actions), 1 / self.log.n_actions)

        def bind(model: WeightModel, log: Log) -> Weighting:
            pair = Pair(log, Shortlist.shared("uniform", log.action, uniform), self.logging)
            return model.bind(pair, Draws(pair, n_draws_for(len(log)), self.seed))

        log = replace(self.log, count=None)
        if self.logging is None:
            # Balancing needs rounds as they were logged, and these may be thinned by their reward.
            sample = self.summary.sample if np.ptp(self.counts) else log
            summary = replace(self.summary, reservoir=sample, most=len(sample))
            log = replace(log, coding=sample.fitted_coding)
            model = DensityRatioWeights(embedding_model=model).fit(summary)  # type: ignore[arg-type]
            learner = bind(model, sample)
            learner.learn([learner.dims])
        weighting = bind(model, log)
        return weighting.weights([weighting.dims])[0]


@dataclass(frozen=True)
class Stratified:
    """A bounded sample of the rounds with a reward, and one of the others. Samples add up."""

    samples: tuple[Log, ...]
    sizes: np.ndarray

    @classmethod
    def of(cls, log: Log) -> Stratified:
        has_reward = log.reward != 0
        strata = [log.take(np.flatnonzero(mask)) for mask in (has_reward, ~has_reward)]
        return cls(tuple(map(_bounded, strata)), np.array(list(map(len, strata))))

    def __add__(self, other: Stratified) -> Stratified:
        pairs = zip(self.samples, other.samples, strict=True)
        return Stratified(tuple(_bounded(a + b) for a, b in pairs), self.sizes + other.sizes)

    def weighted(self) -> tuple[Log, np.ndarray]:
        """Return the rounds, and how many each stands for."""
        lengths = np.array(list(map(len, self.samples)))
        counts = np.repeat(self.sizes / np.maximum(lengths, 1), lengths)
        log = self.samples[0] + self.samples[1]
        return log, counts * log.counts


def _bounded(log: Log) -> Log:
    return log.take(sampling.sample(log.number, MAX_ROUNDS))
