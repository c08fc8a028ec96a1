"""Weights from a likelihood function that the caller supplies."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...alerts import Alert
from ...numerics.categories import Dims, split_columns
from ...numerics.sampling import sample as sample_of
from ...numerics.threads import slices
from ...policies import PolicyRows, sweep
from ...policies.pair import Draws, Pair
from ...validation import as_numbers, require
from . import misfit
from .weighting import BayesWeighting, Embeddings

MAX_CHECKED_ELEMENTS = 2**22
GRID_POINTS = 64
MAX_GRID_LIKELIHOODS = 2e10


class LikelihoodWeighting(BayesWeighting):
    def __init__(self, pair: Pair, draws: Draws, likelihood: Callable[..., np.ndarray]) -> None:
        super().__init__(pair, draws)
        self._likelihood = likelihood
        self._action_embed = pair.log.given_embedding

    def marginals(
        self, first: PolicyRows, second: PolicyRows, sample: Embeddings, subsets: Sequence[Dims]
    ) -> Sequence[np.ndarray]:
        everything = np.arange(len(self.pair.log))
        rounds, source = everything[sample.rounds], everything[sample.source]
        out = np.empty((2, len(subsets), len(rounds)))
        is_logged = sample.source is sample.rounds
        shift = None if is_logged else self._logged_log_likelihood

        def visit(rows: slice, *blocks: np.ndarray) -> None:
            embed = self._action_embed.take(source[rows], axis=0)
            values = self._call(rounds[rows], embed)
            if is_logged:
                logged = values[np.arange(len(values)), sample.action[rows]]
                rule = "have a likelihood above 0 in `p_e_a`, given the logged `action`"
                require(logged > 0, "action_embed", rule, logged, rounds[rows][0])
            is_factored = values.ndim == 3
            if is_factored:
                with np.errstate(divide="ignore"):
                    values = np.log(values)
            for s, dims in enumerate(subsets):
                if is_factored:
                    total = values[:, :, dims].sum(axis=2)
                    # Draws are compared across rounds, so their scale may depend on e alone.
                    top = total.max(axis=1) if shift is None else shift[source[rows]]
                    likelihood = np.exp(np.minimum(total - top[:, None], 700))
                elif dims == self.dims:
                    likelihood = values
                else:
                    likelihood = self._sum_out(rounds[rows], embed, dims)
                for p, block in enumerate(blocks):
                    out[p, s, rows] = np.einsum("ia,ia->i", block, likelihood)

        sweep([first, second], visit)
        return list(out)

    @cached_property
    def _logged_log_likelihood(self) -> np.ndarray:
        """log p(e|x, a) of each round's logged embedding and action."""
        log = self.pair.log
        parts = []
        for rows in slices(len(log), self.pair.target.block_size):
            values = self._call_on_logged(np.arange(rows.start, rows.stop))
            logged = values[np.arange(len(values)), log.action[rows]]
            parts.append(np.log(logged).reshape(len(logged), -1).sum(axis=1))
        return np.concatenate(parts)

    def samples(self, exact: bool = False) -> Iterator[tuple[Embeddings, np.ndarray]]:
        return iter(self._exchanged)

    @cached_property
    def _exchanged(self) -> list[tuple[Embeddings, np.ndarray]]:
        """A likelihood cannot be sampled, so rounds borrow the embeddings of a small group.

        Round i gives e_j the share p(e_j|x_i, target) / sum_l p(e_j|x_l, logging), over the l in
        their group. This is multiple importance sampling, and is unbiased.
        """
        pair = self.pair
        n_rounds, size = len(pair.log), self.draws.count
        place = self.draws.rng("groups").permutation(n_rounds)
        round_at = np.argsort(place)
        group_start = place // size * size
        group_size = np.minimum(size, n_rounds - group_start)
        drawn = []
        pooled = np.zeros(n_rounds)
        for shift in range(size):
            source = round_at[group_start + (place + shift) % group_size]
            sample = Embeddings(slice(None), pair.log.action[source], source)
            marginals = self.marginals(pair.target, pair.logging, sample, [self.dims])
            target, logging = (marginal[0] * (shift < group_size) for marginal in marginals)
            drawn.append((sample, target))
            pooled += np.bincount(source, logging, n_rounds)
        return [(sample, target / pooled[sample.source]) for sample, target in drawn]

    def unsupported_mass(self, dims: Dims) -> float:
        """Borrowed embeddings all come from the log, so what they miss shows in their shares."""
        if self.has_full_support:
            return 0.0
        reached = sum(share for _, share in self._exchanged)
        lost = 1 - np.mean(reached)
        noise = 3 * np.std(reached) / np.sqrt(len(self.pair.log) / 4)
        return float(lost) if lost > noise else 0.0

    def alerts(self) -> Iterator[Alert]:
        log, logging = self.pair.log, self.pair.logging
        rounds = log.independent_rows()
        rounds = rounds[sample_of(rounds, max(200, MAX_CHECKED_ELEMENTS // log.n_actions))]
        parts = []
        for rows in slices(len(rounds), logging.block_size):
            values = self._call_on_logged(rounds[rows])
            prior = logging.take(rounds[rows]).block(slice(None))
            with np.errstate(divide="ignore"):
                log_likelihood = np.log(values).reshape(*values.shape[:2], -1).sum(axis=2)
                posterior = softmax(log_likelihood + np.log(prior), axis=1)
            parts.append(misfit.calibration(posterior.T, log.action[rounds[rows]]))
        gap, variance = np.sum(parts, axis=0)
        return misfit.likelihood_alerts(gap, variance)

    def _call_on_logged(self, rounds: np.ndarray) -> np.ndarray:
        return self._call(rounds, self._action_embed.take(rounds, axis=0))

    def _call(self, rounds: np.ndarray, embed: pd.DataFrame | np.ndarray) -> np.ndarray:
        """Return the checked likelihood of `embed` under each action, in these rounds' contexts."""
        log = self.pair.log
        name = "p_e_a(context, action_embed)"
        context = None if log.context is None else log.context[rounds]
        values = as_numbers(self._likelihood(context, embed), name, (2, 3))
        shape = (len(rounds), log.n_actions, len(self.dims))
        if values.shape != shape[: values.ndim]:
            raise ValueError(
                f"`{name}` must have shape {shape[:2]} or {shape} for a block of {shape[0]} rows, "
                f"but it has shape {values.shape}"
            )
        valid = np.isfinite(values) & (values >= 0)
        require(valid, name, "be finite and non-negative", values, rounds[0])
        return values.astype(np.float64, copy=False)

    def _sum_out(
        self, rounds: np.ndarray, embed: pd.DataFrame | np.ndarray, dims: Dims
    ) -> np.ndarray:
        """The likelihood of `dims` alone: the joint one, summed over a grid of the others."""
        dropped = [dim for dim in self.dims if dim not in dims]
        grids = [self._grid(dim) for dim in dropped]
        n_points = math.prod(map(len, grids))
        remedy = "Return one factor per dimension, with shape (rows, n_actions, n_dims)"
        if n_points * len(self.pair.log) * self.pair.log.n_actions > MAX_GRID_LIKELIHOODS:
            raise ValueError(
                f"Dropping dimensions {dropped} from the joint likelihood `p_e_a` would take "
                f"{n_points:,} passes over the log. {remedy}, or raise `min_emb_dim`"
            )
        halves = np.zeros((2, len(rounds), self.pair.log.n_actions))
        embed = embed.copy()
        for point in itertools.product(*(range(len(grid)) for grid in grids)):
            for dim, grid, i in zip(dropped, grids, point, strict=True):
                if isinstance(embed, pd.DataFrame):
                    embed[embed.columns[dim]] = grid[i]
                else:
                    embed[:, dim] = grid[i]
            halves[sum(point) % 2] += self._call(rounds, embed)
        total = halves.sum(axis=0)
        # On a grid that is fine enough, alternate points give the same integral.
        smooth = all(dim in self.embedding.numbers for dim in dropped)
        if smooth and np.abs(halves[0] - halves[1]).sum() > 0.1 * total.sum():
            raise ValueError(
                f"`p_e_a` is too sharply peaked in dimensions {dropped} to integrate them out on "
                f"{GRID_POINTS} points. {remedy}"
            )
        return total

    def _grid(self, dim: int) -> np.ndarray:
        if dim not in self.embedding.numbers:
            return pd.unique(split_columns(self._action_embed)[dim])
        values = self.embedding.numbers[dim]
        return np.linspace(values.min(), values.max(), GRID_POINTS)
