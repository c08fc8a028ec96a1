"""`evaluate`: from a team's own tables to a decision."""

from __future__ import annotations

from ..options import Options, takes_options
from ..prepare.cluster import connected
from ..progress import status_line
from ..report.report import Report
from .job import Job


@takes_options
def evaluate(options: Options) -> Report:
    """Estimate whether candidate policies would beat the one that made a log.

    A table is a pandas, Polars, Arrow, Dask or Spark DataFrame, or a file, a folder or a glob.
    A file is CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, and may be compressed. A policy's table
    has the `action` column, any key columns that it shares with the log, and `probability`. One
    with `rank` or `score` in its place means `Ranked(table)`.
    """
    job = Job.checked(options)
    with status_line(), connected(options.scheduler, options.logs) as client:
        return job.prepare(options.target, client).evaluate()
