"""What must not move a result: the reward's unit, and the estimators listed after the first."""

import numpy as np
import pytest

import obp_mips as om
from obp_mips.estimators import ESTIMATORS
from tests.shop import figures, make_shop

pytestmark = pytest.mark.usefixtures("few_draws")

TABLES = make_shop(1500)[0]
RNG, CLICK = np.random.default_rng(0), TABLES["logs"]["click"]
X = RNG.normal(size=1500)
REWARDS = {
    "clicks": CLICK,
    "mostly clicks": CLICK | (RNG.random(1500) < 0.7),
    "prices": 0.05 + 0.9 * CLICK * RNG.random(1500),
    "revenue": CLICK * RNG.lognormal(size=1500),
    "profit, which boosting fits": CLICK - 2 * np.abs(X),
}


@pytest.mark.parametrize("kind", REWARDS)
def test_the_unit_of_the_reward(kind):
    def run(unit):
        logs = TABLES["logs"].assign(click=REWARDS[kind] * unit, x=X)
        return om.evaluate(**TABLES | {"logs": logs}, context="x")

    plain = run(1.0)
    for unit in (100, 1e-4):
        report = run(unit)
        assert np.divide(figures(report), unit) == pytest.approx(figures(plain), rel=1e-6)
        assert report.policies["target"].rounds_needed == plain.policies["target"].rounds_needed


@pytest.mark.parametrize("first", ESTIMATORS)
def test_the_first_estimator_decides_whatever_follows(first):
    tables = TABLES | {"target": {"good": TABLES["target"], "any": "uniform"}}
    alone, among = (om.evaluate(**tables, estimators=[first, *rest]) for rest in ([], ESTIMATORS))
    for name, policy in among.policies.items():
        assert (policy.estimator, alone.policies[name].estimator) == (first, first)
        assert vars(policy.lift) == pytest.approx(vars(alone.policies[name].lift))
    assert vars(among.comparisons[0].difference) == pytest.approx(
        vars(alone.comparisons[0].difference)
    )


def test_a_comparison_is_paired_on_the_features_that_were_selected():
    tables = TABLES | {"target": {"good": TABLES["target"], "any": "uniform"}}
    items = tables["items"].assign(serial=np.arange(24) % 5)
    tables["target"]["good"] = items[2:12:3][["item_id"]].assign(probability=0.25)
    report = om.evaluate(**tables | {"items": items}, estimators="mips_mse")
    good, other = (p.sample_weights * CLICK for p in report.policies.values())
    assert report.comparisons[0].difference.std_error == pytest.approx((good - other).sem())
    assert len(report.policies["good"].selected_features) < 3
