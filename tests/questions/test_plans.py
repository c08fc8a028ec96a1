"""How much more to log, and what exploration costs."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om

N_ITEMS = 20
RATES = np.append([0.26, 0.26], np.linspace(0.1, 0.3, N_ITEMS - 2))
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 2})
RANKED = pd.DataFrame({"item_id": [0, 1], "rank": [1, 2]})
TARGET, LIFT = om.Ranked(RANKED, top_k=2), 0.26 - RATES.mean()
Z = 1.96 + 0.8416


def make_log(n, seed=0, probs=None):
    rng = np.random.default_rng(seed)
    item = rng.choice(N_ITEMS, n, p=probs)
    return pd.DataFrame({"item_id": item, "click": rng.binomial(1, RATES[item])})


def run(log, target=TARGET, logging="uniform", **options):
    return om.evaluate(log, ITEMS, target, logging, **{"estimators": "snips"} | options)


@pytest.mark.slow
def test_the_power_at_the_rounds_needed():
    needed = run(make_log(20_000), min_lift=LIFT).policies["target"].rounds_needed
    verdicts = [run(make_log(needed, seed)).policies["target"].verdict for seed in range(1, 121)]
    assert 0.7 <= verdicts.count("better") / len(verdicts) <= 0.9


def test_the_other_designs_by_hand():
    plan = run(make_log(200_000), min_lift=LIFT).policies["target"].plan
    logged, own = RATES.mean() * (1 - RATES.mean()), 0.26 * 0.74
    assert plan.rounds_ab_test == pytest.approx(2 * (Z / LIFT) ** 2 * (logged + own), rel=0.05)
    target = np.eye(N_ITEMS)[:2].mean(axis=0)
    mixed = 0.95 / N_ITEMS + 0.05 * target
    variance = ((target - 1 / N_ITEMS) ** 2 / mixed) @ (RATES * (1 - RATES))
    assert plan.rounds_if_served == pytest.approx((Z / LIFT) ** 2 * variance, rel=0.06)
    assert plan.rounds_ab_test < plan.rounds_if_served < plan.rounds_needed


def test_the_lift_that_is_planned_for():
    log = make_log(5000).eval("revenue = 10 * click")

    def lifts(min_lift):
        report = run(log, reward=["click", "revenue"], min_lift=min_lift)
        return [own.policies["target"].plan.lift for own in report.rewards.values()]

    estimated, logged = run(log).policies["target"].lift.value, log["click"].mean()
    assert lifts(None) == pytest.approx([estimated, 10 * estimated])
    assert lifts(0.01) == pytest.approx([0.01, 10 * estimated])
    assert lifts("5%") == pytest.approx([0.05 * logged, 0.5 * logged])
    assert lifts({"revenue": 2}) == pytest.approx([estimated, 2])
    for bad in (0, "a lot", {"clicks": 1}):
        with pytest.raises(ValueError, match="`min_lift` must be"):
            lifts(bad)


@pytest.mark.parametrize("estimator", ["snips", "adaptive"])
def test_no_amount_would_settle_what_is_never_shown(estimator):
    probs = np.append([0, 0], np.full(N_ITEMS - 2, 1 / (N_ITEMS - 2)))
    logging = pd.DataFrame({"item_id": range(N_ITEMS), "probability": probs})
    report = run(make_log(5000, probs=probs), logging=logging, min_lift=0.02, estimators=estimator)
    plan = report.policies["target"].plan
    assert plan.rounds_needed is None
    assert plan.rounds_ab_test < plan.rounds_if_served
    assert "No amount of today's logging would settle" in " ".join(report.details().split())
    assert report.to_dict()["policies"]["target"]["rounds_needed"] is None


def test_nor_the_logging_policy_against_itself():
    assert "No amount of logging" in str(run(make_log(500), "uniform"))


@pytest.mark.parametrize("epsilon", [0, 0.1, 0.5])
def test_the_cost_of_exploration(epsilon):
    policy = run(make_log(40_000), om.Ranked(RANKED, 2, epsilon)).policies["target"]
    assert [own for own, _ in policy.exploration] == [0, 0.05, 0.1, 0.15, 0.2]
    for own, found in policy.exploration:
        assert found.lower < 0.26 - own * LIFT < found.upper
        direct = run(make_log(40_000), om.Ranked(RANKED, 2, own)).policies["target"]
        assert found.value == pytest.approx(direct.value, abs=1e-3)


def test_exploration_that_the_log_never_tried_is_wide():
    logging = om.Ranked(pd.DataFrame({"item_id": range(4), "rank": range(4)}), top_k=4)
    log = make_log(20_000, probs=np.append([0.25] * 4, [0] * (N_ITEMS - 4)))
    (_, greedy), *_, (_, most) = run(log, logging=logging).policies["target"].exploration
    assert greedy.upper - greedy.lower < 0.03
    assert most.lower < 0.8 * 0.26 + 0.2 * 0.05 and most.upper > 0.8 * 0.26 + 0.2 * 0.8


def test_a_plan_for_rare_revenue_does_not_hang_on_one_order():
    def needed(seed):
        log, rng = make_log(8000, seed), np.random.default_rng(seed + 99)
        log["click"] *= (rng.random(8000) < 0.05) * rng.lognormal(3, 0.7, 8000)
        return run(log, min_lift="20%").policies["target"].rounds_needed

    found = [needed(seed) for seed in range(20)]
    assert max(found) < 4 * min(found)


def test_a_plan_reaches_the_effective_size_that_a_verdict_needs():
    """Two items of twenty are a tenth of the log, so 100 effective rounds take 1,000."""
    assert 1000 < run(make_log(5000), min_lift=0.6).policies["target"].rounds_needed < 1300


def test_a_lift_near_the_models_allowance_has_a_rough_plan():
    """A tenth of the traffic moves to items that the log almost never shows."""
    n_items, rng = 20_000, np.random.default_rng(0)
    items = pd.DataFrame({"item_id": range(n_items), "kind": np.arange(n_items) % 5})
    rates = 0.05 + 0.06 * items["kind"].to_numpy()
    rates[1:10:2] += 0.2
    logging = np.full(n_items, 0.01 / n_items)
    logging[:10] += 0.099
    target = 0.9 * logging
    target[14:64:5] += 0.01
    item = rng.choice(n_items, 20_000, p=logging)
    log = pd.DataFrame({"item_id": item, "click": rng.binomial(1, rates[item])})
    policies = [items[["item_id"]].assign(probability=p) for p in (target, logging)]
    reports = [om.evaluate(log, items, *policies, min_lift=x) for x in (0.009, 0.0113, 0.02, 0.025)]
    small, larger, clear, clearer = (report.policies["target"].plan for report in reports)
    assert small.is_rough and larger.rounds_needed < small.rounds_needed / 3
    assert not clear.is_rough and clearer.rounds_needed > clear.rounds_needed / 2
    assert ["very rough" in " ".join(str(own).split()) for own in reports[::2]] == [True, False]


def test_no_cost_of_exploration_without_probabilities():
    policy = run(make_log(2000), logging=None, estimators="snmips").policies["target"]
    assert policy.exploration == () and "no_propensities" in policy.warning_codes


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_for_a_near_copy_of_a_list_that_never_explored(seed):
    """Swapping two slots gives weights so near 1 that their variance is lost in a mean's noise."""
    rng, seen, user = np.random.default_rng(seed), np.array([1, 0.9, 0.5]), np.repeat(range(5), 3)
    production = pd.DataFrame({"user": user, "item_id": range(15), "rank": [1, 2, 3] * 5})
    log = production.iloc[3 * rng.integers(5, size=900).repeat(3) + [0, 1, 2] * 900]
    log = log.rename(columns={"rank": "slot"}).assign(request=np.arange(2700) // 3)
    log["click"] = rng.binomial(1, RATES[log["item_id"]] * seen[log["slot"] - 1])
    lists = {"position": "slot", "request": "request", "slot_weights": seen, "min_lift": 0.002}
    swapped = production.assign(rank=[2, 1, 3] * 5)
    plan = run(log, swapped, production, estimators="adaptive", **lists).policies["target"].plan
    variance = ((0.9 - 1) ** 2 + (1 / 0.9 - 1) ** 2) / 3 * log["click"].var()
    assert plan.rounds_needed == pytest.approx((Z / 0.002) ** 2 * variance, rel=0.5)


def test_a_log_that_cannot_tell_is_never_told_that_a_shorter_one_would():
    """The candidate's items earn less than their kind, which a planned log would not show."""
    items = pd.DataFrame({"item_id": range(200), "kind": np.arange(200) % 2})
    target = pd.DataFrame({"item_id": range(0, 16, 2), "probability": 1 / 8})
    rng, rates = np.random.default_rng(0), np.where(items["kind"], 0.02, 0.1)
    rates[target["item_id"]], item = 0.07, rng.integers(200, size=20_000)
    log = pd.DataFrame({"item_id": item, "click": 1 * (rng.random(len(item)) < rates[item])})
    policy = om.evaluate(log, items, target, "uniform", estimators="adaptive").policies["target"]
    assert policy.verdict == "cannot tell" and policy.rounds_needed > len(log)


def test_a_log_with_no_clicks_is_not_called_hopeless():
    text = " ".join(str(run(make_log(500).assign(click=0))).split())
    assert "Next: Check the column of rewards, or log more" in text and "No amount" not in text
