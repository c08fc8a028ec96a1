"""A semi-synthetic case on MovieLens 100K (Harper and Konstan, 2015), which the user supplies.

Users, films, genres and years are real. The expected reward is a rank-10 completion of the real
ratings, so genres and years explain only part of it: the case has a natural direct effect.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

import obp_mips as om

from .harder import EPSILON, draw

RANK, PENALTY, NOISE = 10, 10.0, 1.0
N_GENRES = 6


@dataclass(frozen=True)
class MovieLens:
    users: np.ndarray  # The context: each user's latent factors.
    expected_reward: np.ndarray
    popularity: np.ndarray
    features: np.ndarray  # The decade, and whether the film is in each of the commonest genres.

    def log(self, n_rounds: int, world: int, seed: int) -> tuple[dict[str, Any], np.ndarray, float]:
        """Logging favours popular films. A world's target is greedy on its own noisy ratings."""
        q = self.expected_reward
        scores = q + np.random.default_rng([world, 12]).normal(scale=0.5, size=q.shape)
        target = om.epsilon_greedy_policy(scores, EPSILON)
        logging = softmax(0.5 * np.log(self.popularity))
        rng = np.random.default_rng([world, seed, 13])
        user = rng.integers(len(q), size=n_rounds)
        pi_b = np.broadcast_to(logging[:, None], (n_rounds, len(logging), 1))
        action = draw(rng, pi_b)[:, 0]
        feedback = {
            "context": self.users[user],
            "action": action,
            "action_embed": self.features[action],
            "reward": rng.normal(q[user, action], NOISE),
            "pi_b": pi_b,
            "pscore": logging[action],
            "p_e_a": np.eye(self.features.max() + 1)[self.features].transpose(0, 2, 1),
        }
        return feedback, target[user], float((q * target[:, :, 0]).sum(axis=1).mean())


@lru_cache(maxsize=1)
def load(folder: str) -> MovieLens:
    ratings, year, genres = _read(Path(folder))
    table = ratings.pivot(index="user", columns="item", values="rating").reindex(columns=year.index)
    users, completed = _complete(table.to_numpy())
    decade = (year.fillna(year.median()).clip(1950, 1999).astype(int) - 1950) // 10
    common = genres[genres.sum().nlargest(N_GENRES).index]
    return MovieLens(users, completed, table.count().to_numpy() + 1, np.c_[decade, common])


def _read(folder: Path) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    """Read GroupLens's files (u.data, u.item) or RecBole's (ml-100k.inter, ml-100k.item)."""
    columns = {"sep": "\t", "names": ["user", "item", "rating", "time"]}
    if (folder / "u.data").exists():
        items = pd.read_csv(
            folder / "u.item", sep="|", header=None, index_col=0, encoding="latin-1"
        )
        year = pd.to_numeric(items[2].str[-4:], errors="coerce")
        return pd.read_csv(folder / "u.data", **columns), year, items.loc[:, 5:]
    items = pd.read_csv(folder / "ml-100k.item", sep="\t", index_col=0, encoding="latin-1")
    year = pd.to_numeric(items["release_year:token"], errors="coerce")
    genres = items["class:token_seq"].str.get_dummies(" ")
    return pd.read_csv(folder / "ml-100k.inter", header=0, **columns), year, genres


def _complete(ratings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Alternating ridge regressions. Returns the users' factors, and every predicted rating."""
    seen, mean = ~np.isnan(ratings), np.nanmean(ratings)
    centred = np.where(seen, ratings - mean, 0)

    def solve(mask: np.ndarray, values: np.ndarray, other: np.ndarray) -> np.ndarray:
        grams = np.tensordot(mask, other[:, :, None] * other[:, None], axes=1)
        return np.linalg.solve(grams + PENALTY * np.eye(RANK), (values @ other)[..., None])[..., 0]

    items = np.random.default_rng(0).normal(scale=0.1, size=(ratings.shape[1], RANK))
    for _ in range(15):
        users = solve(seen * 1.0, centred, items)
        items = solve(seen.T * 1.0, centred.T, users)
    return users, np.clip(mean + users @ items.T, 1, 5)
