"""Where what was read waits to be used: in memory at first, and then in a file with no name."""

from __future__ import annotations

import io
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import IO, Any, TypeVar

import numpy as np
import pyarrow as pa

T = TypeVar("T")
MEMORY_BYTES = 2**26


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Pickle a broadcast column as its one value and its length."""
        if isinstance(value, np.ndarray) and value.strides == (0,) and len(value):
            return np.broadcast_to, (value[0], len(value))
        return NotImplemented


class Spool:
    """A store that keeps its first `MEMORY_BYTES` in memory, and the rest in a temporary file.

    The file is removed when the last of its values is dropped, or when the process ends in any way.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_held = 0

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def put(self, value: T, n_bytes: int) -> Callable[[], T]:
        """Store a value, and return a function that gives it back."""
        with self._lock:
            if self._n_held + n_bytes <= MEMORY_BYTES:
                self._n_held += n_bytes
                return lambda: value
        head = io.BytesIO()
        arrays: list[pickle.PickleBuffer] = []
        # A slice of an Arrow array would be written with all of its parent.
        compact = pa.concat_arrays([value]) if isinstance(value, pa.Array) else value
        _Pickler(head, protocol=5, buffer_callback=arrays.append).dump(compact)
        pieces = [head.getbuffer(), *(array.raw() for array in arrays)]
        try:
            with self._lock:
                start = self._file.seek(0, io.SEEK_END)
                self._file.writelines(pieces)
                self._file.flush()
        except OSError as error:
            raise OSError(
                f"Long tables wait in {tempfile.gettempdir()}, but writing there failed: {error}. "
                "Set TMPDIR to a folder with room"
            ) from None
        return partial(self._get, start, [piece.nbytes for piece in pieces])

    def _get(self, start: int, sizes: list[int]) -> Any:
        pieces = [np.empty(size, np.uint8) for size in sizes]
        with self._lock:
            self._file.seek(start)
            for piece in pieces:
                self._file.readinto(piece)  # type: ignore[attr-defined]
        return pickle.loads(pieces[0].data, buffers=pieces[1:])

    def once(self, read: Callable[..., pa.Array]) -> Callable[..., pa.Array]:
        """Wrap `read` so that it runs once for each set of arguments, and its result is stored."""
        kept: dict[tuple, Callable[[], pa.Array]] = {}

        def cached(*arguments: Any) -> pa.Array:
            if arguments in kept:
                return kept[arguments]()
            column = read(*arguments)
            kept[arguments] = self.put(column, column.nbytes)
            return column

        return cached
