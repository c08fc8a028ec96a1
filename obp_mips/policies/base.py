"""The two interfaces of a policy.

A `Policy` describes how items are chosen, whatever the log. Its `at` method returns `PolicyRows`:
one probability distribution over the items for each round of a given log.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..log import Log
from ..numerics.threads import in_lanes, one_blas_thread, slices
from ..validation import check_distributions
from . import kernels
from .ranking import Ranking

# A block of this many probabilities stays in the cache while several kernels read it.
BLOCK_ELEMENTS = 2**17
#: The most items that a policy should list over all the rounds of one batch.
MAX_LISTED = 2**22

#: A value per action, or a function from (rows, their block) to a value per row and action.
Values = np.ndarray | Callable[[slice, np.ndarray], np.ndarray]


class Policy(ABC):
    """A compact description of a policy, accepted as `action_dist` and as `pi_b`."""

    n_actions: int

    @property
    def has_ranks(self) -> bool:
        """Whether the user gave it as ranks or scores, rather than as probabilities."""
        return False

    @property
    def width(self) -> int:
        """About how many items it handles for each round. Batches are sized by this."""
        return 1

    @property
    def n_eligible(self) -> int:
        """About how many items it can choose among in one round."""
        return self.n_actions

    @abstractmethod
    def at(self, log: Log, name: str) -> PolicyRows:
        """Return its distribution in each round of `log`. Error messages call it `name`."""

    def by_slot(self, log: Log, slots: Sequence[int]) -> np.ndarray:
        """Return `(slots, rounds)`: the chance of each logged item in each of the `slots`."""
        return self.in_slots(log, slots, log.action[:, None])[..., 0]

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        """Return `(slots, rounds, k)`: the chance of each round's k `actions` in each slot."""
        return np.tile(self.at(log, "policy").probabilities(actions), (len(slots), 1, 1))

    def pooled(self, shares: Mapping[int, float]) -> Policy:
        """Return the mixture of its slots, each weighted by its share in `shares`."""
        return self

    def favourites(self, log: Log) -> Ranking | None:
        """Return its ranking of the items in each round, or None if it prefers none."""
        return None

    def was_trained_on(self, log: Log) -> bool:
        """Whether its own record, which `learn` writes, says that it was trained on `log`."""
        return False


@dataclass(frozen=True)
class RowSums:
    """What one pass over all probabilities gives. See the properties of `PolicyRows`."""

    logged: np.ndarray
    mass: np.ndarray
    has_zeros: bool


