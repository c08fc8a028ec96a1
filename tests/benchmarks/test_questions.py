import numpy as np
import pandas as pd
import pytest

from benchmarks.questions import lists, power, revenue, small
from benchmarks.questions.__main__ import main
from benchmarks.questions.worlds import world_of


@pytest.mark.parametrize("clicks", lists.CLICKS)
def test_a_lists_value_is_what_its_own_log_earns(clicks, monkeypatch):
    world = world_of("tastes")
    monkeypatch.setattr(lists, "EPSILON", 0.0)
    monkeypatch.setitem(world.logging, "own", world.candidates["svd"])
    by_list = lists.make_log(world, clicks, "own", 0, 40_000)[0].groupby("request")["click"].sum()
    assert by_list.mean() == pytest.approx(lists.value(world, clicks, "svd"), abs=3 * by_list.sem())


def test_each_question_runs(tmp_path, monkeypatch):
    for module, name in [(lists, "N_LISTS"), (revenue, "N_ROUNDS"), (power, "PILOT_ROUNDS")]:
        monkeypatch.setattr(module, name, 700)
    monkeypatch.setattr(small, "N_ROUNDS", 3000)
    monkeypatch.setattr(power, "MAX_ROUNDS", 20_000)
    monkeypatch.setattr("benchmarks.questions.__main__.LOGGING", ["uniform"])
    flags = f"--worlds tastes --seeds 0 1 --jobs 1 --store {tmp_path}/rows --out {tmp_path}"
    main(flags.split())
    for question, column in [
        ("lists", "gain"),
        ("revenue", "coverage"),
        ("percent", "coverage"),
        ("power", "rounds"),
        ("small", "width"),
        ("log_only", "coverage"),
    ]:
        assert np.isfinite(pd.read_csv(tmp_path / f"{question}.csv")[column]).any()


@pytest.mark.parametrize("variant", small.VARIANTS)
def test_the_small_lifts_are_as_named(variant, monkeypatch):
    monkeypatch.setattr(small, "N_ROUNDS", 3000)
    world = world_of("tastes")
    logged = world.value(world.logging["old model"], "ranks")
    rows = list(small.rows(world, variant, "evenly", 0))
    assert len({row["candidate"] for row in rows}) >= 2
    for row in rows:
        assert row["truth"] / logged == pytest.approx(float(row["candidate"][:-1]) / 100)
