"""Step 2. What each policy thinks of an item in a round, as columns for a regression.

A recommender earns its value by telling apart items with equal features. Its rank or score of an
item carries what the features lack. Every column is near 0 for an ordinary item, and of the order
of 1 for a policy's favourite, so that few priors suit them all.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from ...policies import PolicyRows
from ...policies.ranking import Ranking
from .constants import Constants


class Kind(IntEnum):
    """Columns of one kind share a prior variance."""

    AUDIENCE = 0  # How much a policy shows the item over all rounds.
    RANK = 1  # Whether it favours the item in this round.
    SCORE = 2  # The score that its factors give the item in this round.
    HISTORY = 3  # Whether the user liked similar items before.


Column = tuple[Kind, np.ndarray]


def liking(probability: np.ndarray, n_actions: int) -> np.ndarray:
    return np.log1p(probability * n_actions) / np.log1p(n_actions)


class Opinions:
    """The scales are fitted on a sample of rounds, and then serve any batch."""

    def __init__(self, policies: Sequence[PolicyRows], heard: Sequence[bool], c: Constants) -> None:
        """The targets come first and then, if it is known, the logging policy.

        A target that is not `heard` has no columns. Each arm of an A/B test has its own: a target
        that resembles one would otherwise get the credit for that arm's picks.
        """
        self._n_targets, self._heard, self._c = len(heard), heard, c
        voices = [voice for _, voice in self._voices(policies)]
        self._audiences = [c.audience * liking(p.mass / len(p), p.n_actions) for p in voices]
        self._spreads = [_usual_spread(policy.ranking) for policy in voices]

    def _voices(self, policies: Sequence[PolicyRows]) -> Iterator[tuple[bool, PolicyRows]]:
        """Each with whether it is a target."""
        yield from ((True, target) for target in itertools.compress(policies, self._heard))
        for logging in policies[self._n_targets :]:
            yield from ((False, voice) for voice in logging.voices)

    def __call__(self, policies: Sequence[PolicyRows], actions: np.ndarray) -> Iterator[Column]:
        """Columns in the shape of `actions`, which has a row per round."""
        most, unfavoured, c = np.zeros(actions.shape), None, self._c
        for logging in policies[self._n_targets :]:
            shown = liking(logging.probabilities(actions), logging.n_actions)
            unfavoured = c.alone * np.maximum(0, 1 - 2 * shown)
        for i, (is_target, policy) in enumerate(self._voices(policies)):
            if (ranking := policy.ranking) is None:
                liked = liking(policy.probabilities(actions), policy.n_actions)
            else:
                ranks, liked = ranking.ranks(actions), np.zeros(actions.shape)
                is_listed = ranks >= 0
                liked[is_listed] = 1 - np.log1p(ranks[is_listed]) / np.log1p(ranking.longest)
                yield Kind.RANK, c.listed * is_listed
            if ranking and (towers := ranking.towers) is not None:
                key, item = np.repeat(ranking.key, actions.shape[1]), actions.ravel()
                mean, spread = (moment[ranking.key, None] for moment in towers.moments)
                excess = towers.scores(key, item).reshape(actions.shape) - mean
                is_known = towers.known[towers.places(ranking.key[:, None], actions)]
                excess, usual = excess * is_known, self._spreads[i]
                yield Kind.SCORE, c.flat_score * np.arcsinh(excess / spread.clip(1e-6 * usual))
                yield Kind.SCORE, c.score * (excess / usual).clip(-c.max_score, c.max_score)
            most = np.maximum(most, liked)
            yield Kind.RANK, liked
            yield Kind.AUDIENCE, self._audiences[i].take(actions)
            if unfavoured is not None and is_target:
                yield Kind.RANK, liked * unfavoured
        yield Kind.RANK, c.most * most


def _usual_spread(ranking: Ranking | None) -> float:
    """Of factors: the mean over the rounds of the standard deviation of the user's scores."""
    return (ranking and ranking.towers and ranking.towers.moments[1][ranking.key].mean()) or 1.0
