"""What the estimators need from a policy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..checks import check_distributions
from ..log import Log
from ..numerics.threads import in_lanes, one_blas_thread, slices
from . import kernels
from .ranking import Ranking

# A block of this many probabilities stays in the cache while several kernels read it.
BLOCK_ELEMENTS = 2**17
#: A batch has few enough rounds for a policy to list no more items than this in them all.
MAX_LISTED = 2**22

#: A value per action, or a function from (rows, their block) to a value per row and action.
Values = np.ndarray | Callable[[slice, np.ndarray], np.ndarray]


class Policy(ABC):
    """A compact description of a policy, accepted as `action_dist` and as `pi_b`."""

    n_actions: int

    @property
    def has_ranks(self) -> bool:
        """Whether it was given as ranked items, and not as probabilities."""
        return False

    @property
    def width(self) -> int:
        """About how many items it lists afresh for each round."""
        return 1

    @property
    def n_eligible(self) -> int:
        """About how many items it chooses among."""
        return self.n_actions

    @abstractmethod
    def at(self, log: Log, name: str) -> PolicyRows:
        """This policy's distributions in the rounds of `log`. Errors call it `name`."""

    def by_slot(self, log: Log, slots: Sequence[int]) -> np.ndarray:
        """`(slots, rounds)`: the probability of each round's action, had it been in each slot."""
        return self.in_slots(log, slots, log.action[:, None])[..., 0]

    def in_slots(self, log: Log, slots: Sequence[int], actions: np.ndarray) -> np.ndarray:
        """The same, of each round's row of `actions`."""
        return np.tile(self.at(log, "policy").probabilities(actions), (len(slots), 1, 1))

    def pooled(self, shares: Mapping[int, float]) -> Policy:
        """The policy that, in each of these slots, shows their mixture."""
        return self

    def favourites(self, log: Log) -> Ranking | None:
        """Its items in each round from the likeliest, if it is one that tells."""
        return None

    def was_trained_on(self, log: Log) -> bool:
        """Whether it knows that it was."""
        return False


@dataclass(frozen=True)
class Summary:
    logged: np.ndarray
    mass: np.ndarray
    has_zeros: bool


