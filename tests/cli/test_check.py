"""From files alone to a right verdict: `demo`, then `check`, then `evaluate`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from obp_mips.cli import main
from obp_mips.demo import shop
from obp_mips.demo.run import run_demo

pytestmark = pytest.mark.usefixtures("in_folder")

EXAMPLES = Path(__file__).parents[2] / "examples"
TABLES, LIFTS = shop.make_shop(1)


def checked(files, capsys):
    assert main(["check", *map(str, files)]) == 0
    return " ".join(capsys.readouterr().out.split()), Path("job.toml").read_text()


def lifts(capsys):
    assert main(["evaluate", "--config=job.toml", "--json", "--estimators=snips"]) == 0
    policies = json.loads(capsys.readouterr().out)["policies"]
    return {name: (own["verdict"], own["relative_lift"]) for name, own in policies.items()}


def written(tables):
    for name, table in tables.items():
        table.to_parquet(f"{name}.parquet")
    return sorted(Path().glob("*.parquet"))


def test_propensities_win_over_a_rule_that_does_not_give_them(capsys):
    log = TABLES["impressions"].replace({"propensity": {1 / 8: 1 / 7}})
    said, job = checked(written(TABLES | {"impressions": log}), capsys)
    assert "not needed beside the propensities" in said and "[logging]" not in job


@pytest.mark.parametrize("dropped", [[], ["propensity"]])
def test_it_finds_how_production_explored(dropped, capsys):
    log = TABLES["impressions"].drop(columns=dropped)
    said, job = checked(written(TABLES | {"impressions": log}), capsys)
    assert "within each request's pool" in said and "To log next" not in said
    assert all(line in job for line in ("epsilon = 1.0", "explore_slots = [3]", "distinct = true"))
    for name, (verdict, lift) in lifts(capsys).items():
        assert lift["lower"] < LIFTS[name] < lift["upper"] and verdict != "cannot tell"


def test_other_names_with_propensities_and_nested_lists(capsys):
    log, names = (
        TABLES["impressions"],
        {"item_id": "sku", "user_id": "customer", "position": "slot"},
    )
    best = TABLES["new_ranker"].sort_values("score", ascending=False).groupby("user_id")["item_id"]
    tables = {
        "a": log.rename(columns={"propensity": "pscore"}),
        "b": TABLES["items"],
        "c": TABLES["pools"].groupby("request_id").agg(list).reset_index(),
        "d": best.agg(list).rename("recs").reset_index(),
        "e": TABLES["clicks"].rename(columns={"timestamp": "clicked_at"}),
    }
    tables = {k: v.rename(columns=names) for k, v in tables.items()} | {"b": tables["b"]}
    said, _ = checked(written(tables), capsys)
    assert "c.parquet (the pools)" in said and "e.parquet (events" in said
    verdict, lift = lifts(capsys)["d"]
    assert verdict == "better" and lift["lower"] < LIFTS["new_ranker"] < lift["upper"]


@pytest.mark.parametrize(
    ("column", "name", "flag", "key"),
    [
        ("request_id", "trace", "--request", "request"),
        ("position", "tile", "--position", "position"),
        ("propensity", "pred_served", "--propensity", "propensity"),
        ("user_id", "who", "--user", "cluster"),
    ],
)
def test_a_missed_column_is_pointed_out_and_its_flag_names_it(column, name, flag, key, capsys):
    kept = ("impressions", "items", "clicks", "pools", "new_ranker")
    files = written({table: TABLES[table].rename(columns={column: name}) for table in kept})
    said, _ = checked(files, capsys)
    assert f"'{name}' got no role" in said and f"one of {flag}, name it" in said
    Path("job.toml").unlink()
    said, job = checked([*files, flag, name], capsys)
    assert f'{key} = "{name}"' in job and "got no role" not in said


def test_the_order_of_the_files_does_not_choose_the_reward(capsys):
    log, clicks = TABLES["impressions"], TABLES["clicks"]
    tables = {"log_1": log[:9000], "log_2": log[9000:], "items": TABLES["items"]}
    files = written(tables | {"taps": clicks, "purchases": clicks[::5]})
    _, job = checked(files, capsys)
    Path("job.toml").unlink()
    assert checked(files[::-1], capsys)[1] == job
    assert 'logs = ["log_1.parquet", "log_2.parquet"]' in job
    assert 'reward = ["tap", "purchase"]  # The first gives the verdict.' in job


def test_it_finds_a_draw_among_the_best(capsys):
    _, job = checked(sorted(EXAMPLES.glob("ranked/*.csv")), capsys)
    assert "top_k = 10" in job and "epsilon = 0.2 " in job and "[target.bestsellers]" in job


def test_weeks_of_a_log_and_kinds_of_event_under_a_teams_own_names(capsys):
    log, clicks = TABLES["impressions"], TABLES["clicks"]
    tables = {name: TABLES[name] for name in ("items", "pools", "production", "new_ranker")}
    tables |= {"log_week1": log[:18_000], "log_week2": log[18_000:], "returns": clicks[:99]}
    tables["events"] = pd.concat(
        [clicks.assign(event="click"), log[list(clicks)][::2].assign(event="hide")]
    )
    said, job = checked(
        written({k: v.rename(columns={"user_id": "reader_id"}) for k, v in tables.items()}), capsys
    )
    assert '["log_week1.parquet", "log_week2.parquet"]' in job and 'cluster = "reader_id"' in job
    assert "returns.parquet (of no known use)" in said
    lift = lifts(capsys)["new_ranker"][1]
    assert lift["lower"] < LIFTS["new_ranker"] < lift["upper"]


def test_what_it_cannot_guess_is_left_to_do(capsys):
    rng, scores = np.random.default_rng(0), np.linspace(0, 4, 300)
    item = rng.choice(300, 9000, p=np.exp(scores) / np.exp(scores).sum())
    log = pd.DataFrame({"ts": 1.7e9 + np.arange(9000), "item_id": item, "played": item % 2})
    production = pd.DataFrame({"item_id": range(300), "score": scores})
    files = written({"log": log, "items": TABLES["items"], "production": production})
    said, job = checked(files, capsys)
    assert "is it 'played'?" in said and "Was it a softmax" in said and "epsilon" not in job
    assert main(["check", *map(str, files), "--reward=played", "--out=other.toml"]) == 0
    assert 'reward = ["played"]' in Path("other.toml").read_text()


def test_factors_are_paired(capsys):
    for name, size in (("als_users", 1000), ("als_items", 300)):
        np.save(name, np.ones((size, 2)))
    tables = {name: TABLES[name] for name in ("impressions", "items")}
    _, job = checked([*written(tables), "als_users.npy", "als_items.npy"], capsys)
    assert '[target.als]\nfactors = ["als_users.npy", "als_items.npy"]' in job


@pytest.mark.parametrize(
    ("more", "advice"),
    [
        ({}, "The chance with which each item was shown"),
        ({"propensity": 1.0}, "A random item of the pool in one slot"),
        ({"propensity": 0.1}, "The items that retrieval handed to the ranker"),
    ],
)
def test_it_says_what_to_log_next(more, advice, capsys):
    log = pd.DataFrame({"item_id": [1, 2, 1], "click": [0, 1, 0], **more})
    said, _ = checked(written({"log": log, "items": TABLES["items"]}), capsys)
    assert all(
        text in said.split("To log next")[1] for text in (advice, "The time", "The user's id")
    )
    assert "Name a candidate" in said


def test_nothing_is_overwritten_and_a_log_is_needed(capsys):
    Path("job.toml").write_text("mine")
    files = written({name: TABLES[name] for name in ("impressions", "items")})
    said, job = checked(files, capsys)
    assert job == "mine" and "--config job-2.toml" in said
    assert main(["check", "items.parquet"]) == 2 and "must be a log" in capsys.readouterr().err


def test_the_demo_leaves_a_folder_that_holds_anything_alone():
    Path("obp-mips-demo").mkdir()
    Path("obp-mips-demo/job.toml").write_text("mine")
    assert run_demo(Path("obp-mips-demo"), lambda words: len(Path(words[-1]).read_text())) == len(
        shop.JOB
    )
    assert Path("obp-mips-demo/job.toml").read_text() == "mine"


def test_a_column_that_may_be_stock_is_pointed_out(capsys):
    items = TABLES["items"].assign(sold_out_at="2030-01-01", available_from="2020-01-01")
    said, _ = checked(written(TABLES | {"items": items}), capsys)
    assert "If 'sold_out_at' is when an item left stock, name it as `available_until`" in said
    assert "available_from (stock)" in said


def test_learn_takes_the_job_file_too(capsys):
    checked(written(TABLES), capsys)
    assert main(["learn", "--config=job.toml", "--out=learned", "--details"]) == 0
    assert "so serve its factors" in " ".join(capsys.readouterr().out.split())
