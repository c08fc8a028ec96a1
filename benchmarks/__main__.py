"""Run experiments, and write their summary tables and figures: `python -m benchmarks --help`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from matplotlib import pyplot as plt

from .accuracy import experiments as accuracy
from .accuracy.experiments import MOVIELENS
from .paper import experiments as paper
from .paper.experiments import APPENDIX_PAIRS, FULL_OPEN_BANDIT
from .runner.experiment import PROFILES, Experiment
from .runner.figures import plot_errors, plot_relative_errors, plot_worlds
from .runner.run import DEFAULT_STORE, run
from .runner.summary import summarize

EXPERIMENTS = paper.EXPERIMENTS | accuracy.EXPERIMENTS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}")
    add("--profile", choices=PROFILES, default="quick")
    add("--standardize", action="store_true", help="the paper's world, as its authors scaled it")
    add("--beta", type=float, help="with --epsilon, one of the appendix's six pairs")
    add("--epsilon", type=float)
    add("--data-path", type=Path, help="the full Open Bandit Dataset")
    add("--movielens", type=Path, help="a MovieLens 100K folder: adds the experiment 'movielens'")
    add("--store", type=Path, default=DEFAULT_STORE, help="where rows are kept between runs")
    add("--out", type=Path, help="for tables and figures; default: beside the store")
    add("--jobs", type=int, default=-1, help="processes; default: one per core")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    experiments = dict(EXPERIMENTS)
    if arguments.movielens:
        experiments["movielens"] = MOVIELENS.with_base(path=str(arguments.movielens.resolve()))
    if unknown := sorted(set(arguments.names) - set(experiments)):
        parser.error(f"no experiment is named {unknown[0]!r}")
    pair = (arguments.beta, arguments.epsilon)
    if pair != (None, None) and pair not in APPENDIX_PAIRS:
        parser.error(f"(--beta, --epsilon) must be one of {APPENDIX_PAIRS}, but it is {pair}")
    out = arguments.out or arguments.store.parent / arguments.profile
    out.mkdir(parents=True, exist_ok=True)

    for name in arguments.names or experiments:
        experiment = experiments[name]
        if name == "open-bandit" and arguments.data_path:
            name = "open-bandit-full"
            experiment = FULL_OPEN_BANDIT.with_base(data_path=str(arguments.data_path.resolve()))
        elif arguments.beta is not None and "epsilon" in experiment.base:
            name += "_beta{:g}_epsilon{:g}".format(*pair)
            experiment = experiment.with_base(beta=pair[0], epsilon=pair[1])
        print(f"\n{name}: {experiment.title}", flush=True)
        _publish(replace(experiment, standardize=arguments.standardize), arguments, out, name)


def _publish(experiment: Experiment, arguments: argparse.Namespace, out: Path, name: str) -> None:
    rows = run(experiment, arguments.profile, arguments.store, arguments.jobs)
    summary = summarize(rows)
    summary.to_csv(out / f"{name}.csv", index=False, float_format="%.4g")
    table = summary.pivot_table("mse", "estimator", "setting", sort=False)
    print(table.to_string(float_format="{:.3g}".format, na_rep=""))
    if experiment.base.get("source") == "open_bandit":
        figure = plot_relative_errors(rows, experiment.title)
    elif summary["setting"].dtype.kind in "if":
        figure = plot_errors(summary, experiment.title)
    else:
        figure = plot_worlds(summary, experiment.title)
    figure.savefig(out / f"{name}.png", dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
