"""The first pass, and the models that are fitted on what it finds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design import Whitener, blocks
from ..moments import Moments
from ..rewards.base import Inputs
from ..rewards.crossfit import N_FOLDS, CrossFit, training_rounds
from ..weights.density_ratio import propensity_warnings, shared_stand_in
from ..weights.tilt import Tilt
from .context import ContextEncoder
from .items import Items
from .policy import TablePolicy
from .rounds import Rounds

SAMPLE_ROUNDS = 100_000
MIN_FITTING_ROUNDS = 50
TILT_ROUNDS = 20_000
TILT_PENALTY = 1e-3
_SAMPLING = 1


@dataclass(frozen=True)
class Survey:
    """A uniform sample of bounded size, and sums per item over the whole log."""

    sample: Rounds
    counts: np.ndarray
    inverse_sums: np.ndarray
    inverse: Moments  # Of 1 / pscore.
    pscore_range: tuple[float, float]
    seed: int

    @classmethod
    def of(cls, rounds: Rounds, n_items: int, seed: int) -> Survey:
        pscore = np.ones(len(rounds)) if rounds.pscore is None else rounds.pscore
        return cls(
            _thinned(rounds, seed),
            np.bincount(rounds.action, minlength=n_items),
            np.bincount(rounds.action, 1 / pscore, n_items),
            Moments.of(1 / pscore[None]),
            (pscore.min(), pscore.max()),
            seed,
        )

    def __add__(self, other: Survey) -> Survey:
        ends = (*self.pscore_range, *other.pscore_range)
        return Survey(
            _thinned(self.sample + other.sample, self.seed),
            self.counts + other.counts,
            self.inverse_sums + other.inverse_sums,
            self.inverse + other.inverse,
            (min(ends), max(ends)),
            self.seed,
        )


def _thinned(rounds: Rounds, seed: int) -> Rounds:
    """The rounds with the lowest hashes, which are the same whatever order parts arrive in."""
    if len(rounds) <= SAMPLE_ROUNDS:
        return rounds
    lowest = np.argpartition(rounds.uniforms(seed, _SAMPLING), SAMPLE_ROUNDS)[:SAMPLE_ROUNDS]
    return rounds.take(np.sort(lowest))


class Sample:
    """The survey's sample, ready for fitting."""

    def __init__(self, survey: Survey, items: Items) -> None:
        self.rounds, self.folds = survey.sample, survey.sample.folds(survey.seed)
        self.encoder = ContextEncoder(self.rounds)
        features = items.catalog.features.take(self.rounds.action)
        self.inputs, self._seed = Inputs(self.encoder(self.rounds), features), survey.seed
        has_every_fold = np.bincount(self.folds, minlength=N_FOLDS).all()
        self.can_fit = len(self.rounds) >= MIN_FITTING_ROUNDS and bool(has_every_fold)

    @cached_property
    def reward_model(self) -> CrossFit:
        return CrossFit.fit(None, self.inputs, self.rounds.reward, self.folds, self._seed)


class StandIn:
    """In place of a logging policy: a shared one, and each round's weight towards it.

    That weight comes from the propensities. Without them it comes from a model of how the logged
    items' features go with the context, cross-fitted like a reward model.
    """

    def __init__(self, survey: Survey, sample: Sample) -> None:
        shared, self._factor = survey.counts / survey.counts.sum(), None
        if survey.pscore_range[0] < survey.pscore_range[1]:
            shared, self._factor = shared_stand_in(survey.counts, survey.inverse_sums)
        self.policy = TablePolicy("the logged items", shared[None])
        self.warnings: list[str] = []
        if sample.rounds.pscore is not None:
            self.warnings += propensity_warnings(survey.counts, survey.inverse)
        self._model = None
        if sample.rounds.pscore is None and sample.can_fit and sample.inputs.x.shape[1]:
            thinned = (training_rounds(sample.folds, f, TILT_ROUNDS) for f in range(N_FOLDS))
            self._model = CrossFit([_Independence(sample.inputs.take(rows)) for rows in thinned])

    @property
    def uses_context(self) -> bool:
        return self._model is not None

    def weights(
        self, rounds: Rounds, inputs: Inputs | None, folds: np.ndarray
    ) -> np.ndarray | float:
        if self._factor is not None:
            return self._factor[rounds.action] / rounds.pscore
        return self._model(inputs, folds) if self._model and inputs is not None else 1.0


class _Independence:
    """Weights under which the item's features are uncorrelated with the context."""

    def __init__(self, inputs: Inputs) -> None:
        self._whitener = Whitener.fit(inputs.x)
        design, ones = self._design(inputs), np.ones(len(inputs))
        mean = design[0].x.mean(axis=0)
        wanted = [np.outer(block.sums(ones)[:, 0] / len(inputs), mean) for block in design]
        self._tilt = Tilt.fit(ones, design, wanted, TILT_PENALTY)

    def _design(self, inputs: Inputs) -> list:
        return blocks(
            self._whitener(inputs.x), inputs.embedding, inputs.embedding.dims, inputs.embedding
        )

    def __call__(self, inputs: Inputs) -> np.ndarray:
        return self._tilt.factor(self._design(inputs))