class PolicyRows(ABC):
    """A distribution over the items for each round of a log.

    A subclass must give `block`, from which everything else follows by passes over the rounds. A
    compact form overrides the other methods, so that no array of rounds x items is built.
    """

    #: Whether a block is computed by a matrix product, and so costs more than it does to read.
    is_computed = False
    #: A recommender's ranks and scores in these rounds.
    ranking: Ranking | None = None

    def __init__(self, name: str, action: np.ndarray, n_actions: int) -> None:
        self.name = name
        self.action = action
        self.n_actions = n_actions
        self._row_sums: RowSums | None = None

    def __len__(self) -> int:
        return len(self.action)

    @abstractmethod
    def block(self, rows: slice) -> np.ndarray:
        """Return the probabilities in these rounds, as a read-only `(rows, n_actions)` array."""

    def take(self, rows: np.ndarray | slice, action: np.ndarray | None = None) -> PolicyRows:
        """Return the policy in some of the rounds. `action` replaces their logged items."""
        taken = self._take(rows, self.action[rows] if action is None else action)
        taken.ranking = None if self.ranking is None else self.ranking.take(rows)
        return taken

    def during(self, log: Log) -> PolicyRows:
        """Given rows for a whole log, return those for `log`, which is a part of it."""
        if not isinstance(log.number, range):
            return self.take(log.number)
        if len(log) == len(self):
            return self
        return self.take(slice(log.number.start, log.number.stop))

    @abstractmethod
    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> PolicyRows: ...

    @property
    def block_size(self) -> int:
        return max(1, BLOCK_ELEMENTS // self.n_actions)

    @property
    def needs_scan(self) -> bool:
        """Whether its probabilities have yet to be validated and summed by `sweep`."""
        return self._row_sums is None

    @property
    def _scanned(self) -> RowSums:
        if self._row_sums is None:
            sweep([self], lambda *_: None)
        assert self._row_sums is not None
        return self._row_sums

    @property
    def logged(self) -> np.ndarray:
        """The probability of each round's logged action."""
        return self._scanned.logged

    @property
    def mass(self) -> np.ndarray:
        """The probability of each action, summed over the rounds."""
        return self._scanned.mass

    def mass_of(self, log: Log) -> np.ndarray:
        """Return `mass`, with each round counted as often as `log.count` says."""
        return self.mass if log.count is None else self.spread(1.0 * log.count[:, None])[:, 0]

    @property
    def has_zeros(self) -> bool:
        """Whether some action may have no probability in some round."""
        return self._scanned.has_zeros

    @property
    def single(self) -> np.ndarray | None:
        """The distribution that all rounds share, or None if they may differ."""
        return None

    @property
    def recommenders(self) -> Sequence[PolicyRows]:
        """The policies that it mixes: the arms of an A/B test, or else only itself."""
        return (self,)

    def listing(self) -> sparse.csr_matrix | None:
        """Return a sparse matrix of rounds x items, or None if a round may have very many."""
        return None

    def scaled(self, values: Values) -> PolicyRows:
        """Return each probability times its item's value. A row's sum is then an expectation."""
        return _Scaled(self, values)

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        """Return the probability of each entry of `actions`, which has a row for each round."""
        probs = np.empty(actions.shape)

        def visit(rows: slice, block: np.ndarray) -> None:
            probs[rows] = np.take_along_axis(block, actions[rows], axis=1)

        sweep([self], visit)
        return probs

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        """Draw an item for each entry of `uniforms`, whose rows must ascend.

        Every form of a policy inverts its CDF in the order of the items, so all draw the same ones.
        """
        drawn = np.empty(uniforms.shape, np.int32)
        sweep([self], lambda rows, block: kernels.invert(block, uniforms[rows], drawn[rows]))
        return drawn

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return `probabilities.T @ values`, for `values` with a row for each round."""
        total = np.zeros((self.n_actions, values.shape[1]))
        for rows in slices(len(self), max(64, self.block_size)):
            total += self.block(rows).T @ values[rows]
        return total


class _Scaled(PolicyRows):
    def __init__(self, policy: PolicyRows, values: Values) -> None:
        super().__init__(policy.name, policy.action, policy.n_actions)
        self._policy = policy
        self._values = values

    @property
    def needs_scan(self) -> bool:
        return False

    def block(self, rows: slice) -> np.ndarray:
        block = self._policy.block(rows)
        values = self._values(rows, block) if callable(self._values) else self._values
        return np.multiply(block, values, order="C")

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> PolicyRows:
        raise NotImplementedError("Take the rounds first, and then scale them")


def sweep(
    policies: Sequence[PolicyRows], visit: Callable[..., object], scans: bool = False
) -> None:
    """Call `visit(rows, *blocks)` over all rounds, from several threads.

    A policy's first sweep also validates and summarizes it, while each block is in the cache:
    reading the arrays a second time would cost as much as the estimate itself.

    With `scans`, `visit` also takes `mass` and `sums`, and fills them as `kernels.scan` would. This
    must then be the first sweep of every policy.
    """
    n_rounds, n_actions = len(policies[0]), policies[0].n_actions
    unscanned = [i for i, policy in enumerate(policies) if policy.needs_scan]
    logged = np.empty((len(unscanned), n_rounds))

    def work(lane: Iterator[slice]) -> tuple[np.ndarray, np.ndarray]:
        mass = np.zeros((len(unscanned), n_actions))
        zeros = np.zeros(len(unscanned))
        for rows in lane:
            blocks = [policy.block(rows) for policy in policies]
            sums = np.empty((len(unscanned), len(blocks[0]), 2))
            if scans:
                visit(rows, *blocks, mass=mass, sums=sums)
            for k, i in enumerate(unscanned):
                policy, block = policies[i], blocks[i]
                if not scans:
                    kernels.scan(block, mass[k], sums[k])
                n_zeros = kernels.settle(block, sums[k], policy.action[rows], logged[k, rows])
                if n_zeros < 0:
                    check_distributions(block, policy.name, rows.start)
                zeros[k] += n_zeros
            if not scans:
                visit(rows, *blocks)
        return mass, zeros

    with one_blas_thread:
        lanes = in_lanes(n_rounds, max(policy.block_size for policy in policies), work)
    mass, zeros = (np.sum(parts, axis=0) for parts in zip(*lanes, strict=True))
    for k, i in enumerate(unscanned):
        policies[i]._row_sums = RowSums(logged[k], mass[k], has_zeros=bool(zeros[k]))
