"""A percentage lift allows for the noise in the logged value that it is a percentage of."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import obp_mips as om
from obp_mips.engine import lifts
from obp_mips.estimators import SNIPS, Weighted
from obp_mips.intervals.interval import student
from obp_mips.intervals.sums import Terms


def test_with_normal_margins_the_ends_are_fiellers():
    rng = np.random.default_rng(0)
    weight, reward = rng.exponential(size=400), rng.normal(1, 4, 400)
    sums = Terms({"weight": weight}, reward).sums()
    conclusion = Weighted().conclude(sums, 0.05)
    gap = student(sums, (weight * reward - reward).mean(), {"term": 1, "reward": -1}, 0.05)
    share = lifts.relative(gap, conclusion, 0.05)
    for end in (share.lower, share.upper):
        assert stats.ttest_1samp(weight * reward - (1 + end) * reward, 0).pvalue == pytest.approx(
            0.05
        )


@pytest.mark.parametrize(
    ("base", "gain", "noise"), [(0, 6, 25), (-4, 6, 25), (-1, 9, 10), (3, -6, 12), (10, 1, 25)]
)
def test_coverage(base, gain, noise):
    """The target shows the third of the items that gain. Losses and sign changes are among them."""
    rng, covered, truth = np.random.default_rng(0), [], 2 * gain / 3 / abs(base + gain / 3)
    for _ in range(600):
        is_good = rng.random(3000) < 1 / 3
        sums = Terms({"weight": 3.0 * is_good}, rng.normal(base + gain * is_good, noise)).sums()
        conclusion = SNIPS.conclude(sums, 0.05)
        if share := lifts.relative(lifts.lift(conclusion, 0.05), conclusion, 0.05):
            covered.append(share.lower <= truth <= share.upper)
    assert len(covered) > 500 and 0.93 <= np.mean(covered) <= 0.98


def test_every_output_has_it_and_it_agrees_with_the_verdict():
    rng, items = (
        np.random.default_rng(1),
        pd.DataFrame({"item_id": range(6), "kind": [0, 1, 2] * 2}),
    )
    item = rng.integers(6, size=3000)
    log = pd.DataFrame({"item_id": item, "click": rng.normal(6.0 * (item % 3 == 0), 25)})
    report = om.evaluate(log, items, items[::3][["item_id"]].assign(probability=0.5), "uniform")
    policy = report.policies["target"]
    share = policy.relative_lift
    assert report.share(policy.lift) == share
    assert report.to_dict()["policies"]["target"]["relative_lift"] == vars(share)
    assert f"{share.lower:+,.0%} to {share.upper:+,.0%}" in " ".join(report.details().split())
    assert share.upper > 1.2 * policy.lift.upper / report.logged.value
    assert policy.verdict == "better" and share.lower > 0
