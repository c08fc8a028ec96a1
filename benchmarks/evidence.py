"""Make every published table, plot and notebook again: `python -m benchmarks.evidence --data DIR`.

benchmarks/results/stamps.csv says which code made each study's results. Only the studies that other
code made are run, and one that was stopped goes on from its stored rows. They run one after
another, so that nothing runs beside a timing.
"""

from __future__ import annotations

import argparse
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nbformat
import pandas as pd
from nbclient import NotebookClient

from .runner.store import code_fingerprint

ROOT = Path(__file__).parents[1]
STAMPS = Path("benchmarks/results/stamps.csv")


@dataclass(frozen=True)
class Benchmark:
    """A module and its arguments, in which DATA stands for the data's folder.

    It writes its tables to `out`, in the folder of results. If that is a text file, it holds what
    the benchmark prints.
    """

    command: str
    out: str

    def run(self, data: Path) -> None:
        module, *arguments = shlex.split(self.command)
        words = [sys.executable, "-m", module]
        words += [str(data) if word == "DATA" else word for word in arguments]
        if not module.startswith("benchmarks.speed"):
            words += ["--store", f"benchmarks/runs/evidence/{module}.sqlite"]
        out = ROOT / STAMPS.parent / self.out
        if out.suffix != ".txt":
            subprocess.run([*words, "--out", str(out)], cwd=ROOT, check=True)
            return
        printed = subprocess.check_output(words, cwd=ROOT, text=True)
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(printed)
        print(printed)


@dataclass(frozen=True)
class Notebook:
    """The path of a notebook, which is run in place."""

    command: str

    def run(self, data: Path) -> None:
        path = ROOT / self.command
        notebook = nbformat.read(path, as_version=4)
        folders = {"RANDOMIZED": str(data), "UPWORTHY": str(data / "upworthy/variants.parquet")}
        client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
        client.execute(cwd=path.parent, env=os.environ | folders)
        for cell in notebook.cells:
            if cell.cell_type == "code":  # A line of progress, once erased, leaves blank text.
                cell.outputs = [o for o in cell.outputs if not o.get("text", "").isspace()]
        nbformat.write(notebook, path)


_SETS = "ml-100k citeulike-a delicious jester"
_QUESTIONS = f"--data DATA --worlds {_SETS} --seeds"
_SERVING = "--data DATA --seeds 200 203 --studies"
_PUBLISHED = "--profile published --standardize"
_PAPER = (
    "actions rounds noise selection open-bandit deficient unobserved beta epsilon generator "
    "default worlds worlds-unscaled twenty harder entangled catalogue faint low-rank"
)
_BENCHMARKS = {
    "randomized": ("randomized --data DATA", "randomized"),
    "recommenders": (
        f"recommenders {_SETS} features-10000 features-100000 --data DATA --logs 4",
        "recommenders",
    ),
    "recommenders-alone": (
        f"recommenders {_SETS} --data DATA --logs 4 --alone --forms top-10 ranks",
        "recommenders/alone",
    ),
    "recommenders-mdr": (
        f"recommenders {_SETS} --data DATA --logs 4 --rounds 50000 --forms top-10 ranks "
        "--estimators mdr snips",
        "recommenders/mdr",
    ),
    "slots": ("checks slots --data DATA --worlds ml-100k jester --seeds 100 108", "checks"),
    "propensities": ("checks propensities --data DATA --seeds 100 102", "checks"),
    "rows": ("checks rows --data DATA --seeds 100 102", "checks"),
    "lists": ("checks lists --data DATA --worlds ml-100k --seeds 100 200", "checks"),
    "leaks": ("checks leaks --data DATA --seeds 10 13", "checks"),
    "models": ("week models --data DATA --seeds 100 130", "week"),
    "looks": ("week looks --data DATA --seeds 100 103", "week"),
    "sweeps": ("week sweeps --data DATA", "week"),
    "guardrails": ("week guardrails --data DATA", "week"),
    "log-only": (f"questions log_only {_QUESTIONS} 0 12", "questions"),
    "small": (f"questions small {_QUESTIONS} 0 4", "questions"),
    "thinned": (f"questions thinned {_QUESTIONS} 300 304", "questions"),
    "growth": ("growth 'three features' --rates 0.05 --seeds 200 230", "growth"),
    "serving": (f"serving {_SERVING} 'one slot' softmax", "serving"),
    "serving-movielens": (
        f"serving ml-100k {_SERVING} misstated reordering neighbours 'within the log' arms",
        "serving/movielens",
    ),
    "learning": ("learning --data DATA", "learning"),
    "constants": ("constants --data DATA", "constants.csv"),
    "production": ("production --data DATA", "production"),
    "speed-start": ("speed.start", "speed/start.txt"),
    "speed-default": ("speed.default --millions 1 10", "speed/default.txt"),
    "speed-events": ("speed.events", "speed/events.txt"),
    "speed-production": ("speed.production --data DATA", "speed/production.txt"),
    "speed-serving": ("speed.serving --data DATA --estimators adaptive", "speed/serving.txt"),
    "speed-lists": ("speed.lists", "speed/lists.txt"),
    "speed-cluster": ("speed.cluster", "speed/cluster.txt"),
    "speed-arrays": ("speed", "speed/arrays.txt"),
}
#: The notebooks come last, since some of them draw the others' tables.
STUDIES: dict[str, Benchmark | Notebook] = {
    **{k: Benchmark(f"benchmarks.{command}", out) for k, (command, out) in _BENCHMARKS.items()},
    **{k: Benchmark(f"benchmarks {k} {_PUBLISHED}", "") for k in _PAPER.split()},
    **{p.stem: Notebook(f"notebooks/{p.name}") for p in sorted(ROOT.glob("notebooks/*.ipynb"))},
}


def _stamps() -> pd.DataFrame:
    if not (ROOT / STAMPS).exists():
        return pd.DataFrame(columns=["study", "code", "minutes", "command"]).set_index("study")
    return pd.read_csv(ROOT / STAMPS, index_col="study", dtype={"code": str})


def stale() -> list[str]:
    """Return the studies whose results this code, with this command, has not made."""
    stamps = _stamps()
    made = set(zip(stamps.index, stamps["code"], stamps["command"], strict=True))
    return [k for k, study in STUDIES.items() if (k, code_fingerprint(), study.command) not in made]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.evidence", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--data", type=Path, help="without it, the stale studies are only listed")
    options = parser.parse_args(argv)
    if unknown := [name for name in options.names if name not in STUDIES]:
        parser.error(f"no study is named {unknown[0]!r}")
    names = [name for name in options.names or STUDIES if name in stale()]
    print(f"To run on the code {code_fingerprint()}: {', '.join(names) or 'nothing'}", flush=True)
    if options.data is None:
        return
    for name in names:
        print(f"\n{name}: {STUDIES[name].command}", flush=True)
        start = time.monotonic()
        STUDIES[name].run(options.data.resolve())
        minutes = round((time.monotonic() - start) / 60, 1)
        stamps = _stamps()
        stamps.loc[name] = code_fingerprint(), minutes, STUDIES[name].command
        stamps.sort_index().to_csv(ROOT / STAMPS)


if __name__ == "__main__":
    main()
