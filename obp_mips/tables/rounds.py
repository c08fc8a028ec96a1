"""Batches of the log, checked and turned into arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..rewards.crossfit import N_FOLDS
from .faults import Faults
from .items import Items
from .policy import TablePolicy
from .read.part import Batch
from .values import as_numbers, as_text, numbers_and_words


@dataclass(frozen=True)
class Rounds:
    """Per round. `number` is the place in the whole log; a missing column is None."""

    number: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    pscore: np.ndarray | None
    cluster: np.ndarray | None
    logging_key: np.ndarray | None
    target_keys: Sequence[np.ndarray | None]
    context_numbers: Sequence[np.ndarray]
    context_words: Sequence[pa.Array]

    def __len__(self) -> int:
        return len(self.action)

    def uniforms(self, seed: int, purpose: int) -> np.ndarray:
        """One per round, the same however the log is split into parts."""
        return _uniforms(self.number, seed, purpose)

    def folds(self, seed: int) -> np.ndarray:
        """A cluster's rounds share a fold, so no model is scored on a user it was fitted to."""
        unit = self.number if self.cluster is None else self.cluster
        return (_uniforms(unit, seed, 0) * N_FOLDS).astype(np.int8)

    def take(self, rows: np.ndarray) -> Rounds:
        return _apply(lambda column: column.take(rows), self)

    def __add__(self, other: Rounds) -> Rounds:
        def join(*pair: Any) -> Any:
            return (
                np.concatenate(pair) if isinstance(pair[0], np.ndarray) else pa.concat_arrays(pair)
            )

        return _apply(join, self, other)


def _apply(function: Any, *rounds: Rounds) -> Rounds:
    def over(*values: Any) -> Any:
        if isinstance(values[0], list):
            return [over(*each) for each in zip(*values, strict=True)]
        return None if values[0] is None else function(*values)

    return Rounds(*(over(*(getattr(r, field.name) for r in rounds)) for field in fields(Rounds)))


def _uniforms(units: np.ndarray, seed: int, purpose: int) -> np.ndarray:
    salt = np.random.default_rng([seed, purpose]).integers(2**63, dtype=np.uint64)
    return (pd.util.hash_array(units.astype(np.uint64) + salt) >> np.uint64(11)) / 2.0**53


@dataclass(frozen=True)
class Layout:
    """The log's columns, and the tables that they refer to."""

    action: str
    reward: str
    propensity: str | None
    cluster: str | None
    context: Sequence[str]
    items: Items
    logging: TablePolicy | None
    targets: Mapping[str, TablePolicy]

    @property
    def columns(self) -> list[str]:
        policies = [*self.targets.values(), *filter(None, [self.logging])]
        keys = [name for policy in policies for name in policy.key_names]
        named = [self.action, self.reward, self.propensity, self.cluster, *self.context, *keys]
        return list(dict.fromkeys(name for name in named if name is not None))

    def decode(self, batch: Batch, first: int, faults: Faults) -> Rounds | None:
        """The batch's rounds, numbered from `first`, or None once `faults` holds anything."""
        columns, decimal = batch.columns, batch.decimal
        action = self.items.ids.find(columns[self.action])
        faults.note(
            batch, action < 0, [self.action], f"an item that is missing from {self.items.name}"
        )
        reward = as_numbers(columns[self.reward], decimal)
        what = "a reward that is missing or is not a finite number"
        faults.note(batch, ~np.isfinite(reward), [self.reward], what)
        pscore = cluster = None
        if self.propensity is not None:
            pscore = as_numbers(columns[self.propensity], decimal)
            what = "a propensity that is not a number above 0 and at most 1"
            faults.note(batch, ~((pscore > 0) & (pscore <= 1 + 1e-6)), [self.propensity], what)
        if self.cluster is not None:
            text = as_text(columns[self.cluster])
            missing = text.is_null().to_numpy(zero_copy_only=False)
            faults.note(batch, missing, [self.cluster], "no value to cluster by")
            cluster = pd.util.hash_array(text.fill_null("").to_numpy(zero_copy_only=False))

        def key_of(policy: TablePolicy | None) -> np.ndarray | None:
            if policy is None or policy.keys is None:
                return None
            key = policy.keys.find(batch)
            faults.note(batch, key < 0, policy.key_names, f"no policy in {policy.name}")
            return key

        keys = key_of(self.logging), [key_of(policy) for policy in self.targets.values()]
        if self.logging is not None and self.logging.has_zeros:
            known = (action >= 0) & (True if keys[0] is None else keys[0] >= 0)
            impossible = np.zeros(len(batch), bool)
            at = self.logging.at(None if keys[0] is None else keys[0][known], action[known])
            impossible[known] = at.logged == 0
            what = f"an item that the logging policy {self.logging.name} never shows there"
            faults.note(batch, impossible, [*self.logging.key_names, self.action], what)
        if faults:
            return None
        context = [numbers_and_words(columns[name], decimal) for name in self.context]
        number = np.arange(first, first + len(batch))
        numbers, words = [n for n, _ in context], [w for _, w in context]
        return Rounds(number, action, reward, pscore, cluster, *keys, numbers, words)