class PolicyRows(ABC):
    """One distribution over actions for each round of a log, handed out in blocks of rounds."""

    #: Whether a block is computed by a matrix product, and so costs more than it does to read.
    is_computed = False
    #: A recommender's ranks and scores in these rounds.
    ranking: Ranking | None = None

    def __init__(self, name: str, action: np.ndarray, n_actions: int) -> None:
        self.name, self.action, self.n_actions = name, action, n_actions
        self._summary: Summary | None = None

    def __len__(self) -> int:
        return len(self.action)

    @abstractmethod
    def block(self, rows: slice) -> np.ndarray:
        """A contiguous `(rows, n_actions)` float array, not to be written to."""

    def take(self, rows: np.ndarray | slice, action: np.ndarray | None = None) -> PolicyRows:
        """The policy in some of the rounds, with `action` in place of the logged ones if given."""
        taken = self._take(rows, self.action[rows] if action is None else action)
        taken.ranking = self.ranking and self.ranking.take(rows)
        return taken

    def during(self, log: Log) -> PolicyRows:
        """From a row for each round of a whole log, those of that log or of a sample of it."""
        if not isinstance(number := log.number, range):
            return self.take(number)
        return self if len(log) == len(self) else self.take(slice(number.start, number.stop))

    @abstractmethod
    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> PolicyRows: ...

    @property
    def block_size(self) -> int:
        return max(1, BLOCK_ELEMENTS // self.n_actions)

    @property
    def needs_scan(self) -> bool:
        return self._summary is None

    @property
    def _scanned(self) -> Summary:
        if self._summary is None:
            sweep([self], lambda *_: None)
        assert self._summary is not None
        return self._summary

    @property
    def logged(self) -> np.ndarray:
        """The probability of each round's logged action."""
        return self._scanned.logged

    @property
    def mass(self) -> np.ndarray:
        """The probability of each action, summed over the rounds."""
        return self._scanned.mass

    def mass_of(self, log: Log) -> np.ndarray:
        """`mass`, over all the rounds that those of its log stand for."""
        return self.mass if log.count is None else self.spread(1.0 * log.count[:, None])[:, 0]

    @property
    def has_zeros(self) -> bool:
        """Whether some action may have no probability in some round."""
        return self._scanned.has_zeros

    @property
    def single(self) -> np.ndarray | None:
        """The one distribution of every round, if the policy's form shows that there is one."""
        return None

    @property
    def recommenders(self) -> Sequence[PolicyRows]:
        """The policies whose ranks and scores are behind it: itself, or an A/B test's arms."""
        return (self,)

    def listing(self) -> sparse.csr_matrix | None:
        """Its probabilities, if its form shows that each round has only a few."""
        return None

    def scaled(self, values: Values) -> PolicyRows:
        """Each probability times `values`, to take an expectation with the same kernels."""
        return _Scaled(self, values)

    def probabilities(self, actions: np.ndarray) -> np.ndarray:
        """The probability of each of a round's `actions`, which has a row per round."""
        probs = np.empty(actions.shape)

        def visit(rows: slice, block: np.ndarray) -> None:
            probs[rows] = np.take_along_axis(block, actions[rows], axis=1)

        sweep([self], visit)
        return probs

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        """Invert each round's CDF at its row of ascending `uniforms`.

        Every form of a policy inverts in the order of the actions, so all draw the same actions.
        """
        drawn = np.empty(uniforms.shape, np.int32)
        sweep([self], lambda rows, block: kernels.invert(block, uniforms[rows], drawn[rows]))
        return drawn

    def spread(self, values: np.ndarray) -> np.ndarray:
        """`policy.T @ values`: per action, the rounds' values weighted by its probability."""
        total = np.zeros((self.n_actions, values.shape[1]))
        for rows in slices(len(self), max(64, self.block_size)):
            total += self.block(rows).T @ values[rows]
        return total


class _Scaled(PolicyRows):
    def __init__(self, policy: PolicyRows, values: Values) -> None:
        super().__init__(policy.name, policy.action, policy.n_actions)
        self._policy, self._values = policy, values

    @property
    def needs_scan(self) -> bool:
        return False

    def block(self, rows: slice) -> np.ndarray:
        block, values = self._policy.block(rows), self._values
        return np.multiply(block, values(rows, block) if callable(values) else values, order="C")

    def _take(self, rows: np.ndarray | slice, action: np.ndarray) -> PolicyRows:
        raise NotImplementedError("Take the rounds first, and then scale them")


def sweep(
    policies: Sequence[PolicyRows], visit: Callable[..., object], scans: bool = False
) -> None:
    """Call `visit(rows, *blocks)` over all rounds, from several threads.

    A policy's first sweep also validates and summarizes it, while each block is in the cache:
    reading the arrays a second time would cost as much as the estimate itself. With `scans`, it is
    every policy's first, and `visit` does the work of `kernels.scan` on its `mass` and `sums`.
    """
    n_rounds, n_actions = len(policies[0]), policies[0].n_actions
    new = [i for i, policy in enumerate(policies) if policy.needs_scan]
    logged = np.empty((len(new), n_rounds))

    def work(lane: Iterator[slice]) -> tuple[np.ndarray, np.ndarray]:
        mass, zeros = np.zeros((len(new), n_actions)), np.zeros(len(new))
        for rows in lane:
            blocks = [policy.block(rows) for policy in policies]
            sums = np.empty((len(new), len(blocks[0]), 2))
            if scans:
                visit(rows, *blocks, mass=mass, sums=sums)
            for k, i in enumerate(new):
                if not scans:
                    kernels.scan(blocks[i], mass[k], sums[k])
                n_zeros = kernels.settle(
                    blocks[i], sums[k], policies[i].action[rows], logged[k, rows]
                )
                if n_zeros < 0:
                    check_distributions(blocks[i], policies[i].name, rows.start)
                zeros[k] += n_zeros
            if not scans:
                visit(rows, *blocks)
        return mass, zeros

    with one_blas_thread:
        lanes = in_lanes(n_rounds, max(policy.block_size for policy in policies), work)
    mass, zeros = (np.sum(parts, axis=0) for parts in zip(*lanes, strict=True))
    for k, i in enumerate(new):
        policies[i]._summary = Summary(logged[k], mass[k], bool(zeros[k]))
