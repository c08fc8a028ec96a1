"""What it takes to run a job again, and to know that its tables are the same."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..options import Options, options_of
from ..read.fingerprint import fingerprint
from ..read.sources import Reader
from ..version import __version__


def record_of(options: Options, command: str, reader: Reader) -> dict[str, Any]:
    """The package's `version`, all `options`, and each of the `inputs`' rows and fingerprint."""
    inputs = [
        {"table": name, "rows": table.n_rows, "fingerprint": fingerprint(table)}
        for name, table in reader.opened.items()
    ]
    names = (option.name for option in options_of(command) if option.name != "scheduler")
    given = {name: _plain(getattr(options, name)) for name in names}
    return {"version": __version__, "options": given, "inputs": inputs}


def _plain(value: Any) -> Any:
    """Return an option as JSON can hold it: a table in memory by type, and a function by name."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping) and len(value) <= 1000:
        return {str(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple | set | frozenset) and len(value) <= 1000:
        return [_plain(one) for one in value]
    if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) <= 1000:
        return _plain(value.tolist())
    if is_dataclass(value) and type(value).__module__.startswith("obp_mips."):
        given = {one.name: _plain(getattr(value, one.name)) for one in fields(value)}
        return {"type": type(value).__name__, **given}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}:{value.__qualname__}"
    is_time = hasattr(value, "isoformat") or hasattr(value, "total_seconds")
    return str(value) if is_time else f"({type(value).__name__})"
