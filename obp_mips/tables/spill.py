"""Decoded rounds, kept on disk between passes so that a file is decoded once."""

from __future__ import annotations

import io
import pickle
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO, Any

import numpy as np

from ..machine import usable_memory

Place = list[tuple[int, int]]  # Where a value's pickle and its arrays start, and their sizes.


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A column that is one value, broadcast, stays so."""
        if isinstance(value, np.ndarray) and value.strides == (0,) and len(value):
            return np.broadcast_to, (value[0], len(value))
        return NotImplemented


class Spill:
    """One file with no name, which goes when this does. Temporary folders may be in memory."""

    def __init__(self) -> None:
        self._lock, self._end, self._room = threading.Lock(), 0, 0.0
        with suppress(OSError):
            self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._room = min(shutil.disk_usage(tempfile.gettempdir()).free, usable_memory()) / 4

    def put(self, value: object) -> Place | None:
        """None if there is no room."""
        head, arrays = io.BytesIO(), list[pickle.PickleBuffer]()
        _Pickler(head, 5, buffer_callback=arrays.append).dump(value)
        pieces, place = [head.getbuffer(), *(array.raw() for array in arrays)], []
        with self._lock, suppress(OSError):
            if self._end + sum(piece.nbytes for piece in pieces) <= self._room:
                self._file.seek(self._end)
                for piece in pieces:
                    place.append((self._end, piece.nbytes))
                    self._end += self._file.write(piece)
                self._file.flush()
                return place
        self._room = 0
        return None

    def get(self, place: Place) -> Any:
        head, *arrays = pieces = [np.empty(size, np.uint8) for _, size in place]
        with self._lock:
            for (start, _), piece in zip(place, pieces, strict=True):
                self._file.seek(start)
                self._file.readinto(piece)  # type: ignore[attr-defined]
        return pickle.loads(head.data, buffers=arrays)
