"""Scoring the prepared rounds on Dask."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import reduce
from typing import Any

from ..read.formats.frames import default_client, is_dask

MAX_ATTEMPTS = 3
Load = Callable[[], Any]


class Cluster:
    """Each batch is sent to the workers once, and stays there for all passes over the log."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: dict[Load, Any] = {}

    def total(self, job: Callable[[Any], Any], batches: Sequence[Load]) -> Any:
        """Return the sum of `job` over the batches, or None. A dead worker's data is resent."""
        client = self._client
        for _ in range(MAX_ATTEMPTS):
            try:
                shared = self._scattered(job)
                tasks = [client.submit(_run, shared, self._held(load)) for load in batches]
                return client.submit(summed, tasks).result()
            except CancelledError as error:
                cause = error
        text = f"Dask's workers lost their data {MAX_ATTEMPTS} times. They may be short of memory"
        raise OSError(text) from cause

    def _held(self, load: Load) -> Any:
        if load not in self._sent or self._sent[load].status != "finished":
            self._sent[load] = self._scattered(load())
        return self._sent[load]

    def _scattered(self, value: Any) -> Any:
        """Send a value to the workers. In a graph, it would pass through the scheduler's memory."""
        return self._client.scatter(_Opaque(value), hash=False)


class _Opaque:
    """Keeps Dask from taking a value apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(job: _Opaque, batch: _Opaque) -> Any:
    return job.value(batch.value)


def summed(totals: Sequence[Any]) -> Any:
    """Return the sum of the totals that are not None, or None if all are."""
    present = [total for total in totals if total is not None]
    return reduce(operator.add, present) if present else None


@contextmanager
def connected(scheduler: Any, logs: Any) -> Iterator[Cluster | None]:
    """Yield the scheduler's cluster, and meanwhile compute every Dask DataFrame on it.

    It does not become the default client. With no `scheduler`, yield the default client's cluster
    if there is one and the `logs` are a Dask DataFrame, and otherwise None.
    """
    if scheduler is None:
        client = default_client() if is_dask(logs) else None
        yield None if client is None else Cluster(client)
        return
    try:
        import dask

        if isinstance(scheduler, str):
            from distributed import Client
    except ImportError:
        raise ValueError("`scheduler` needs Dask: install obp-mips with its [dask] extra") from None
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(Client(scheduler, set_as_default=False, timeout=10))
        stack.enter_context(dask.config.set(scheduler=scheduler))
        yield Cluster(scheduler)
