"""Loops that Numba compiles, and the rule for when that is worth its cost.

Compiling a loop takes about half a second. So each loop that an ordinary `evaluate` needs has a
NumPy form too, and a small log uses only those. Wherever `is_worth_compiling` chooses between the
two, they agree to the last bit, so a result does not depend on what the process did before.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

#: The array elements that the NumPy forms may handle in one process, and in one call.
MAX_ELEMENTS = 2**27
MAX_ELEMENTS_AT_ONCE = 2**22
LONG_TABLE = 2**19  # In rows.

_n_elements = 0


def is_worth_compiling(n_elements: int) -> bool:
    """Whether to do this much work in a kernel. Once that is so, it stays so."""
    global _n_elements
    _n_elements += int(n_elements) if n_elements <= MAX_ELEMENTS_AT_ONCE else MAX_ELEMENTS + 1
    return _n_elements > MAX_ELEMENTS


def expect_table(n_rows: int) -> None:
    """A long table would soon use up the allowance, so its work starts with the kernels."""
    if n_rows > LONG_TABLE:
        is_worth_compiling(MAX_ELEMENTS)


class Kernel:
    """A serial loop that releases the GIL. Numba is imported when the first one is called."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        self._function, self._fastmath = function, fastmath

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @cached_property
    def compiled(self) -> Any:
        import numba
        from numba.core.caching import FunctionCache

        class Cache(FunctionCache):
            """A damaged file or a full disk costs a compilation. Numba's own would end the run."""

            def load_overload(self, *args: Any) -> Any:
                try:
                    return super().load_overload(*args)
                except Exception:
                    with suppress(OSError):
                        self.flush()
                    return None

            def save_overload(self, *args: Any) -> None:
                with suppress(Exception):
                    super().save_overload(*args)

        options = {"nogil": True, "fastmath": self._fastmath, "error_model": "numpy"}
        compiled = numba.njit(no_cfunc_wrapper=True, **options)(self._function)
        with suppress(RuntimeError):  # No cache folder is writable.
            compiled._cache = Cache(self._function)
        return compiled

    @property
    def _numba_type_(self) -> Any:
        """Numba reads this attribute, which lets one kernel call another."""
        return self.compiled._numba_type_


def kernel(function: Callable[..., Any]) -> Kernel:
    """Make a kernel whose sums may be reordered, for speed. NaN and infinity still propagate."""
    return Kernel(function, {"reassoc", "contract"})


def exact_kernel(function: Callable[..., Any]) -> Kernel:
    """Make a kernel that keeps the order of its sums, and so equals its NumPy form."""
    return Kernel(function, set())
