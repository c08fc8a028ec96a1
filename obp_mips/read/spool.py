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
        """A column that is one value, broadcast, stays so."""
        if isinstance(value, np.ndarray) and value.strides == (0,) and len(value):
            return np.broadcast_to, (value[0], len(value))
        return NotImplemented


class Spool:
    """The file goes when the last of its values does, or with the process however that ends."""

    def __init__(self) -> None:
        self._lock, self._n_held = threading.Lock(), 0

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def put(self, value: T, n_bytes: int) -> Callable[[], T]:
        """A function that gives the value back."""
        with self._lock:
            if self._n_held + n_bytes <= MEMORY_BYTES:
                self._n_held += n_bytes
                return lambda: value
        head, arrays = io.BytesIO(), list[pickle.PickleBuffer]()
        # A slice of an Arrow array would be written with all of its parent.
        compact = pa.concat_arrays([value]) if isinstance(value, pa.Array) else value
        _Pickler(head, 5, buffer_callback=arrays.append).dump(compact)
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
        head, *arrays = pieces = [np.empty(size, np.uint8) for size in sizes]
        with self._lock:
            self._file.seek(start)
            for piece in pieces:
                self._file.readinto(piece)  # type: ignore[attr-defined]
        return pickle.loads(head.data, buffers=arrays)

    def once(self, read: Callable[..., pa.Array]) -> Callable[..., pa.Array]:
        """`read`, called only once with each value of its arguments."""
        kept: dict[tuple, Callable[[], pa.Array]] = {}

        def cached(*arguments: Any) -> pa.Array:
            if arguments in kept:
                return kept[arguments]()
            column = read(*arguments)
            kept[arguments] = self.put(column, column.nbytes)
            return column

        return cached
