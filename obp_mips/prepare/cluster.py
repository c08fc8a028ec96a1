"""Scoring the prepared rounds on Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from ..numerics.threads import slices
from ..tables.frames import default_client, is_dask

SENT_AT_ONCE = 16


def summed_on_dask(
    job: Callable[[Any], Any], batches: Sequence[Callable[[], Any]], scheduler: Any
) -> Iterator[Any]:
    """`job` of each batch. A task holds its rounds, so Dask can run that of a lost worker again."""
    import dask

    def held(value: Any) -> Any:
        return dask.delayed(_Opaque(value), traverse=False).value

    for some in slices(len(batches), SENT_AT_ONCE):
        shared = held(job)
        tasks = [dask.delayed(_called)(shared, held(load())) for load in batches[some]]
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            totals = dask.compute(*tasks, scheduler=scheduler)
        yield from totals


def _called(job: Callable[[Any], Any], rows: Any) -> Any:
    return job(rows)


class _Opaque:
    """Keeps Dask from taking a value apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextmanager
def connected(scheduler: Any, logs: Any) -> Iterator[Any]:
    """Inside, every Dask DataFrame is computed on it, though it is not the default client.

    With none, it is the default client if the `logs` are Dask's, and there is one.
    """
    if scheduler is None:
        yield default_client() if is_dask(logs) else None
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
        yield scheduler
