"""Step 2. What each policy thinks of an item in a round, as columns for a regression.

A recommender earns its value by telling apart items with equal features. Its rank or score of an
item carries what the features lack. Every column is near 0 for an ordinary item, and of the order
of 1 for a policy's favourite, so that few priors suit them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from ...numerics.sampling import sample
from ...policies import PolicyRows
from ...policies.ranking import Ranking
from .constants import Constants

SCALING_ENTRIES = 100_000


class Kind(IntEnum):
    """Columns of one kind share a prior variance."""

    AUDIENCE = 0  # How much a policy shows the item over all rounds.
    RANK = 1  # Whether it favours the item in this round.
    SCORE = 2  # The score that its factors give the item in this round.


Column = tuple[Kind, np.ndarray]


def liking(probability: np.ndarray, n_actions: int) -> np.ndarray:
    return np.log1p(probability * n_actions) / np.log1p(n_actions)


class Opinions:
    """The scales are fitted on a sample of rounds, and then serve any batch."""

    def __init__(self, policies: Sequence[PolicyRows], n_targets: int, c: Constants) -> None:
        """The targets come first and then, if it is known, the logging policy."""
        self._audiences = [c.audience * liking(p.mass / len(p), p.n_actions) for p in policies]
        self._scales = [_score_scale(p.ranking) if p.ranking else (0.0, 1.0) for p in policies]
        self._n_targets, self._c = n_targets, c

    def __call__(self, policies: Sequence[PolicyRows], actions: np.ndarray) -> Iterator[Column]:
        """Columns in the shape of `actions`, which has a row per round."""
        most, unfavoured = np.zeros(actions.shape), None
        for logging in policies[self._n_targets :]:
            shown = liking(logging.probabilities(actions), logging.n_actions)
            unfavoured = self._c.alone * np.maximum(0, 1 - 2 * shown)
        for i, policy in enumerate(policies):
            if policy.ranking is None:
                liked = liking(policy.probabilities(actions), policy.n_actions)
            else:
                liked, *further = self._of_ranking(policy.ranking, actions, *self._scales[i])
                yield from further
            most = np.maximum(most, liked)
            yield Kind.RANK, liked
            yield Kind.AUDIENCE, self._audiences[i].take(actions)
            if unfavoured is not None and i < self._n_targets:
                yield Kind.RANK, liked * unfavoured
        yield Kind.RANK, self._c.most * most

    def _of_ranking(
        self, ranking: Ranking, actions: np.ndarray, centre: float, spread: float
    ) -> list:
        """The liking, and then the further columns."""
        lists, towers, c = ranking.lists, ranking.towers, self._c
        key, item = np.repeat(ranking.key, actions.shape[1]), actions.ravel()
        entry = lists.entries(key, item).reshape(actions.shape)
        is_listed, liked = entry >= 0, np.zeros(actions.shape)
        liked[is_listed] = 1 - np.log1p(lists.ranks[entry[is_listed]] * 1.0) / np.log1p(
            lists.longest
        )
        columns = [(Kind.RANK, c.listed * is_listed)]
        if towers is not None:
            mean, deviation = (moment[key] for moment in towers.moments)
            excess = ((towers.scores(key, item) - mean) * towers.known[item]).reshape(actions.shape)
            z = excess / np.maximum(deviation, 1e-6 * spread).reshape(actions.shape)
            columns.append((Kind.SCORE, c.flat_score * np.arcsinh(z)))
            columns.append(
                (Kind.SCORE, c.score * (excess / spread).clip(-c.max_score, c.max_score))
            )
        elif lists.scores is not None:
            z = np.where(is_listed, (lists.scores[entry].astype(float) - centre) / spread, 0)
            columns.append((Kind.RANK, c.flat_score * np.arcsinh(z)))
        return [liked, *columns]


def _score_scale(ranking: Ranking) -> tuple[float, float]:
    """The centre and spread of the listed scores. For factors, the mean spread of a user's."""
    if ranking.towers is not None:
        return 0.0, float(ranking.towers.moments[1][ranking.key].mean()) or 1.0
    if (scores := ranking.lists.scores) is None:
        return 0.0, 1.0
    seen = scores[sample(range(len(scores)), SCALING_ENTRIES)].astype(np.float64)
    return float(np.median(seen)), float(np.abs(seen - np.median(seen)).mean()) or 1.0
