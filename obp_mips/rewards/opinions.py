"""What each policy thinks of an item in a round, as columns for a regression.

A recommender earns its value by telling apart items with equal features. Its rank or score of an
item carries what the features lack. Every column is near 0 for an ordinary item, and near 1 for a
policy's favourite, so that one prior suits them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from ..numerics.sampling import sample
from ..policies import PolicyRows
from ..policies.ranking import Ranking

SCALING_ENTRIES = 100_000


class Kind(IntEnum):
    """Columns of one kind share a prior variance."""

    ITEM = 0  # The item as a whole: its record, and how much each policy shows it.
    RANK = 1  # Whether a policy favours it in this round.
    SCORE = 2  # The score that a policy's factors give it in this round.


def liking(probability: np.ndarray, n_actions: int) -> np.ndarray:
    return np.log1p(probability * n_actions) / np.log(2 + n_actions / 10)


class Opinions:
    """The scales are fitted on a sample of rounds, and then serve any batch."""

    def __init__(self, policies: Sequence[PolicyRows], n_targets: int) -> None:
        """The targets come first and then, if it is known, the logging policy."""
        self._audiences = [liking(p.mass / len(p), p.n_actions).astype("f4") for p in policies]
        self._scales = [_score_scales(p.ranking) if p.ranking else None for p in policies]
        self._n_targets = n_targets

    def __call__(
        self, policies: Sequence[PolicyRows], actions: np.ndarray, logging: np.ndarray | None
    ) -> Iterator[tuple[Kind, np.ndarray]]:
        """Columns in the shape of `actions`, which has a row per round.

        `logging` is the liking that propensities show, if the logging policy is not among the rest.
        """
        totals: dict[str, np.ndarray] = {}
        most = np.zeros(actions.shape)
        for i, policy in reversed(list(enumerate(policies))):
            if policy.ranking is None or (scales := self._scales[i]) is None:
                found = {"liking": liking(policy.probabilities(actions), policy.n_actions)}
            else:
                found = _of_ranking(policy.ranking, actions, *scales)
            if i == self._n_targets:
                logging = liking(policy.probabilities(actions), policy.n_actions)
            elif logging is not None:
                # The log mostly shows a target's picks where the logging policy agreed. What they
                # are worth there need not hold where it did not.
                found["alone"] = found["liking"] * np.clip(0.8 - 1.2 * logging, 0, 0.6)
            most = np.maximum(most, found["liking"])
            for name, column in found.items():
                totals[name] = totals.get(name, 0) + column
                yield _kind(name), column
            yield Kind.ITEM, self._audiences[i].take(actions)
        yield Kind.RANK, most
        yield from ((_kind(name), total / np.sqrt(len(policies))) for name, total in totals.items())


def _kind(name: str) -> Kind:
    return Kind.SCORE if name in ("z", "score", "linear") else Kind.RANK


def _score_scales(ranking: Ranking) -> tuple[float, float, float]:
    """The centre and spread of the listed scores, and the typical spread of one user's scores."""
    scores, towers = ranking.lists.scores, ranking.towers
    if scores is None:
        return 0.0, 1.0, 1.0
    seen = scores[sample(range(len(scores)), SCALING_ENTRIES)].astype(np.float64)
    own = 1.0 if towers is None else float(towers.moments[1][ranking.key].mean())
    return float(np.median(seen)), float(np.abs(seen - np.median(seen)).mean()) or 1.0, own or 1.0


def _of_ranking(
    ranking: Ranking, actions: np.ndarray, centre: float, spread: float, own_spread: float
) -> dict[str, np.ndarray]:
    lists, towers = ranking.lists, ranking.towers
    key, item = np.repeat(ranking.key, actions.shape[1]), actions.ravel()
    entry = lists.entries(key, item)
    listed = np.flatnonzero(entry >= 0)
    found = {name: np.zeros(len(item)) for name in ("liking", "listed")}
    found["listed"][listed] = 0.7
    ranks = lists.ranks[entry[listed]] + 2.0
    found["liking"][listed] = np.log((lists.longest + 2) / ranks) / np.log((lists.longest + 7) / 6)
    if towers is not None:
        mean, own = (moment[key] for moment in towers.moments)
        excess = (towers.scores(key, item) - mean) * towers.known[item]
        found["z"] = np.arcsinh(excess / np.maximum(own, 1e-6 * own_spread)) / 2
        found["score"] = np.arcsinh(excess / own_spread) / 2
        found["linear"] = np.clip(excess / own_spread, -6, 6) / 3
    elif lists.scores is not None:
        found["listed score"] = np.zeros(len(item))
        found["listed score"][listed] = (
            np.arcsinh((lists.scores[entry[listed]] - centre) / spread) / 3
        )
    return {name: column.reshape(actions.shape) for name, column in found.items()}
