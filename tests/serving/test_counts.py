"""`count` against the log that has a row for each round."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.estimators.adaptive.estimator import FittedAdaptive
from obp_mips.log import rounds

N_TESTS, SIZE = 40, 4
ITEMS = pd.DataFrame({"item_id": range(N_TESTS * SIZE)}).eval("kind = item_id % 3")
POOLS = ITEMS[["item_id"]].eval("test = item_id // @SIZE")
RATE = 0.05 + 0.04 * ITEMS["kind"] + 0.03 * np.random.default_rng(0).random(len(ITEMS))
SCORES = ITEMS[["item_id"]].assign(score=ITEMS["kind"] + np.linspace(0, 0.5, len(ITEMS)))
TARGETS = {"best": SCORES, "soft": om.Ranked(SCORES, temperature=1)}


def make_rows(each, seed=0):
    rng = np.random.default_rng(seed)
    shown = rng.multinomial(each * SIZE, np.full(SIZE, 1 / SIZE), N_TESTS).ravel()
    clicks, day = rng.binomial(shown, RATE), pd.to_timedelta(POOLS["test"] % 3, "D")
    return POOLS.assign(
        n=shown,
        click=clicks,
        order=rng.binomial(clicks, 0.3),
        half=POOLS["test"] % 2,
        date=pd.Timestamp("2024-03-04") + day,
    )


def expanded(rows):
    log = rows.loc[rows.index.repeat(rows["n"])]
    place = log.groupby(level=0).cumcount()
    return log.assign(click=1 * (place < log["click"]), order=1 * (place < log["order"])).drop(
        columns="n"
    )


def run(log, **options):
    count = "n" if "n" in log else None
    return om.evaluate(log, ITEMS, TARGETS, "uniform", pool=POOLS, count=count, **options)


def test_pools_that_share_no_item_need_no_warning():
    log, pools = (table.rename(columns={"test": "test_id"}) for table in (make_rows(50), POOLS))
    report = om.evaluate(log, ITEMS, SCORES, "uniform", pool=pools, count="n", estimators="snips")
    assert report.policies["target"].warning_codes == ()


def figures(report):
    parts = [*report.rewards.values(), *report.segments.values(), *report.periods.values()]
    intervals = [
        i for part in parts for p in part.policies.values() for i in (p.lift, *p.estimates.values())
    ]
    intervals += [report.logged, *(c.difference for c in report.comparisons)]
    return [
        report.n_rounds,
        *(number for interval in intervals for number in vars(interval).values()),
    ]


def test_a_short_log_gives_just_what_its_rounds_give():
    rows, options = (
        make_rows(30),
        {"reward": ["click", "order"], "estimators": ["adaptive", "snips"]},
    )
    assert figures(run(rows, **options)) == pytest.approx(
        figures(run(expanded(rows), **options)), rel=1e-9
    )


@pytest.mark.parametrize("cluster", [None, "test"])
def test_weighted_means_are_exact_however_few_rounds_stand_for_the_rest(monkeypatch, cluster):
    rows = make_rows(300)
    options = {
        "reward": ["click", "order"],
        "by": "half",
        "cluster": cluster,
        "estimators": ["snips", "ips", "mips"],
    }
    whole = run(expanded(rows), **options)
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 2000)
    counted = run(rows, **options)
    assert figures(counted) == pytest.approx(figures(whole), rel=1e-8)
    for name, policy in whole.policies.items():
        assert dict(counted.policies[name].diagnostics) == pytest.approx(dict(policy.diagnostics))


@pytest.mark.parametrize("each", [600, 10**5, 10**9])
def test_the_default_keeps_to_the_weighted_mean_of_a_long_log(monkeypatch, each):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 2**15)
    for policy in run(make_rows(each), estimators=["adaptive", "snips"]).policies.values():
        own, plain = policy.estimates["adaptive"], policy.estimates["snips"]
        assert abs(own.value - plain.value) < 0.5 * own.std_error
        assert 0.8 * plain.std_error < own.std_error < 1.2 * plain.std_error + 0.002 * own.value


def test_an_unevenly_served_pool_is_named_and_left_out():
    rows = make_rows(3000)
    rows.loc[29, ["n", "click"]] *= 3
    report = run(rows, estimators=["snips"])
    assert "1 pool (test 7)" in report.policies["best"].warnings[0]
    assert (
        report.n_left_out == rows["n"][28:32].sum() and report.policies["best"].verdict == "better"
    )
    assert report.logged.value == pytest.approx(
        run(rows.query("test != 7"), estimators=["snips"]).logged.value
    )


def test_a_total_of_amounts_comes_from_one_round():
    rows = make_rows(30).eval("spend = order * 9.5")
    log = expanded(rows.assign(order=1)).eval("spend = spend * order")
    report = run(rows, reward="spend", estimators=["snips"])
    assert figures(report) == pytest.approx(figures(run(log, reward="spend", estimators=["snips"])))
    assert "'spend' is no count of clicks, from 0 to the row's count: row " in " ".join(
        str(report).split()
    )


def test_rows_of_no_rounds_count_for_nothing():
    rows = make_rows(30)
    more = pd.concat([rows, rows[:5].assign(n=0, click=0)])
    assert figures(run(more, estimators=["ips"])) == figures(run(rows, estimators=["ips"]))


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (-4, "not a whole number of at least 0.*row 3, with -4"),
        (2.5, "with 2.5"),
        (None, "row 3"),
        (0, "a reward, but a count of 0"),
    ],
)
def test_a_bad_count_is_counted_and_shown(count, message):
    rows = make_rows(300).astype({"n": float})
    rows.loc[[2, 9], "n"] = count
    with pytest.raises(ValueError, match=f"2 rows have.*{message}"):
        run(rows)


def test_lists_take_no_count():
    with pytest.raises(ValueError, match="`count` must not be given for lists"):
        run(make_rows(5), request="test")


def test_the_model_agrees_with_the_log_on_very_many_counted_rounds(monkeypatch):
    """The sample holds one round in thousands, so its fit is far from that of the whole log."""
    monkeypatch.setattr(FittedAdaptive, "conclude", FittedAdaptive.by_model)
    policy = run(make_rows(10**6), estimators="adaptive").policies["best"]
    alone = policy.log_only.lift
    assert policy.lift.value == pytest.approx(alone.value, abs=alone.std_error)
