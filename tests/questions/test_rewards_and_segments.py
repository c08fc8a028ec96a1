"""Several rewards and segments give what separate calls would, in the passes of one."""

import json
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log import rounds
from obp_mips.prepare.rounds import Rounds
from tests.shop import figures, make_shop

PLAIN = {"estimators": ["snmips", "ips"]}


def shop(n=2400, seed=0):
    tables, rng = make_shop(n, seed)[0], np.random.default_rng(seed + 1)
    logs = tables["logs"]
    logs["revenue"] = logs["click"] * (rng.random(n) < 0.1) * rng.lognormal(3, 1, n)
    logs["device"] = rng.choice(["phone", "desk", "tv", None], n, p=[0.6, 0.35, 0.03, 0.02])
    return tables


@pytest.mark.parametrize("options", [PLAIN, {"estimators": ["adaptive", "mdr"]}])
def test_each_reward_has_the_report_of_its_own_call(options):
    report = om.evaluate(**shop(), reward=["revenue", "click"], **options)
    assert (report.reward, list(report.rewards)) == ("revenue", ["revenue", "click"])
    assert figures(report) == figures(report.rewards["revenue"])
    for name, own in report.rewards.items():
        assert figures(own) == pytest.approx(figures(om.evaluate(**shop(), reward=name, **options)))


@pytest.mark.parametrize("logging", [{}, {"logging": None, "propensity": "p"}, {"logging": None}])
def test_a_segment_is_its_rows_at_a_stricter_level(logging):
    tables, options = shop() | logging, {"estimators": ["snmips"]}
    report, device = om.evaluate(**tables, by="device", **options), tables["logs"]["device"]
    assert figures(report) == pytest.approx(figures(om.evaluate(**tables, **options)))
    rows = {"phone": device == "phone", "desk": device == "desk"}
    rows["(others)"] = ~(rows["phone"] | rows["desk"])
    assert list(report.segments) == list(rows)
    for name, own in rows.items():
        alone = om.evaluate(**tables | {"logs": tables["logs"][own]}, alpha=0.05 / 3, **options)
        assert figures(report.segments[name]) == pytest.approx(figures(alone), rel=1e-5)
        assert report.segments[name].n_rounds == own.sum()
    assert "pools 2 of the values of 'device': '(empty)', 'tv'" in report.notes[-1]


def test_opposite_effects_that_no_feature_shows():
    rng, n = np.random.default_rng(0), 12_000
    user, item = rng.integers(50, size=n), rng.integers(10, size=n)
    rate = np.where(item == 0, np.where(user % 2, 0.5, 0.1), 0.3)
    logs = pd.DataFrame({"user": user, "item_id": item, "click": rng.binomial(1, rate)})
    users = pd.DataFrame({"user": range(50), "device": ["desk", "phone"] * 25})
    items, target = (
        pd.DataFrame({"item_id": range(10), "kind": 0}),
        pd.DataFrame({"item_id": [0], "rank": 1}),
    )
    report = om.evaluate(
        logs, items, target, "uniform", users=users, by="device", estimators="adaptive"
    )
    found = {name: own.policies["target"] for name, own in report.segments.items()}
    assert (found["phone"].verdict, found["desk"].verdict) == ("better", "worse")
    assert found["phone"].lower < 0.5 < found["phone"].upper
    assert report.policies["target"].verdict == "cannot tell"


def test_a_misstated_policy_leaves_no_segment_a_verdict():
    report = om.evaluate(**shop(5000) | {"logging": "uniform"}, by="device", **PLAIN)
    assert all("contradicts" in own.policies["target"].reason for own in report.segments.values())
    assert all(
        f"No verdict for {k}: the log contradicts" in report.details() for k in report.segments
    )


def test_the_limits_on_segments(monkeypatch):
    tables = shop()
    tables["logs"]["n"] = range(2400)
    with pytest.raises(ValueError, match="`by` must have at most 250 values, but it has 2,400"):
        om.evaluate(**tables, by="n", **PLAIN)
    with pytest.raises(ValueError, match="`by` must hold only what is known before"):
        om.evaluate(**tables, by="click", **PLAIN)
    monkeypatch.setattr("obp_mips.engine.segments.MAX_SEGMENTS", 2)
    report = om.evaluate(**tables, by=["device", "slot"], **PLAIN)
    assert sorted(report.segments) == ["(others)", "phone, 1", "phone, 3"]


@pytest.mark.parametrize(("estimator", "n_passes"), [("mips", 1), ("adaptive", 2)])
def test_no_more_passes(estimator, n_passes, monkeypatch):
    visits, scan = [], Rounds.scan
    monkeypatch.setattr(Rounds, "scan", lambda self, v: visits.append(v) or scan(self, v))
    om.evaluate(**shop(), reward=["click", "revenue"], by="device", estimators=estimator)
    assert len(visits) == n_passes


def test_on_dask_in_json_and_pickled(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 900)
    tables, options = (
        shop(),
        {"reward": ["click", "revenue"], "by": "device", "estimators": "adaptive"},
    )
    expected = om.evaluate(**tables, **options)
    with dask.config.set(scheduler="synchronous"):
        found = om.evaluate(**tables | {"logs": dd.from_pandas(tables["logs"], 3)}, **options)
    data = json.loads(pickle.loads(pickle.dumps(found)).to_json())
    for reward, own in expected.rewards.items():
        for name, segment in own.segments.items():
            assert figures(found.rewards[reward].segments[name]) == pytest.approx(figures(segment))
            stored = data["rewards"][reward]["segments"][name]["policies"]["target"]
            assert stored["value"] == pytest.approx(segment.policies["target"].value)


@pytest.mark.slow
def test_intervals_on_zero_heavy_skewed_revenue_cover():
    truth, covered = make_shop()[3] * 0.1 * np.exp(3.5), []
    for seed in range(150):
        policy = om.evaluate(**shop(3000, seed), reward="revenue", estimators="adaptive").policies[
            "target"
        ]
        covered.append(policy.lower < truth < policy.upper)
    assert np.mean(covered) >= 0.9


def test_a_reward_that_is_always_zero_has_no_lift():
    tables = shop()
    tables["logs"]["zero"] = 0
    policy = om.evaluate(**tables, reward="zero", estimators="adaptive").policies["target"]
    assert (policy.value, policy.lift.value, policy.verdict) == (0, 0, "cannot tell")
