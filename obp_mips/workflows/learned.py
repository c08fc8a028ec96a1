"""What `learn` returns, and the files that it is saved as."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..diagnostics.weights import ReliabilityWarning
from ..learning.choose import LearnedPolicy
from ..policies.recommenders import Factors
from ..policies.towers import Towers
from ..prepare.log.users import MAX_USERS
from ..prepare.policies.training import Training
from ..read.sources import Reader
from ..validation import check_integer, printable
from .folder import draft_of
from .reach import Reach
from .served_users import ServedUsers

if TYPE_CHECKING:
    from ..report.report import Report

FORMAT, VERSION = "obp-mips learned policy", 1
FILES = ("users.parquet", "items.parquet", "recommendations.parquet", "report.json")


@dataclass(frozen=True, eq=False, repr=False)
class Recommender:
    """A learned policy, in the terms of the user's tables."""

    policy: LearnedPolicy
    served_users: ServedUsers
    everyone: pa.Table
    training: Training
    reach: Reach

    def _towers(self, users: pa.Table) -> Towers:
        context, words = self.served_users.contexts(users)
        return self.policy.towers(context, words, self.served_users.hashes(users))

    def tables(self) -> tuple[pa.Table, pa.Table]:
        """The users' and the items' vectors."""
        towers = self._towers(self.everyone)
        inputs = self.served_users.inputs
        users = dict(zip(self.everyone.column_names, self.everyone.columns, strict=True))
        items = {inputs.roles.action: inputs.items.labels, "vector": _lists(towers.items)}
        users["vector"] = _lists(towers.users)
        return pa.table(users), self.training.recorded_in(items)

    def unseen(self, users: pa.Table) -> Iterator[str]:
        names = self.served_users.inputs.context_names
        for j, count in self.policy.coding.unseen(*self.served_users.contexts(users)).items():
            yield (
                f"Column {names[j]!r} has a value that was not learned from, or none, for "
                f"{count:,} users. Their lists are those of a user with one of its usual values."
            )

    def best(self, users: pa.Table, top_k: int) -> pa.Table:
        inputs = self.served_users.inputs
        check_integer(top_k, "top_k", 1)
        lists = self.reach.best(self._towers(users), self.served_users.hashes(users), top_k)
        owner = lists["owner"].to_numpy()
        columns = {name: users[name].take(owner) for name in self.served_users.keys}
        columns[inputs.roles.action] = inputs.items.labels.take(lists["item"].to_numpy())
        columns |= {name: lists[name].to_numpy() for name in ("rank", "score")}
        return self.training.recorded_in(columns)


def _lists(vectors: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])


@dataclass(frozen=True, eq=False, repr=False)
class Learned:
    """A policy, and its `report` on rounds that it never saw, where it is named "learned"."""

    report: Report
    _recommender: Recommender
    _reader: Reader

    @property
    def objective(self) -> str:
        """The objective that the policy was learned by, which "auto" may have chosen."""
        return self._recommender.policy.objective

    @property
    def factors(self) -> Factors:
        """The policy, for `evaluate`. It knows its training rounds, and is not judged on those."""
        return Factors(*self._recommender.tables())

    def recommend(self, users: Any = None, top_k: int = 10) -> pd.DataFrame:
        """Return a table for `Ranked`: the key columns, the item id, `rank` from 1 and `score`.

        If the log had times, a last column `trained_until` says when its training ended.

        `users` is a table with the key columns, by default of everyone. New users need their
        context's columns too. It holds only items that were in stock when the log ended and, with
        a `pool`, that were in some pool of that user.
        """
        recommender, keys = self._recommender, self._recommender.everyone
        if users is not None and recommender.served_users.keys:
            table = self._reader.afresh().open(users, "users", recommender.served_users.keys)
            names = recommender.served_users.needed_of(table)
            table.require(names)
            table.check_size(MAX_USERS)
            keys = pa.table({name: table.column(name) for name in names})
            for message in recommender.unseen(keys):
                warnings.warn(message, ReliabilityWarning, stacklevel=2)
        lists = recommender.best(keys, top_k).to_pandas()
        lists.attrs.update(recommender.training.stamp)
        return lists

    def save(self, folder: str | os.PathLike, top_k: int = 10) -> None:
        """Write the two tables that `Factors` reads, the recommendations and the report.

        All four are replaced or none is, and any other file stays.
        """
        folder = Path(os.path.abspath(os.path.expanduser(folder)))
        check_folder(folder)
        recommender = self._recommender
        stamp = {"format": FORMAT, "format_version": VERSION}
        metadata = {k: str(v) for k, v in stamp.items()} | dict(recommender.training.stamp)
        metadata["PANDAS_ATTRS"] = json.dumps(recommender.training.stamp)  # pandas keeps no other.
        tables = (*recommender.tables(), recommender.best(recommender.everyone, top_k))
        with draft_of(folder) as draft:
            for name, table in zip(FILES, tables, strict=False):
                pq.write_table(table.replace_schema_metadata(metadata), draft / name)
            stored = stamp | {"objective": self.objective} | self.report.to_dict()
            (draft / FILES[-1]).write_text(json.dumps(stored, indent=2, allow_nan=False))

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def check_folder(folder: Path) -> None:
    """Refuse a folder that is not writable, or in which `save` would overwrite another's file."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        fault = "read-only" if nearest.is_dir() else "a file"
        raise ValueError(
            f"The output must be a folder to write in, but {printable(nearest)} is {fault}"
        )
    for path in (folder / name for name in FILES if (folder / name).exists()):
        try:
            if path.suffix == ".json":
                stamp = json.loads(path.read_text())["format"]
            else:
                stamp = pq.read_schema(path).metadata[b"format"].decode()
        except (OSError, ValueError, KeyError, TypeError):
            stamp = None
        if stamp != FORMAT:
            raise ValueError(f"{printable(path)} would be overwritten. Choose another folder")
