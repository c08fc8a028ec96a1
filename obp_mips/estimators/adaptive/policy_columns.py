"""Each policy's preference for an item in a round, as columns for the regression.

A recommender earns its value by telling apart items with equal features, so its rank or score of
an item carries what the features lack. Every column is near 0 for an ordinary item and of the
order of 1 for a policy's favourite, so that one prior suits them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...policies import PolicyRows
from ...policies.ranking import Ranking

MIN_WITH_COLUMNS = 8
COMPARED_ROUNDS = 1000
#: The candidates by name and, if it is stated, the logging policy under None.
Policies = Mapping[str | None, PolicyRows]


class PolicyColumns:
    """Makes the columns. Each item's popularity is from the policies in the `sampled` rounds.

    A candidate that has `leaked` has seen the rewards, and gets no columns. Each arm of an A/B test
    has its own: a candidate that resembles one would otherwise get the credit for its picks.
    """

    def __init__(self, sampled: Policies, leaked: frozenset[str]) -> None:
        candidates = {
            name: policy
            for name, policy in sampled.items()
            if name is not None and name not in leaked
        }
        self.stand_ins = _stand_ins(candidates)
        self._popularity = [
            preference(policy.mass / len(policy), policy.n_actions)
            for _, policy in self._recommenders(sampled)
        ]
        first_round = {name: policy.take(slice(1)) for name, policy in sampled.items()}
        columns = self._with_sources(first_round, np.zeros((1, 1), np.int32))
        self._sources = [sources for sources, _ in columns]

    def _recommenders(self, policies: Policies) -> Iterator[tuple[str | None, PolicyRows]]:
        for name, policy in policies.items():
            if name is None:
                yield from ((None, arm) for arm in policy.recommenders)
            elif self.stand_ins.get(name) == name:
                yield name, policy

    def own(self, candidate: str) -> list[bool]:
        """Return which columns depend only on this candidate and the logging policy."""
        return [sources <= {None, candidate} for sources in self._sources]

    def __call__(self, policies: Policies, actions: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each column in the shape of `actions`, which has a row for each round."""
        return (column for _, column in self._with_sources(policies, actions))

    def _with_sources(
        self, policies: Policies, actions: np.ndarray
    ) -> Iterator[tuple[set[str | None], np.ndarray]]:
        """Yield each column after the names of the policies that it depends on."""
        best = np.zeros(actions.shape)
        novelty = None
        if (logging := policies.get(None)) is not None:
            shown = preference(logging.probabilities(actions), logging.n_actions)
            novelty = np.maximum(0, 1 - 2 * shown)
        recommenders = self._recommenders(policies)
        for (name, policy), popularity in zip(recommenders, self._popularity, strict=True):
            if (ranking := policy.ranking) is None:
                preferred = preference(policy.probabilities(actions), policy.n_actions)
            else:
                ranks = ranking.ranks(actions)
                is_listed = ranks >= 0
                preferred = np.zeros(actions.shape)
                preferred[is_listed] = 1 - np.log1p(ranks[is_listed]) / np.log1p(ranking.longest)
                yield {name}, is_listed.astype(float)
                if ranking.towers is not None:
                    yield {name}, np.arcsinh(_standard_scores(ranking, actions))
            yield {name}, preferred
            yield {name}, popularity.take(actions)
            if name is not None and novelty is not None:
                yield {name}, preferred * novelty
            best = np.maximum(best, preferred)
        yield {None, *self.stand_ins.values()}, best


def _stand_ins(candidates: Mapping[str, PolicyRows]) -> dict[str, str]:
    """Return whose columns each candidate uses: its own, or those of one with much the same items.

    The candidate that is least like those kept so far is kept next, so their order plays no part.
    """
    names = list(candidates)
    if len(names) <= MIN_WITH_COLUMNS:
        return {name: name for name in names}
    shared = _shared_choices(list(candidates.values()))
    kept = [shared.mean(axis=0).argmin()]
    nearest = shared[kept].max(axis=0)
    while nearest.min() < 0.5 or len(kept) < MIN_WITH_COLUMNS:
        nearest[kept] = np.inf
        kept.append(nearest.argmin())
        nearest = shared[kept].max(axis=0)
    closest = np.take(kept, shared[kept].argmax(axis=0))
    closest[kept] = kept
    return {name: names[i] for name, i in zip(names, closest, strict=True)}


def _shared_choices(policies: Sequence[PolicyRows]) -> np.ndarray:
    """Estimate the probability mass that each pair of policies has in common."""
    rows = slice(None, None, 1 + len(policies[0]) // COMPARED_ROUNDS)
    policies = [policy.take(rows) for policy in policies]
    uniforms = np.random.default_rng(0).random((len(policies[0]), 1))
    drawn = np.hstack([policy.sample(uniforms) for policy in policies])
    by_drawer = [policy.probabilities(drawn[:, [i]]) for i, policy in enumerate(policies)]
    drawn_probability = np.hstack(by_drawer)
    ratios = (policy.probabilities(drawn) / drawn_probability for policy in policies)
    return np.array([np.minimum(1, ratio).mean(axis=0) for ratio in ratios])


def preference(probability: np.ndarray, n_actions: int) -> np.ndarray:
    """Put a probability on a log scale, from 0 for never shown to 1 for always shown."""
    return np.log1p(probability * n_actions) / np.log1p(n_actions)


def _standard_scores(ranking: Ranking, actions: np.ndarray) -> np.ndarray:
    """Standardize each score among the user's scores of all items. With no vector, it is 0."""
    towers, user = ranking.towers, ranking.key[:, None]
    assert towers is not None
    scores = towers.scores(np.repeat(ranking.key, actions.shape[1]), actions.ravel())
    mean, deviation = towers.moments[:, user]
    is_defined = towers.known[towers.places(user, actions)] & (deviation > 0)
    excess = scores.reshape(actions.shape) - mean
    return np.divide(excess, deviation, out=np.zeros(actions.shape), where=is_defined)
