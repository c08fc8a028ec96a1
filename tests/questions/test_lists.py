"""Whole lists: pooled by the position-based model where it holds, and slot by slot where not."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.lists.cascade import Cascade
from obp_mips.log import rounds
from tests.shop import figures

N_ITEMS, SEEN = 30, np.array([1, 0.7, 0.5, 0.4, 0.3])
APPEAL = np.linspace(0.3, 0.03, N_ITEMS)
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 2})
BEST = pd.DataFrame({"item_id": range(5), "rank": range(5)})
PRODUCTION = pd.DataFrame({"item_id": [9, 4, 20, 0, 15], "rank": range(5)})
LOGGING = om.Ranked(PRODUCTION, epsilon=0.6)
OPTIONS = {"position": "slot", "request": "request", "estimators": ["snips", "ips"]}


def chances(clicks, items):
    if clicks == "uneven":
        return APPEAL[items] * np.where(items % 2, 1, SEEN**3)
    return APPEAL[items] * (SEEN if clicks == "position" else 1)


def make_log(clicks="position", seed=0, n=3000):
    rng = np.random.default_rng(seed)
    items = rng.integers(N_ITEMS, size=(n, 5))
    items = np.where(rng.random((n, 5)) < 0.6, items, PRODUCTION["item_id"].to_numpy())
    click = rng.random((n, 5)) < chances(clicks, items)
    click &= (click.cumsum(axis=1) == 1) | (clicks != "cascade")
    request, slot = np.divmod(np.arange(5 * n), 5)
    return pd.DataFrame(
        {"request": request, "slot": slot + 1, "item_id": items.ravel(), "click": 1 * click.ravel()}
    )


def run(log, target=BEST, logging=LOGGING, **options):
    return om.evaluate(log, ITEMS, target, logging, **OPTIONS | options)


def test_the_weights_are_those_of_the_formula():
    log = make_log()
    report = run(log, slot_weights=SEEN)
    target, logging = (np.eye(N_ITEMS)[table["item_id"]] for table in (BEST, PRODUCTION))
    weights = (SEEN @ target / (SEEN @ (0.4 * logging + 0.6 / N_ITEMS)))[log["item_id"]]
    policy = report.policies["target"]
    assert policy.estimates["ips"].value == pytest.approx(np.mean(weights * log["click"]))
    by_list = (weights * log["click"]).groupby(log["request"]).mean()
    assert policy.estimates["ips"].std_error == pytest.approx(by_list.sem(), rel=0.03)
    assert policy.per_list.value == pytest.approx(5 * policy.value)
    assert (report.lists.n_lists, policy.rests_on) == (3000, "model")


def test_slot_weights_are_estimated_and_given_ones_checked():
    log = make_log(n=20_000)
    assert list(run(log).lists.slot_weights.values()) == pytest.approx(SEEN, abs=0.06)
    assert "contradicts the `slot_weights`" in run(log, slot_weights=[1] * 5).lists.reason


@pytest.mark.slow
def test_pooling_halves_the_error_and_covers():
    truth, errors, covered = chances("position", np.arange(5)).mean(), [], []
    for seed in range(30):
        log = make_log(seed=seed, n=2000)
        pooled = run(log).policies["target"]
        alone = run(log, request=None, cluster="request").policies["target"]
        errors.append([pooled.value - truth, alone.value - truth])
        covered.append(pooled.lower < truth < pooled.upper)
    pooled, alone = np.mean(np.square(errors), axis=0)
    assert pooled < alone / 2
    assert np.mean(covered) >= 0.9


def test_the_default_estimator_pools_too():
    policy = run(make_log(n=10_000), estimators="adaptive").policies["target"]
    assert policy.value == pytest.approx(chances("position", np.arange(5)).mean(), rel=0.06)
    assert policy.verdict == "better"


def test_uneven_slots_fall_back():
    log = make_log("uneven", n=6000)
    report = run(log)
    assert "some items gain more from a good slot" in report.lists.reason
    assert report.policies["target"].value == run(log, request=None).policies["target"].value


def test_a_cascade_is_found_and_corrected():
    truth, covered, uncorrected = 1 - np.prod(1 - APPEAL[:5]), [], []
    for seed in range(10):
        log = make_log("cascade", seed, 10_000)
        report, alone = run(log), run(log, request=None).policies["target"]
        found = report.policies["target"].per_list
        covered.append(found.lower < truth < found.upper)
        uncorrected.append(alone.lower < truth / 5 < alone.upper)
    assert (report.lists.stopping, report.lists.slot_weights) == (1, {})
    assert found.value == pytest.approx(truth, rel=0.05)
    assert np.mean(covered) >= 0.9 > 0.5 >= np.mean(uncorrected)


def test_a_segment_of_one_slot_takes_the_whole_lists_correction():
    truth = APPEAL[:5] * np.append(1, np.cumprod(1 - APPEAL[:4]))
    segments = run(make_log("cascade", n=30_000), by="slot").segments
    for slot, own in enumerate(truth, 1):
        policy = segments[str(slot)].policies["target"]
        assert policy.lower < own < policy.upper
        assert policy.value == pytest.approx(own, rel=0.25)


def test_the_cascades_correction_by_hand():
    """Two slots of appeal 0.2 get 0.2 and 0.16. With 0.4 they get 0.4 and 0.24, and not 0.32."""
    cascade = Cascade(np.array([0.2, 0.16]), stopping=1.0)
    assert cascade.factors(2.0)[0] == pytest.approx(0.64 / 0.72)
    assert list(cascade.factors(1.0)) == pytest.approx([1, 1, 1])


def test_the_logging_policy_has_no_lift_over_itself():
    policy = run(make_log(), LOGGING).policies["target"]
    assert policy.lift.value == pytest.approx(0, abs=1e-12)
    assert policy.reason == "it shows just what the logging policy showed"


def by_slot(table, epsilon=0.0, first=1):
    probs = (1 - epsilon) * np.eye(N_ITEMS)[table["item_id"]] + epsilon / N_ITEMS
    slot, item = np.nonzero(probs)
    return pd.DataFrame({"slot": slot + first, "item_id": item, "probability": probs[slot, item]})


def test_probability_tables_pool_as_ranked_lists_do():
    log = make_log()
    assert figures(run(log, by_slot(BEST), by_slot(PRODUCTION, 0.6))) == pytest.approx(
        figures(run(log))
    )


def test_slots_that_only_some_lists_have_stay_alone():
    log = make_log(n=6000).query("slot <= 3 or request % 2 == 0")
    report = run(log)
    assert (list(report.lists.slot_weights), report.lists.slots_per_list) == ([1, 2, 3], 4)
    found, truth = (
        report.policies["target"].per_list,
        chances("position", np.arange(5)) @ [1, 1, 1, 0.5, 0.5],
    )
    assert found.lower < truth < found.upper


def test_lists_may_be_scattered_over_parts(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 7000)
    log = make_log().sample(frac=1, random_state=0, ignore_index=True)
    with dask.config.set(scheduler="synchronous"):
        found = run(dd.from_pandas(log, 4))
    assert found.lists.slot_weights
    assert (found.lists.n_lists, figures(found)) == (3000, pytest.approx(figures(run(log))))


@pytest.mark.parametrize("form", ["lists", "brackets", "bars", "dask", "from zero"])
def test_a_row_for_each_request(form, tmp_path):
    log, policies = make_log(n=1000), {}
    rows = log.groupby("request", as_index=False)[["item_id", "click"]].agg(list)
    if form == "bars":
        rows = rows.assign(
            **{c: ["|".join(map(str, x)) for x in rows[c]] for c in ["item_id", "click"]}
        )
    if form in ("brackets", "bars"):
        rows.to_csv(tmp_path / "log.csv", index=False)
        rows = tmp_path / "log.csv"
    if form == "from zero":
        policies = {"target": by_slot(BEST, first=0)}
    with dask.config.set(scheduler="synchronous"):
        found = run(dd.from_pandas(rows, 3) if form == "dask" else rows, **policies)
    assert figures(found) == pytest.approx(figures(run(log)))


def test_rows_of_lists_need_no_request_or_position():
    log = make_log(n=1000)
    rows = log.groupby("request")[["item_id", "click"]].agg(list).reset_index(drop=True)
    found = run(rows, request=None, position=None)
    assert found.policies["target"].value == pytest.approx(run(log).policies["target"].value)
    assert found.lists.n_lists == 1000
    rows.at[7, "click"] = [0, 1]
    with pytest.raises(ValueError, match=r"'click': 1 row has no list with an entry .* row 8,"):
        run(rows, request=None, position=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"request": "session"}, "each `position` once in a list, but row 6 of logs repeats"),
        ({"slot_weights": [1, 0.5]}, "a number for each of the log's 5 slots, but it has 2"),
        ({"slot_weights": [1, 0, 1, 1, 1]}, "`slot_weights` must be above 0"),
        ({"slot_weights": SEEN, "request": None}, "`slot_weights` needs `request`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(make_log(n=100).eval("session = request // 2"), **options)


@pytest.mark.parametrize("estimator", ["adaptive", "mdr"])
@pytest.mark.slow
def test_a_reward_model_leaves_pooled_weights_unbiased_on_a_reordering(estimator):
    """Each item keeps to one slot, so the log cannot tell a slot's effect from its item's."""
    rng, shown, errors = np.random.default_rng(0), PRODUCTION["item_id"].to_numpy(), []
    log, items = make_log(n=4000).assign(item_id=np.tile(shown, 4000)), ITEMS.assign(kind=range(30))
    options = OPTIONS | {"estimators": estimator, "slot_weights": SEEN, "features": "kind"}
    for _ in range(6):
        log["click"] = 1 * (rng.random((4000, 5)) < chances("position", shown)).ravel()
        report = om.evaluate(
            log, items, PRODUCTION.assign(rank=range(5)[::-1]), PRODUCTION, **options
        )
        errors.append(report.policies["target"].value / chances("position", shown[::-1]).mean() - 1)
    assert abs(np.mean(errors)) < 0.025


def test_a_reward_in_every_slot_is_no_cascade():
    log = make_log(n=500)
    log["click"] = np.random.default_rng(0).normal(3 + 5 * APPEAL[log["item_id"]], 0.3)
    policy = run(log).policies["target"]
    assert policy.verdict == "better" and policy.lower > 3 + 4.5 * APPEAL[:5].mean()


def test_a_model_gives_the_logging_policy_no_lift():
    log = make_log(n=500).assign(item_id=np.tile(PRODUCTION["item_id"], 500))
    policy = run(log, PRODUCTION, PRODUCTION, estimators="adaptive").policies["target"]
    assert set(vars(policy.lift).values()) == set(vars(policy.relative_lift).values()) == {0}


def test_a_set_of_estimators_has_one_order():
    policy = run(make_log(n=100), estimators={"snips", "ips", "mips"}).policies["target"]
    assert list(policy.estimates) == ["mips", "ips", "snips"]


@pytest.mark.parametrize(("name", "hint"), [("requests", "mean 'request'"), ("top_k", "`Ranked`")])
def test_a_misspelled_argument(name, hint):
    with pytest.raises(TypeError, match=hint):
        run(make_log(n=100), **{name: 1})
