"""A model that is a function: it is called in batches, and its results become a table of scores.

It is asked once for each distinct context, about the items of that context's pools or about all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...numerics.categories import combine, representatives
from ...numerics.threads import slices
from ...progress import phase
from ...read.labels import id_hashes
from ...read.table import Table
from ..items.catalogue import Items
from ..log.table import LogTable, is_among
from .nested import SCORE
from .pools import Pools
from .retrained import typed

MAX_PAIRS = 50_000_000
BATCH_ROWS = 2**17
CONTEXT = "(context)"  # A column that numbers the log's distinct contexts.


def is_function(source: Any) -> bool:
    return callable(source) and not hasattr(source, "columns")


def with_context_numbers(log: LogTable) -> LogTable:
    """Return the log with a column `CONTEXT`, which is worked out when it is first needed."""
    numbers = Contexts(log)

    def column(first: int, n_rows: int) -> pa.Array:
        return pa.array(numbers.of_round[first : first + n_rows])

    return log.with_lazy_column(CONTEXT, column, is_listed=False)


@dataclass(frozen=True)
class Contexts:
    """The distinct values of what a function is told of a round."""

    log: LogTable

    @property
    def keys(self) -> list[str]:
        """The columns that make a context. Those of the users' table follow from them."""
        log = self.log
        names = [*log.user_id_columns(), *log.user_keys, *log.context]
        return list(dict.fromkeys(map(log.table.header.spelling, names)))

    @cached_property
    def of_round(self) -> np.ndarray:
        table = self.log.table
        codes = [pd.factorize(table.map(name, id_hashes))[0] for name in self.keys]
        return pd.factorize(combine([np.zeros(table.n_rows, np.int64), *codes])[0])[0]


@dataclass(frozen=True)
class Caller:
    """Calls the user's functions on pairs of a context and an item. Its `log` has `CONTEXT`."""

    log: LogTable
    items: Items
    pools: Pools | None

    @cached_property
    def _context(self) -> np.ndarray:
        return self.log.table.column(CONTEXT).to_numpy()

    @cached_property
    def _firsts(self) -> Table:
        """The first round of each context, in their order."""
        first = representatives(self._context, self._context.max() + 1)
        return self.log.table.filter(np.isin(np.arange(len(self._context)), first))

    @cached_property
    def _frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A frame of the contexts and one of the items, where a name in both ends in "_item"."""
        names = [*Contexts(self.log).keys, *self.log.user_columns]
        contexts = {name: typed(self._firsts, name).to_pandas() for name in names}
        table = self.items.table
        items = {}
        for name in table.names:
            label = self.log.roles.action if is_among(name, [table.id]) else name
            if label in contexts:
                label += "_item"
            items[label] = typed(table, name).to_pandas()
        return pd.DataFrame(contexts, range(self._firsts.n_rows)), pd.DataFrame(items)

    def _pairs(self, name: str, has_pools: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the context and the item of each row to score."""
        n_contexts, n_items = int(self._context.max()) + 1, len(self.items)
        if self.pools is None or not has_pools:
            _check_size(name, n_contexts * n_items, "Give each request's `pool`, or less `context`")
            return np.divmod(np.arange(n_contexts * n_items, dtype=np.int32), n_items)
        time = self.log.times(self.log.table) if self.pools.keys.versions else None
        pool = self.pools.find(self.log.table, np.arange(len(self._context)), time)
        asked = pd.DataFrame({"context": self._context, "pool": pool}).drop_duplicates()
        sets = self.pools.sets.take(asked["pool"].to_numpy())
        _check_size(name, int(sets.counts.sum()), "Judge fewer days (`start`), or pass a table")
        pairs = np.repeat(asked["context"].to_numpy(np.int64), sets.counts) * n_items
        return np.divmod(pd.unique(pairs + sets.packed().items), n_items)

    def scores(self, function: Callable, name: str, action: str, has_pools: bool) -> pa.Table:
        """Call the function on every pair, and return a table of the keys, items and scores.

        The keys are the log's own columns, or `CONTEXT` if there is context or an empty key.
        """
        phase(f"calling {name}")
        context, item = self._pairs(name, has_pools)
        scores = np.empty(len(item))
        for rows in slices(len(item), BATCH_ROWS):
            sides = zip(self._frames, (context[rows], item[rows]), strict=True)
            frame = pd.concat([f.take(at).reset_index(drop=True) for f, at in sides], axis=1)
            scores[rows] = _called(function, frame, name)
        phase("reading the tables")
        keys = Contexts(self.log).keys
        if self.log.context or any(self._firsts.map(key, id_hashes).min() == 0 for key in keys):
            keys = [CONTEXT]
        columns = {key: self._firsts.column(key).take(context) for key in keys}
        return pa.table(columns | {action: self.items.labels.take(item), SCORE: scores})


def _check_size(name: str, n_pairs: int, remedy: str) -> None:
    if n_pairs > MAX_PAIRS:
        raise ValueError(
            f"A function may be asked about at most {MAX_PAIRS:,} pairs of a context and an item, "
            f"but {name} would need {n_pairs:,}. {remedy}"
        )


def _called(function: Callable, frame: pd.DataFrame, name: str) -> np.ndarray:
    """Return the function's score for each row of the frame, checked and in the frame's order."""
    n_rows = len(frame)
    argument = frame.copy()
    try:
        result = function(argument)
        scores = np.asarray(result, np.float64)
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"The function of {name} failed on {n_rows:,} rows with the columns {list(frame)}: "
            f"{type(error).__name__}: {error}"
        ) from error
    rule = f"The function of {name} must return one finite number for each of its {n_rows:,} rows"
    if scores.shape not in ((n_rows,), (n_rows, 1)):
        hint = ". Of `predict_proba`, take `[:, 1]`" if scores.shape == (n_rows, 2) else ""
        raise ValueError(f"{rule}, but it returned the shape {scores.shape}{hint}")
    indexed = result if isinstance(result, pd.Series | pd.DataFrame) else argument
    scores = _in_order(scores.ravel(), indexed.index.get_level_values(-1))
    bad = np.flatnonzero(~np.isfinite(scores))
    if len(bad):
        raise ValueError(
            f"{rule}, but it returned {len(bad):,} that are not finite, such as {scores[bad[0]]} "
            f"for {frame.iloc[bad[:1], :5].to_dict('records')[0]}"
        )
    return scores


def _in_order(scores: np.ndarray, index: pd.Index) -> np.ndarray:
    """Put the scores back in order by their `index`, as a function may sort or group its rows."""
    is_of_rows = index.name is None and pd.api.types.is_integer_dtype(index)
    if is_of_rows and np.array_equal(np.sort(index), np.arange(len(scores))):
        return scores[np.argsort(index)]
    return scores
