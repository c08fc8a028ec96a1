"""A new estimator meets the engine at one seam, and then runs wherever the others do."""

from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import obp_mips as om
from obp_mips.engine.batch import ITEMS
from obp_mips.engine.protocol import Conclusion, Fitted
from obp_mips.estimators import ESTIMATORS, Weighted
from obp_mips.intervals.interval import student
from tests.questions import test_lists as lists
from tests.shop import figures, make_shop


class ControlVariate:
    """V = mean w r - slope (mean w - 1), with the slope that makes the variance least."""

    def fit(self, sample):
        weight = sample.weights(ITEMS)
        covariance = np.cov(weight * sample.log.reward, weight)
        return FittedControlVariate(covariance[0, 1] / (covariance[1, 1] or 1))


@dataclass(frozen=True)
class FittedControlVariate(Fitted):
    slope: float
    dims = ITEMS

    def columns(self, batch):
        weight = batch.weights(ITEMS)
        return {"weight": weight, "earned": weight * batch.log.reward}

    def conclude(self, sums, alpha):
        value = sums.mean("earned") - self.slope * (sums.mean("weight") - 1)
        gradient = {"earned": 1, "weight": -self.slope}
        return Conclusion(value, student(sums, value, gradient, alpha), gradient, sums, "log")


@pytest.fixture(autouse=True)
def named(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "new", ControlVariate())


def by_hand(weight, reward, exposure=1):
    slope = np.polyfit(weight, weight * reward, 1)[0]
    return weight * reward - slope * (weight * exposure - 1)


TABLES, ARRAYS, *_ = make_shop(3000)
ROWS, REWARD = (np.arange(3000), ARRAYS["action"]), ARRAYS["reward"].to_numpy()
WEIGHT = ARRAYS["action_dist"][ROWS] / ARRAYS["pi_b"][ROWS]
TERMS = pd.Series(by_hand(WEIGHT, REWARD))


def test_on_arrays():
    class New(om.IPS):
        _kind = "new"

    result = New().estimate(**ARRAYS)
    assert (result.value, result.std_error) == pytest.approx((TERMS.mean(), TERMS.sem()))


def test_on_tables_with_a_lift_a_comparison_and_a_plan():
    targets = {"good": TABLES["target"], "any": "uniform"}
    report = om.evaluate(**TABLES | {"target": targets}, estimators=["new", "adaptive"])
    policy, other = report.policies["good"], by_hand(1 / 24 / ARRAYS["pi_b"][ROWS], REWARD)
    assert (policy.estimator, policy.verdict) == ("new", "better")
    assert policy.value == pytest.approx(TERMS.mean())
    assert policy.lift.std_error == pytest.approx((TERMS - REWARD).sem())
    assert report.comparisons[0].difference.std_error == pytest.approx((TERMS - other).sem())
    assert 100 < policy.rounds_needed < 3000
    assert "new (used)" in report.details() and "new (used)" in report.to_html()


def test_on_segments():
    report = om.evaluate(**TABLES, by="slot", estimators="new")
    for slot in (1, 3):
        rows = TABLES["logs"]["slot"] == slot
        value = report.segments[str(slot)].policies["target"].value
        assert value == pytest.approx(by_hand(WEIGHT[rows], REWARD[rows]).mean())


def test_on_lists():
    log, seen = lists.make_log(), lists.SEEN / lists.SEEN.mean()
    policy = lists.run(log, slot_weights=seen, estimators="new").policies["target"]
    target, logging = (np.eye(30)[table["item_id"]] for table in (lists.BEST, lists.PRODUCTION))
    weight = (seen @ target / (seen @ (0.4 * logging + 0.02)))[log["item_id"]]
    terms = by_hand(weight, log["click"], seen[log["slot"] - 1])
    assert policy.per_list.value == pytest.approx(5 * terms.mean())


def test_on_dask():
    expected = om.evaluate(**TABLES, estimators="new")
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        parts = {"logs": dd.from_pandas(TABLES["logs"], 3)}
        report = om.evaluate(**TABLES | parts, estimators="new", scheduler=client)
    assert figures(report) == pytest.approx(figures(expected))


def test_a_subclass_of_ips_keeps_its_own_columns_and_needs_probabilities(monkeypatch):
    class Halved(Weighted):
        def columns(self, batch):
            return {"weight": batch.weights(ITEMS) / 2}

    monkeypatch.setitem(ESTIMATORS, "halved", Halved(ITEMS))
    found = om.evaluate(**TABLES, estimators=["halved", "ips"]).policies["target"].estimates
    assert found["halved"].value == pytest.approx(found["ips"].value / 2)
    monkeypatch.delitem(ESTIMATORS, "new")
    unknown = om.evaluate(**TABLES | {"logging": None})
    assert "halved" not in unknown.policies["target"].estimates
