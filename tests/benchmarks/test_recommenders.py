import zipfile

import numpy as np
import pandas as pd
import pytest

from benchmarks.__main__ import main as run_experiments
from benchmarks.production import run as production
from benchmarks.production.shop import SERVINGS, Shop
from benchmarks.recommenders import run
from benchmarks.recommenders.interactions import SETS, movielens
from benchmarks.recommenders.real import real_world
from benchmarks.recommenders.summary import by_family
from benchmarks.serving import run as serving
from benchmarks.serving import world as served

RNG = np.random.default_rng(0)
HAD = RNG.random((70, 64)) < np.linspace(0.6, 0.1, 64)
ROWS = [np.flatnonzero(row) for row in HAD]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """One small table of interactions, in each set's own layout."""
    folder = tmp_path_factory.mktemp("data")
    ratings = "".join(f"{u}\t{i + 1}\t3\t0\n" for u, row in enumerate(ROWS) for i in row)
    files = {
        "grouplens/u.data": ratings,
        "grouplens/u.item": "".join(
            f"{i + 1}|t|01-Jan-{1930 + i}||u|1|{i % 2}\n" for i in range(64)
        ),
        "ml-100k/ml-100k.inter": "u\ti\tr\tt\n" + ratings,
        "ml-100k/ml-100k.item": "id\trelease_year:token\tclass:token_seq\n"
        + "".join(f"{i + 1}\t{1930 + i}\t0{' 1' * (i % 2)}\n" for i in range(64)),
        "citeulike-a/users.dat": "".join(f"{len(r)} {' '.join(map(str, r))}\n" for r in ROWS),
        "citeulike-a/item-tag.dat": "".join(f"{1 + i % 2} 7{' 9' * (i % 2)}\n" for i in range(64)),
        "delicious/delicious.arff": "@attribute word {0,1}\n"
        + "".join(f"@attribute TAG_{i} {{0,1}}\n" for i in range(64))
        + "@data\n"
        + "".join("{0 1," + ",".join(f"{i + 1} 1" for i in row) + "}\n" for row in ROWS),
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    jokes = pd.DataFrame(np.c_[np.full(71, 64), np.vstack([np.where(HAD, 8, 2), np.full(64, 99)])])
    (folder / "jester").mkdir()
    with zipfile.ZipFile(folder / "jester/jester-data-1.zip", "w") as archive:
        archive.writestr("jokes.csv", jokes.to_csv(header=False, index=False))
    return folder


def test_every_layout_reads_the_same_interactions(data):
    for name, read in [*SETS.items(), ("grouplens", movielens)]:
        had, features = read(data / name)
        assert (had.toarray() == HAD).all() and len(features) == 64
    pd.testing.assert_frame_equal(*(movielens(data / name)[1] for name in ("ml-100k", "grouplens")))


@pytest.mark.parametrize("logging", ["uniform", "popularity", "old model"])
@pytest.mark.parametrize("form", ["top-10", "ranks", "factors"])
def test_the_truth_is_what_a_long_log_shows(data, logging, form):
    world = real_world(SETS["jester"](data / "jester"))
    report = world.evaluate(logging, form, 40_000, 0, ["snips"])
    assert (
        abs(report.logged.value - world.value(world.logging[logging], form))
        < 4 * report.logged.std_error
    )
    for name, policy in report.policies.items():
        assert (
            abs(policy.value - world.value(world.candidates[name], form))
            < 4 * policy.estimates["snips"].std_error
        )
        assert policy.warnings == ()


def test_the_command_resumes(data, tmp_path, monkeypatch):
    flags = (
        f"ml-100k --data {data} --logs 1 --rounds 500 --forms ranks --jobs 1 --store {tmp_path}/s"
    )
    run.main(flags.split())
    first = (tmp_path / "recommenders/summary.csv").read_text()
    monkeypatch.setattr(run, "_run", None)
    run.main(flags.split())
    assert (
        tmp_path / "recommenders/summary.csv"
    ).read_text() == first and "real,ranks,3,3" in first


def test_the_movielens_flag_runs_the_protocol_on_arrays(data, tmp_path):
    run_experiments(f"movielens --movielens {data}/grouplens --jobs 1 --store {tmp_path}/s".split())
    summary = pd.read_csv(tmp_path / "quick/movielens.csv")
    assert "Adaptive known" in set(summary["estimator"]) and summary["mse"].lt(1).all()


def test_the_summary_by_hand():
    rows = pd.DataFrame(
        {
            "logging": ["a", "a", "b", "b"],
            "estimator": ["ours", "snips"] * 2,
            "value": [2, 3, 0, 9],
            "verdict": ["better", None, "worse", None],
            "upper": [3, 3, 0.5, 9],
        }
    ).assign(
        setting="jester",
        form="f",
        rounds=1,
        seed=0,
        candidate="c",
        truth=1,
        logged=0,
        lower=0,
        rests_on="log",
    )
    found = by_family(rows, "ours").iloc[0]
    assert list(found[["gain", "worst_gain", "coverage", "right", "wrong"]]) == pytest.approx(
        [16, 4, 0.5, 0.5, 0.5]
    )


def test_the_production_shops_truth_is_what_its_log_shows(data, tmp_path, monkeypatch):
    monkeypatch.setattr(production, "FORMS", ["stated"])
    shop = Shop(SETS["jester"](data / "jester"))
    for way in SERVINGS.values():
        log = shop.log(way, 40_000, 0)
        assert log["click"].mean() == pytest.approx(log["expected"].mean(), abs=0.006)
    flags = f"jester --data {data} --servings lists --rounds 3000 --seeds 0 1 --jobs 1"
    production.main([*flags.split(), "--store", str(tmp_path / "rows")])
    table = pd.read_csv(tmp_path / "production" / "candidates.csv").query("kind == 'cured'")
    assert len(table) == 4 and table["coverage"].mean() >= 0.75


def test_the_serving_worlds_truth_and_propensities_are_those_of_its_logs(data, tmp_path):
    world, rng = served.World(Shop(SETS["jester"](data / "jester"))), np.random.default_rng(0)
    requests = world.requests(4000, rng)
    for way in ("softmax", "one slot"):
        shown = world.serve(requests, world.ranked(requests), way, rng)
        log = world.log(shown, rng)
        assert log["click"].mean() == pytest.approx(world.value(shown), abs=0.008)
        assert log["propensity"].mean() == pytest.approx(
            np.square(shown.probs).sum(2).mean(), rel=0.03
        )
    flags = f"jester --data {data} --requests 1000 --seeds 0 1 --jobs 1 --studies reordering"
    serving.main([*flags.split(), "--store", str(tmp_path / "rows")])
    assert pd.read_csv(tmp_path / "serving" / "summary.csv")["coverage"].min() >= 0.8
