"""What a long run shows in a terminal or a notebook. It imports nothing that is slow to load."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

BAR_DELAY_SECONDS = 2.0
STATUS_DELAY_SECONDS, STATUS_PERIOD_SECONDS = 1.0, 0.5


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


class _Status:
    """A line with the phase and the time so far. Its own thread draws it, as a fit cannot."""

    def __init__(self) -> None:
        self.phase = self.count = ""
        self.finished = threading.Event()

    def draw(self) -> None:
        start, width, wait = time.monotonic(), 0, STATUS_DELAY_SECONDS
        while not self.finished.wait(wait):
            line = f"obp-mips: {self.phase}{self.count} ({time.monotonic() - start:.0f} s)"
            print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
            width, wait = len(line), STATUS_PERIOD_SECONDS
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)


_status: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextmanager
def status_line() -> Iterator[None]:
    """Within this, `phase` names what is going on."""
    if _status.get() is not None or not _is_watched():
        yield
        return
    status = _Status()
    token = _status.set(status)
    thread = threading.Thread(target=status.draw)
    thread.start()
    try:
        yield
    finally:
        status.finished.set()
        thread.join()
        _status.reset(token)


def phase(name: str) -> None:
    if status := _status.get():
        status.phase, status.count = name, ""


class Progress:
    """A count on the status line or, without one, a bar once work has run for a while."""

    def __init__(self, total: int | None, unit: str = "rows", quiet: bool = False) -> None:
        self._total, self._unit = total, unit
        self._done = 0
        self._due = time.monotonic() + BAR_DELAY_SECONDS
        self._status = _status.get()
        self._watched = not quiet and _is_watched()
        self._bar: tqdm | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._watched and self._status:
            self._status.count = ""

    def advance(self, amount: int) -> None:
        if not self._watched:
            return
        with self._lock:
            self._done += amount
            if self._status:
                total = f" of {self._total:,}" if self._total else ""
                self._status.count = f", {self._done:,}{total} {self._unit}"
            elif self._bar is not None:
                self._bar.update(amount)
            elif time.monotonic() >= self._due:
                self._bar = tqdm(
                    total=self._total,
                    initial=self._done,
                    unit=f" {self._unit}",
                    desc="obp-mips",
                    leave=False,
                )
