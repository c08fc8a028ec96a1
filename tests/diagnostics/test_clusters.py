"""Every test and diagnostic counts clusters as the interval does."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from tests.reference import paper_log, warned, without

ITEMS = pd.DataFrame({"item_id": range(60), "kind": np.arange(60) % 3})
TARGET = pd.DataFrame({"item_id": range(0, 60, 3), "probability": 0.05})


def run(log, **options):
    options = {"logging": "uniform", "cluster": "user", "estimators": "snmips"} | options
    return om.evaluate(log, ITEMS, TARGET, **options).policies["target"]


def by_user(seed, unit, probs=None):
    """Each user is dealt one item, or one kind of item. Some have far more rounds than others."""
    rng = np.random.default_rng(seed)
    user = np.repeat(np.arange(800), rng.geometric(0.1, 800))
    item = rng.choice(60, 800, p=probs)[user]
    if unit == "kind":
        item = item % 3 + 3 * rng.integers(20, size=len(user))
    taste = rng.uniform(0, 0.4, 800)[user]
    click = rng.binomial(1, taste + 0.4 * (item % 3 == 0))
    return pd.DataFrame({"user": user, "item_id": item, "click": click})


@pytest.mark.parametrize("unit", ["item", "kind"])
def test_logs_randomized_by_user_get_a_verdict_and_few_false_alarms(unit):
    found = [run(by_user(seed, unit)) for seed in range(20)]
    assert {policy.verdict for policy in found} == {"better"}
    assert sum(bool(policy.warnings) for policy in found) <= 1
    assert any(run(by_user(seed, unit), cluster=None).warnings for seed in range(5))


def test_a_wrong_policy_is_still_found_with_clusters():
    skewed = np.where(np.arange(60) < 30, 1.6, 0.4) / 60
    assert warned(run(by_user(0, "item", skewed)), "do not match the stated")
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"item_id": rng.choice(60, 5000, p=skewed), "click": 1})
    assert warned(run(log.assign(user=np.arange(5000) % 40)), "do not match the stated")


def test_a_few_large_clusters_of_independent_rounds_lose_nothing():
    rng = np.random.default_rng(0)
    item = rng.integers(60, size=5000)
    log = pd.DataFrame({"item_id": item, "click": rng.binomial(1, np.where(item % 3, 0.1, 0.5))})
    days = run(log.assign(user=np.arange(5000) % 40))
    assert (days.verdict, days.warnings) == ("better", ())
    assert warned(run(log.assign(user=np.arange(5000) % 12)), "only 12 clusters")


def copies(log, times):
    n = len(log["reward"])
    per_round = {k: v for k, v in log.items() if np.shape(v)[:1] == (n,)}
    return log | {k: np.repeat(v, times, axis=0) for k, v in per_round.items()}, np.arange(n)


@pytest.mark.parametrize("withheld", [(), ("p_e_a",), ("p_e_a", "pi_b")])
def test_copies_of_each_round_change_no_diagnostic(withheld):
    log = without(paper_log(n=300, n_actions=10, reward_type="binary")[0], *withheld)
    log["reward"] = log["reward"] * (np.arange(300) % 3 == 0)
    repeated, units = copies(log, 20)
    once, many = om.MIPS().estimate(**log), om.MIPS().estimate(**repeated, cluster=units.repeat(20))
    assert [text[:5] for text in many.warnings] == [text[:5] for text in once.warnings]
    assert warned(many, "rewards are non-zero")
    assert not warned(om.MIPS().estimate(**repeated), "rewards are non-zero")
    sizes = (found.diagnostics.effective_sample_size for found in (many, once))
    assert next(sizes) == pytest.approx(next(sizes), rel=0.2)
    assert many.upper - many.lower == pytest.approx(once.upper - once.lower, rel=0.2)


def test_selection_counts_clusters():
    log = paper_log(n=300, n_actions=10)[0]
    (repeated, units), estimator = copies(log, 10), om.MIPS(embedding_selection_method="exact")
    once, many = estimator.estimate(**log), estimator.estimate(**repeated, cluster=units.repeat(10))
    widths = (list(found.selection_path["half_width"]) for found in (many, once))
    assert next(widths) == pytest.approx(next(widths), rel=0.03)


def test_the_propensity_check_counts_clusters():
    rng, probs = np.random.default_rng(3), np.repeat([0.001, 0.099], 10)
    action = np.repeat([0] * 6 + list(rng.choice(20, 200, p=probs)), 50)
    log = {"reward": action % 2, "action": action, "pscore": probs[action]}
    log["action_dist"] = om.SharedPolicy(probs)
    assert warned(om.IPS().estimate(**log), "propensities imply")
    assert not warned(
        om.IPS().estimate(**log, cluster=np.arange(10_300) // 50), "propensities imply"
    )


def test_a_slightly_wrong_policy_gives_no_verdict():
    """The candidate is the policy that really made the log."""
    probs = np.where(np.arange(60) % 3, 0.75, 1.5) / 60
    true = pd.DataFrame({"item_id": range(60), "probability": probs})
    report = om.evaluate(
        by_user(0, "item", probs), ITEMS, true, "uniform", cluster="user", estimators="snmips"
    )
    assert report.policies["target"].lift.lower > 0
    assert report.policies["target"].verdict == "cannot tell"
