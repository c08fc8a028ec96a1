"""Some rounds with the two policies in them, and draws from the target there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..log import Log
from ..validation import require
from .base import PolicyRows

# Draws from the target policy, over all rounds. Their noise is then far below the log's own.
TOTAL_DRAWS = 2**17
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio.


@dataclass(frozen=True)
class Pair:
    """Checked rounds, the policy to evaluate and, if it was kept, the policy that logged them.

    With an `exposure` for each round, the policies are mixtures over a list's slots. A `reference`
    stands in for an unknown logging policy, and can show the same items. `is_narrow` says that the
    logging policy can show far fewer items in a round than the reference, or than the log holds,
    and that nothing says which.
    """

    log: Log
    target: PolicyRows
    known_logging: PolicyRows | None
    exposure: np.ndarray | None = None
    reference: PolicyRows | None = None
    is_narrow: bool = False

    @property
    def logging(self) -> PolicyRows:
        assert self.known_logging is not None
        return self.known_logging

    def check_logged_actions(self) -> None:
        """Raise if the logging policy gives a logged action no probability.

        Call this after the first sweep, when those probabilities cost nothing more.
        """
        if self.known_logging is not None and self.logging.has_zeros:
            logged = self.logging.logged
            rule = "give each logged `action` a probability above 0"
            require(logged > 0, self.logging.name, rule, logged)

    @cached_property
    def unlogged_action_mass(self) -> float:
        return float(self.target.mass[self.log.action_counts == 0].sum()) / len(self.log)


def n_draws_for(n_rounds: int) -> int:
    return min(32, max(4, TOTAL_DRAWS // n_rounds))


@dataclass(frozen=True)
class Draws:
    """`count` actions from the target policy in each round. `seed` drives all random choices."""

    pair: Pair
    count: int
    seed: int

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a separate stream for each purpose, so that no step shifts another's draws."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def actions(self) -> np.ndarray:
        """The drawn actions, `(rounds, count)`, stratified within each round."""
        log = self.pair.log
        offset = log.uniforms(self.seed, "draws")
        if log.count is not None:  # A few rounds stand for many, so their draws must spread evenly.
            offset = (np.asarray(log.number).astype(np.uint64) * GOLDEN >> np.uint64(11)) * 2.0**-53
        return self.pair.target.sample((np.arange(self.count) + offset[:, None]) / self.count)

    @cached_property
    def share(self) -> np.ndarray:
        return np.full(len(self.pair.log), 1 / self.count)

    def with_shares(self, most_listed: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield an action for each round with its weight, once for each draw.

        With at most `most_listed` actions, yield every action with its exact probability instead.
        """
        target = self.pair.target
        if target.n_actions > most_listed:
            return ((action, self.share) for action in self.actions.T)
        listed = (np.full(len(target), action) for action in range(target.n_actions))
        return ((action, target.take(slice(None), action).logged) for action in listed)
