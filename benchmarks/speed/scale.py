"""Speed and memory with a million items: `python -m benchmarks.scale`. It needs about 6 GB."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import obp_mips as om

from .measure import peak_mb, report, seconds


def top_k_work(n_rounds: int, n_actions: int) -> tuple[Callable[..., Any], Callable[[], float]]:
    """Our estimate, from building the policies to the interval, and IPS in plain NumPy."""
    rng = np.random.default_rng(0)
    # Every round has its own ten items, which is the worst case for the cache.
    gaps = rng.integers(1, n_actions // 10, (n_rounds, 10), np.int32)
    actions = (
        rng.integers(n_actions, size=(n_rounds, 1), dtype=np.int32) + gaps.cumsum(1, np.int32)
    ) % n_actions
    probs = np.full((n_rounds, 10), 0.1)
    popularity = rng.dirichlet(np.full(n_actions, 2.0))
    action = rng.permutation(np.repeat(np.arange(n_actions), rng.multinomial(n_rounds, popularity)))
    reward, features = rng.random(n_rounds), rng.integers(10, size=(n_actions, 4))

    def ours(method: str | None = None) -> om.Estimate:
        estimator = om.MIPS(
            embedding_selection_method=method, weight_model=om.CatalogWeights(features)
        )
        target = om.TopKPolicy(actions, probs, n_actions)
        return estimator.estimate(
            reward, action, pi_b=om.SharedPolicy(popularity), action_dist=target
        )

    def plain_ips() -> float:
        target = (probs * (actions == action[:, None])).sum(axis=1)
        return np.mean(reward * target / popularity[action])

    return ours, plain_ips


def softmax_work(n_rounds: int, n_actions: int) -> tuple[Callable[..., Any], Callable[[], None]]:
    """Our estimate, and the normalizers alone in torch, at the fastest of three block sizes."""
    rng = np.random.default_rng(0)
    sizes = (n_rounds, n_actions)
    towers = [[rng.normal(0, 0.4, (n, 32)).astype(np.float32) for n in sizes] for _ in range(2)]
    action, reward = rng.integers(n_actions, size=n_rounds), rng.random(n_rounds)
    model = om.CatalogWeights(rng.integers(10, size=(n_actions, 4)))

    def ours(method: str | None = None) -> om.Estimate:
        target, logging = (om.SoftmaxPolicy(contexts, items) for contexts, items in towers)
        estimator = om.MIPS(embedding_selection_method=method, weight_model=model)
        return estimator.estimate(reward, action, pi_b=logging, action_dist=target)

    def normalizers(block: int, rounds: int = n_rounds) -> None:
        for contexts, items in towers:
            for part in torch.from_numpy(contexts[:rounds]).split(block):
                torch.logsumexp(part @ torch.from_numpy(items).T, dim=1)

    best = min(
        (32, 64, 256), key=lambda block: seconds(lambda: normalizers(block, 1024), repeats=3)
    )
    return ours, lambda: normalizers(best)


def top_k() -> None:
    top_k_work(1000, 100)[0]()  # Compile.
    ours, plain = top_k_work(10_000_000, 1_000_000)
    fewer_rounds, fewer_items = (
        top_k_work(1_000_000, 1_000_000)[0],
        top_k_work(10_000_000, 100_000)[0],
    )
    works = ours, plain, lambda: ours("exact"), fewer_rounds, fewer_items
    full, ips, exact, short, small = seconds(*works, repeats=3)
    report(
        "Top-10: time over NumPy IPS", full / ips, f"{full:.2f} s against {ips:.2f} s", at_most=5
    )
    report("Top-10: extra MB", peak_mb(ours), at_most=1000)
    detail = f"{len(ours('exact').selection_path)} subsets in {exact:.1f} s"
    report("Top-10: exact SLOPE++ over no selection", exact / full, detail, at_most=10)
    report("Top-10: time for ten times the rounds", full / short, at_most=12)
    report("Top-10: time for ten times the items", full / small, at_most=12)


def softmax() -> None:
    softmax_work(1000, 100)[0]("exact")  # Compile.
    ours, normalizers = softmax_work(100_000, 100_000)
    fewer_rounds, fewer_items = softmax_work(10_000, 100_000)[0], softmax_work(100_000, 10_000)[0]
    works = ours, normalizers, fewer_rounds, fewer_items, lambda: fewer_rounds("exact")
    full, reference, short, small, exact = seconds(*works)
    detail = f"{full:.1f} s against {reference:.1f} s"
    report("Softmax: time over torch.logsumexp", full / reference, detail, at_most=2)
    report("Softmax: extra MB", peak_mb(ours), at_most=1000)
    report("Softmax: time for ten times the rounds", full / short, at_most=12)
    report("Softmax: time for ten times the items", full / small, at_most=12)
    report("Softmax: exact SLOPE++ over no selection", exact / short, "10,000 rounds", at_most=3)


def main() -> None:
    warnings.simplefilter("ignore")
    top_k()
    softmax()
