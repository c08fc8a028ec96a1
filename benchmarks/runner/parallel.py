"""Running a benchmark's logs in several processes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import joblib

from obp_mips.progress import Progress


def run_logs(tasks: Sequence[Any], n_jobs: int) -> None:
    """Run joblib's `tasks`, each of which stores its own rows."""
    with Progress(len(tasks), "logs") as progress:
        for _ in joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(tasks):
            progress.advance(1)
