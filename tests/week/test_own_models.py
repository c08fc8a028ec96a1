"""The team's own reward model, and models that are functions."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.cli import main
from obp_mips.prepare.policies import functions
from tests.weekly import (
    ITEMS,
    LOG,
    N_ITEMS,
    N_USERS,
    NEW,
    PRODUCTION,
    RATE,
    TOP_K,
    lift,
    make_log,
    ranked,
    run,
    table,
)

PREDICTIONS = table(RATE, "prediction")
KNOWN = pytest.mark.parametrize("known", [{}, {"logging": None, "propensity": "propensity"}])


def new_ranker(rows):
    return NEW[rows["user_id"], rows["item_id"]]


def true_rate(rows):
    return RATE[rows["user_id"], rows["item_id"]]


def lift_of(target=None, **options):
    return next(iter(run(target or ranked(NEW), **options).policies.values())).lift


def test_a_function_gives_its_table_s_result_and_its_name(monkeypatch):
    monkeypatch.setattr(functions, "BATCH_ROWS", 1000)
    report = run(om.Ranked(new_ranker, TOP_K))
    assert report.policies["new_ranker"].lift == lift_of()


def test_a_function_gets_the_context_and_the_features_of_each_pool_s_items():
    seen, log = [], LOG.assign(request=LOG.index, hour=LOG.index % 2 + 0.5)
    users = pd.DataFrame({"user_id": range(N_USERS), "price": np.arange(N_USERS)})
    log["pool"] = [[item, (item + 1) % N_ITEMS] for item in log["item_id"]]

    def score(rows):
        seen.append(rows)
        return rows["price_item"] * (rows["hour"] - 1)

    policy = run(score, log, "uniform", pool="pool", context=["hour"], users=users).policies[
        "score"
    ]
    (rows,) = seen
    assert list(rows) == ["user_id", "hour", "price", "item_id", "price_item"]
    assert not rows.duplicated().any() and (rows["price"] == rows["user_id"]).all()
    asked = log.explode("pool")[["user_id", "hour", "pool"]].drop_duplicates()
    assert len(rows) == len(asked)
    is_chosen = (log["item_id"] == N_ITEMS - 1) == (log["hour"] > 1)
    assert policy.value == pytest.approx(log["click"][is_chosen].mean())


def test_too_many_pairs_are_refused_before_any_call(monkeypatch):
    monkeypatch.setattr(functions, "MAX_PAIRS", 1000)
    with pytest.raises(
        ValueError, match=r"at most 1,000 pairs.* 3,000. Give each request's `pool`"
    ):
        run(lambda rows: 1 / 0)


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda rows: rows["age"], "failed on 3,000 rows with the columns .*KeyError: 'age'"),
        (lambda rows: np.ones((len(rows), 2)), r"one finite number for each .* shape \(3000, 2\)"),
        (
            lambda rows: rows["price"] * np.nan,
            "3,000 that are not finite, such as nan for {.user_id",
        ),
    ],
)
def test_a_function_that_misbehaves(function, said):
    with pytest.raises(ValueError, match=said):
        run(function)


def test_a_job_file_names_a_function_beside_it(tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    (tmp_path / "shop_models.py").write_text("def dear(rows):\n    return rows['price']\n")
    LOG.to_csv(tmp_path / "log.csv", index=False)
    ITEMS.to_csv(tmp_path / "items.csv", index=False)
    job = 'logs = "log.csv"\nitems = "items.csv"\npropensity = "propensity"\nestimators = "snips"\n'
    (tmp_path / "job.toml").write_text(job + 'target = "shop_models:dear"')
    assert main(["evaluate", "--config", str(tmp_path / "job.toml")]) == 0
    assert "if dear is better on click: a lift of -" in capsys.readouterr().out
    (tmp_path / "job.toml").write_text(job + 'target = "shop_models:cheap"')
    assert main(["evaluate", "--config", str(tmp_path / "job.toml")]) == 2
    assert "has no attribute 'cheap'" in capsys.readouterr().err


def test_predictions_as_a_table_a_function_or_a_column_of_the_pool_agree():
    options = {"estimators": "log_only", "logging": "uniform", "log": uniform_log()}
    expected = lift_of(reward_model=PREDICTIONS, **options)
    assert expected.width < 0.95 * lift_of(**options).width
    log = options.pop("log")
    listed = log.assign(pool=[list(range(N_ITEMS))] * len(log), pctr=list(RATE[log["user_id"]]))
    for given in (
        {"log": log, "reward_model": true_rate},
        {"log": log, "reward_model": table(RATE, "p_click")},
        {"log": log, "reward_model": "pctr", "pool": table(RATE, "pctr")},
        {"log": listed, "reward_model": "pctr", "pool": "pool"},
    ):
        assert vars(lift_of(**given, **options)) == pytest.approx(vars(expected), rel=1e-5)


def uniform_log(n=5000):
    rng = np.random.default_rng(1)
    user, item = rng.integers(N_USERS, size=n), rng.integers(N_ITEMS, size=n)
    return pd.DataFrame(
        {"user_id": user, "item_id": item, "click": rng.random(n) < RATE[user, item]}
    )


def test_the_log_alone_is_the_paired_doubly_robust_estimate():
    log = uniform_log()
    weight = N_ITEMS / TOP_K * ((-NEW).argsort().argsort() < TOP_K)
    pairs, slope = (log["user_id"], log["item_id"]), np.polyfit(true_rate(log), log["click"], 1)[0]
    q, d, r = slope * RATE, weight[pairs] - 1, log["click"].to_numpy(float)
    z = ((weight - 1) * q).mean(axis=1)[log["user_id"]] + d * (
        r - q[pairs] + q[pairs].mean() - r.mean()
    )
    expected = z.mean() - d.mean() * (d @ z) / (d @ d)
    found = lift_of(log=log, logging="uniform", estimators="log_only", reward_model=PREDICTIONS)
    assert found.value == pytest.approx(expected, abs=found.std_error / 10)


@KNOWN
def test_a_good_model_narrows_the_default_and_a_useless_one_does_no_harm(known):
    def found(model):
        return lift_of(log=make_log(3000), estimators="adaptive", reward_model=model, **known)

    useless = table(np.random.default_rng(0).random(RATE.shape), "prediction")
    plain, good, harmless = map(found, (None, PREDICTIONS, useless))
    assert good.holds(lift(NEW)) and good.width < plain.width
    assert harmless.value == pytest.approx(plain.value, abs=plain.std_error / 3)


@KNOWN
def test_a_model_that_has_seen_the_log_is_not_used(known):
    log, seen = make_log(3000), np.full(RATE.shape, 0.2)
    seen[log["user_id"], log["item_id"]] += 0.3 * (log["click"] - 0.2)
    options = {"log": log, "estimators": "adaptive", **known}
    policy = run(ranked(NEW), reward_model=table(seen, "prediction"), **options).policies["target"]
    assert "reward_model_unused" in policy.warning_codes and policy.lift == lift_of(**options)


def test_predictions_of_only_the_shown_items_are_not_used():
    log = uniform_log(1000)
    shown = PREDICTIONS.merge(log[["user_id", "item_id"]].drop_duplicates())
    policy = run(ranked(NEW), log, "uniform", reward_model=shown).policies["target"]
    assert "whether it has a prediction depends" in policy.warnings[0]


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (table(NEW), "must predict the chance of a reward, from 0 to 1"),
        ("pctr", "a table or a column of the `pool`"),
        (pd.concat([PREDICTIONS, PREDICTIONS[:1]]), "a second prediction for one key and item"),
        (table(RATE, "a").assign(b=1), "must have a column 'prediction'"),
    ],
)
def test_bad_reward_models(model, said):
    with pytest.raises(ValueError, match=said):
        run(PRODUCTION, reward_model=model)


def scored(rows):
    return pd.Series(NEW[rows["user_id"], rows["item_id"]], rows.index)


def sorted_in_place(rows):
    rows.sort_values("price", inplace=True)
    return scored(rows).to_numpy()


@pytest.mark.parametrize(
    "function",
    [
        lambda rows: scored(rows).sort_values(),
        lambda rows: pd.concat({key: scored(own) for key, own in rows.groupby("price")}),
        sorted_in_place,
    ],
)
def test_a_function_may_reorder_its_rows(function):
    report = run({"function": om.Ranked(function, 3), "table": om.Ranked(table(NEW), 3)})
    assert report.policies["function"].value == pytest.approx(report.policies["table"].value)


@pytest.fixture
def command(in_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    LOG.to_csv("log.csv", index=False)
    ITEMS.to_csv("items.csv", index=False)
    given = "evaluate log.csv --items items.csv --propensity propensity --estimators snips --json"
    return lambda *more: main([*given.split(), *more])


def test_two_folders_may_have_modules_of_one_name(command, capsys):
    for folder, sign in (("v1", 1), ("v2", -1)):
        Path(folder).mkdir()
        Path(folder, "twice_sign.py").write_text(f"print('loaded')\nSIGN = {sign}")
        code = "from twice_sign import SIGN\nscore = lambda rows: SIGN * rows['price']"
        Path(folder, "twice.py").write_text(code)
    Path("job.toml").write_text('[target]\ndear = "v1/twice:score"\ncheap = "v2/twice:score"')
    assert command("--config", "job.toml") == 0
    policies = json.loads(capsys.readouterr().out)["policies"]
    for name, item in (("dear", 29), ("cheap", 0)):
        rows = LOG[LOG["item_id"] == item]
        expected = np.average(rows["click"], weights=1 / rows["propensity"])
        assert policies[name]["value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "code"), [("quits", "exit(0)"), ("later", "f = lambda _: exit(0)")]
)
def test_a_module_that_exits_does_not_pass_the_gate(command, name, code):
    Path(f"{name}.py").write_text(f"from sys import exit\n{code}")
    assert command("--target", f"{name}:f", "--fail-unless", "better") == 2


def test_a_flag_adds_to_the_job_files_guardrails(command, capsys):
    Path("job.toml").write_text('[guardrails]\nrevenue = "-5%"\nclick = "-9%"')
    assert command("--config", "job.toml", "--target", "uniform", "--guardrails", "click=-1%") == 0
    given = json.loads(capsys.readouterr().out)["record"]["options"]["guardrails"]
    assert given == {"revenue": "-5%", "click": "-1%"}
