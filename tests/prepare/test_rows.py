"""Logs whose rows are not one round each: thinned, or delivered twice."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.numerics.moments import Moments
from tests.shop import figures

N_USERS, N_ITEMS = 200, 40
_rng = np.random.default_rng(0)
TASTE = _rng.normal(size=(N_USERS, N_ITEMS))
RATE = 0.004 * np.exp(0.7 * TASTE + 0.3 * (np.arange(N_ITEMS) % 4))
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 4})
SCORE = TASTE + _rng.normal(size=TASTE.shape)
LISTS = (
    pd.DataFrame(SCORE)
    .rename_axis(index="user_id", columns="item_id")
    .stack()
    .rename("score")
    .reset_index()
)
BEST = np.sort(SCORE)[:, [-4]] <= SCORE
TRUTH = RATE[BEST].mean()


def thinned(n, seed=0, one_in=100):
    rng = np.random.default_rng(seed)
    user, item = rng.integers(N_USERS, size=n), rng.integers(N_ITEMS, size=n)
    click = rng.random(n) < RATE[user, item]
    log = pd.DataFrame({"user_id": user, "item_id": item, "click": 1 * click, "p": 1 / N_ITEMS})
    return log.assign(w=np.where(click, 1, one_in))[click | (rng.random(n) * one_in < 1)]


def run(log, logging="uniform", **options):
    return om.evaluate(
        log, ITEMS, {"new": om.Ranked(LISTS, 4)}, logging, **{"estimators": "ips"} | options
    )


@pytest.mark.parametrize("cluster", [None, "user_id"])
def test_weighted_means_and_their_errors_by_hand(cluster):
    log = thinned(100_000, one_in=37.5)
    report = run([log[:900], log[900:]], sample_weight="w", cluster=cluster)
    terms = BEST[log["user_id"], log["item_id"]] * 10 * log["click"]
    for found, column in (
        (report.logged, log["click"]),
        (report.policies["new"].estimates["ips"], terms),
    ):
        mean = np.average(column, weights=log["w"])
        parts = (log["w"] * (column - mean)).groupby(log[cluster] if cluster else log.index).sum()
        assert found.value == pytest.approx(mean)
        assert found.std_error == pytest.approx(np.linalg.norm(parts) / log["w"].sum(), rel=0.01)
    assert report.n_rounds == round(log["w"].sum()) and not report.policies["new"].doubt


def test_a_longer_log_is_planned_with_the_same_thinning():
    columns, weights = _rng.normal(size=(2, 500)), _rng.uniform(1, 9, 500)
    planned, twice = (
        Moments.of(columns, None, weights).scaled(2),
        Moments.of(np.tile(columns, 2), None, np.tile(weights, 2)),
    )
    assert planned.std_error(np.ones(2)) == pytest.approx(twice.std_error(np.ones(2)), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"logging": None, "propensity": "p"}])
@pytest.mark.slow
def test_intervals_cover_and_decide_with_one_non_click_in_a_hundred(options):
    options = {"sample_weight": "w", "estimators": ["adaptive", "snips"]} | options
    found = [run(thinned(200_000, seed), **options).policies["new"] for seed in range(20)]
    for name in options["estimators"]:
        assert sum(p.estimates[name].lower <= TRUTH <= p.estimates[name].upper for p in found) >= 18
    assert sum(p.verdict == "better" for p in found) >= 19


def test_a_thinned_log_still_shows_a_misstated_policy_and_can_be_learned_from():
    log = thinned(400_000)
    assert (
        "logging_mismatch"
        in run(log[log["item_id"] > 9], sample_weight="w").policies["new"].warning_codes
    )
    learned = om.learn(log, ITEMS, "uniform", sample_weight="w")
    best = learned.recommend(top_k=1)["item_id"][0]
    assert best % 4 == 3 and learned.report.logged.value == pytest.approx(RATE.mean(), rel=0.15)


def test_thinned_lists_are_clusters_whose_slots_stay_alone():
    log = thinned(100_000)
    log = log.assign(request=log.index // 3, slot=log.index % 3 + 1)
    report = run(log, sample_weight="w", request="request", position="slot")
    assert figures(report) == pytest.approx(
        figures(run(log, sample_weight="w", cluster="request", position="slot"))
    )


@pytest.mark.parametrize("weight", [-1, 0, 0.01, np.nan, "many"])
def test_a_weight_is_one_over_a_chance(weight):
    with pytest.raises(ValueError, match=r"column 'w': 1 row has a `sample_weight`.*row 3"):
        run(thinned(5000).head(3).assign(w=[1, 2, weight]), sample_weight="w")


@pytest.mark.parametrize(
    ("name", "of_clicks", "of_others", "is_suspect"),
    [
        *((name, 2, 100, True) for name in ("weight", "SampleRate", "n_impressions", "count", "w")),
        ("price", 2, 100, False),
        ("dwell", 1, 0, False),
        ("downsampling", 1, 100, True),
        ("kept", np.nan, 0.01, True),
    ],
)
def test_a_weight_that_was_not_named_gets_a_warning(name, of_clicks, of_others, is_suspect):
    log = thinned(20_000).drop(columns="w")
    report = run(log.assign(**{name: np.where(log["click"], of_clicks, of_others)}))
    assert ("unnamed_weight" in report.policies["new"].warning_codes) == is_suspect
    assert report.columns["logs"][name] == "not used"


ONCE = thinned(1200, one_in=1).drop(columns="w").assign(click=_rng.integers(2, size=1200))
ONCE["timestamp"] = 1_700_000_001 + 61 * ONCE.index


@pytest.mark.parametrize(
    "ids",
    [
        {"impression_id": ONCE.index.map("e{}".format)},
        {"request": ONCE.index // 2, "slot": ONCE.index % 2},
    ],
)
def test_rows_that_an_id_shows_to_be_repeats_count_once(ids):
    log, options = (
        ONCE.assign(**ids),
        {"request": "request", "position": "slot"} if "slot" in ids else {},
    )
    twice = (
        pd.concat([log, log[log["click"] == 1][:200]])
        .sort_index()
        .assign(received=lambda t: range(len(t)))
    )
    with dask.config.set(scheduler="synchronous"):
        for source in ([twice[:333], twice[333:]], dd.from_pandas(twice.reset_index(drop=True), 3)):
            report = run(source, **options)
            assert figures(report) == pytest.approx(figures(run(log, **options)))
            assert report.n_left_out == 200 and "200 rows repeat" in " ".join(report.notes)
    with pytest.raises(ValueError, match=f"row {len(twice) + 1}, with 99"):
        run(pd.concat([twice, log[:1].assign(item_id=99)]), **options)


def test_repeats_with_no_id_are_counted_and_kept():
    report = run(pd.concat([ONCE, ONCE[ONCE["timestamp"] % 60 > 0][:50]]))
    assert (
        report.n_rounds == len(ONCE) + 50
        and "repeated_rows" in report.policies["new"].warning_codes
    )
    assert any(text.startswith("50 of") for text in report.policies["new"].warnings)
    assert "repeated_rows" not in run(ONCE).policies["new"].warning_codes


def test_times_to_the_day_show_no_repeats():
    report = run(pd.concat([ONCE, ONCE]).assign(timestamp="2024-03-04"))
    assert report.n_rounds == 2400 and "rows repeat" not in report.details()


def test_estimated_weights_do_not_favour_the_kept_clicks():
    """Balancing has hundreds of coefficients here, and its sample holds few of the clicks."""

    def over_the_truth(seed, n_users=300, n_items=400, n=200_000):
        rng = np.random.default_rng(seed)
        items = pd.DataFrame(rng.integers(20, size=(n_items, 2)), columns=["kind", "brand"])
        rate = 0.005 * (1 + (items < 10).sum(axis=1).to_numpy())
        users = pd.DataFrame(rng.normal(size=(n_users, 12))).add_prefix("x")
        liked = (users.to_numpy() @ rng.normal(size=(12, n_items))).argmax(axis=1)
        user, item = rng.integers(n_users, size=n), rng.integers(n_items, size=n)
        log = pd.DataFrame({"user_id": user, "item_id": item, "click": rng.binomial(1, rate[item])})
        log["w"] = np.where(log["click"], 1, 100)
        report = om.evaluate(
            log[rng.random(n) * log["w"] < 1],
            items.astype(str).assign(item_id=range(n_items)),
            {"new": pd.DataFrame({"user_id": range(n_users), "item_id": liked, "rank": 1})},
            users=users.assign(user_id=range(n_users)),
            sample_weight="w",
            estimators="adaptive",
        )
        return report.policies["new"].value / rate[liked].mean()

    assert np.mean([over_the_truth(seed) for seed in range(6)]) == pytest.approx(1, abs=0.35)
