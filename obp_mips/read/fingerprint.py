"""A digest of the cells of a table that a run used, however its rows were split into files."""

from __future__ import annotations

import hashlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..outcomes import UNUSED
from .labels import as_text, hashed, is_list, is_text
from .table import Table

N_DIGITS = 16


def fingerprint(table: Table) -> str:
    """Return a digest that changes with any used cell, the rows' order or a column's type."""
    roles = table.ledger.columns.get(table.name, {})
    total = hashlib.sha256()
    for name in sorted(name for name in table.names if roles.get(name) != UNUSED):
        digests: dict[str, hashlib._Hash] = {}
        for part in table.parts:
            _add(part.column(name), digests, name)
        for path, digest in sorted(digests.items()):
            total.update(path.encode(errors="replace") + digest.digest())
    return total.hexdigest()[:N_DIGITS]


def _add(cells: pa.Array, digests: dict[str, hashlib._Hash], path: str) -> None:
    """Feed the cells to `digests[path]`. Lists feed it their lengths, and another their entries."""
    if is_list(cells):
        _add(cells.flatten(), digests, f"{path}/entries")
        cells = pc.list_value_length(cells).cast(pa.int64())
    if pa.types.is_timestamp(cells.type):
        cells = cells.view(pa.int64())
    if pa.types.is_integer(cells.type):
        values = cells.cast(pa.int64(), safe=False).fill_null(-(2**63)).to_numpy()
    elif pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
    else:
        values = hashed(cells if is_text(cells) else as_text(cells))
    digests.setdefault(path, hashlib.sha256()).update(np.ascontiguousarray(values).data)
