"""Input checks. Every error names the argument, the rule and the first value that breaks it."""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from .machine import usable_memory

PROPENSITY_TOLERANCE = 0.02  # How far one may be from the stated policy's, as a share.
SUM_TOLERANCE = 1e-4  # A float32 distribution over many actions misses 1 by up to about this much.
# Within these, the fourth power of a weighted reward is still a finite float.
MAX_MAGNITUDE, MIN_PROBABILITY = 1e30, 1e-30
FORMULA = r"[-=+@\t\r]"  # A spreadsheet runs a cell that starts so.


def printable(text: object) -> str:
    """Escape control characters. Names come from users' files, and must not drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def require(ok: np.ndarray, name: str, rule: str, found: np.ndarray, start: int = 0) -> None:
    """Raise at the first False in `ok`, whose first row is row `start` of the argument."""
    if ok.all():
        return
    where = np.unravel_index(np.argmin(ok), ok.shape)
    place = f"row {start + where[0]}"
    if len(where) > 1:
        place += f" (column {', '.join(str(i) for i in where[1:])})"
    raise ValueError(f"`{name}` must {rule}, but {place} has {found[where]}")


def as_array(value: Any, name: str, ndim: tuple[int, ...]) -> np.ndarray:
    if value is None:
        raise ValueError(f"`{name}` must be given, but it is None")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a rectangular array: {error}") from None
    if array.ndim not in ndim:
        allowed = " or ".join(f"{n}D" for n in ndim)
        actual = f"has shape {array.shape}" if array.ndim else f"is a {type(value).__name__}"
        raise ValueError(f"`{name}` must be a {allowed} array, but it {actual}")
    return array


def as_numbers(value: Any, name: str, ndim: tuple[int, ...]) -> np.ndarray:
    """Return a real array, without a copy if `value` is one."""
    array = as_array(value, name, ndim)
    if array.dtype == object:
        is_number = np.vectorize(lambda v: isinstance(v, Real | np.bool_), otypes=[bool])
        require(is_number(array), name, "hold numbers", array)
        return array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold numbers, but its dtype is {array.dtype}")
    return array


def as_finite(value: Any, name: str, ndim: tuple[int, ...]) -> np.ndarray:
    array = as_numbers(value, name, ndim)
    if array.dtype.kind == "f":
        require(np.isfinite(array), name, "be finite", array)
    return array


def as_codes(value: Any, name: str, ndim: tuple[int, ...], size: int | None = None) -> np.ndarray:
    """Return integers in `range(size)`, as int32 or int64."""
    array = as_finite(value, name, ndim)
    if array.dtype.kind == "f":
        require(array == np.rint(array), name, "hold integers", array)
    if array.size and array.min() < 0:
        require(array >= 0, name, "be non-negative", array)
    if array.size and size is not None and array.max() >= size:
        require(array < size, name, f"be in the range 0 to {size - 1}", array)
    return array if array.dtype in (np.int32, np.int64) else array.astype(np.int64)


def as_floats(array: np.ndarray) -> np.ndarray:
    """Return a contiguous float32 or float64 array, which is what the kernels take."""
    return np.ascontiguousarray(array, None if array.dtype == np.float32 else np.float64)


def check_distributions(probs: np.ndarray, name: str, start: int = 0) -> None:
    """Check that `probs` holds probabilities that sum to 1 along its second axis."""
    total = probs.sum(axis=1, dtype=np.float64)
    valid = (probs >= 0) & np.isfinite(probs)
    sums_to_one = np.abs(total - 1) <= SUM_TOLERANCE
    sound = valid.reshape(len(probs), -1).all(axis=1)
    sound &= sums_to_one.reshape(len(probs), -1).all(axis=1)
    first = slice(np.argmin(sound) + 1)
    require(valid[first], name, "hold finite, non-negative probabilities", probs, start)
    require(sums_to_one[first], name, "sum to 1 in each row", total, start)


def check_rows(found: int, name: str, n_rounds: int) -> None:
    if found != n_rounds:
        raise ValueError(
            f"`{name}` must have one row per `reward` ({n_rounds}), but it has {found}: "
            f"row {min(found, n_rounds)} has no partner"
        )


def check_actions(found: int, name: str, n_actions: int, of: str = "action_dist") -> None:
    if found != n_actions:
        raise ValueError(
            f"`{name}` must cover the {n_actions} actions of `{of}`, but it covers {found}"
        )


def check_integer(value: Any, name: str, low: int, high: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, but it is {value!r}")
    if int(value) < low or (high is not None and int(value) > high):
        bounds = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"`{name}` must be {bounds}, but it is {value}")


def check_number(value: Any, name: str, low: float, high: float, closed: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, but it is {value!r}")
    number = float(value)
    if not (np.isfinite(number) and (low <= number <= high if closed else low < number < high)):
        bounds = f"[{low}, {high}]" if closed else f"({low}, {high})"
        raise ValueError(f"`{name}` must be finite and in {bounds}, but it is {value}")


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that could not finish on this machine, before it starts."""
    if n_bytes > 2**24 and n_bytes > (total := usable_memory()) / 2:
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, more than half of this machine's "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )


def some(names: Sequence[str]) -> str:
    """Quote the first dozen names, for a message."""
    quoted = ", ".join(map(repr, names[:12]))
    return f"{quoted}, ..." if len(names) > 12 else quoted


def free_path(path: Path) -> Path:
    """Return the path or, if it holds anything, the first free one like it, such as job-2.toml."""
    others = (path.resolve().with_stem(f"{path.resolve().stem}-{k}") for k in itertools.count(2))
    for shown in itertools.chain([path], (Path(os.path.relpath(other)) for other in others)):
        if not shown.exists() or (shown.is_dir() and not any(shown.iterdir())):
            break
    return shown
