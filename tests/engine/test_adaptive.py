"""The default estimator, in small worlds whose values are exact."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor

import obp_mips as om
from benchmarks.recommenders.made import trap_world
from examples.ranked_shop import EPSILON, TOP_K, make_shop
from obp_mips.diagnostics.leaks import Leak, LeakTest
from obp_mips.rewards.link import Link
from tests.reference import paper_log, random_log, warned, without

ITEMS = pd.DataFrame({"item_id": range(40), "kind": np.arange(40) % 2})


def showing(*items):
    return pd.DataFrame({"item_id": items, "probability": 1 / len(items)})


def uniform_log(rates, n, seed=0):
    rng = np.random.default_rng(seed)
    item = rng.integers(len(rates), size=n)
    return pd.DataFrame(
        {"item_id": item, "click": rng.binomial(1, rates[item]), "p": 1 / len(rates)}
    )


def adaptive(log, target, logging="uniform", items=ITEMS, **options):
    report = om.evaluate(log, items, {"p": target}, logging, estimators="adaptive", **options)
    return report.policies["p"]


@pytest.mark.parametrize(
    ("reward", "is_logit"),
    [([0, 1], True), ([0, 0, 80.5], True), ([1, 5], False), ([-1, 0], False)],
)
def test_the_link(reward, is_logit):
    link = Link.of(np.array(reward, float))
    assert link.is_logit == is_logit
    assert link.reward(link.eta(link.scaled(np.mean(reward)))) == pytest.approx(np.mean(reward))


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.slow
def test_it_beats_snips_and_mdr_where_recommenders_know_more_than_the_features(stated):
    errors, covered = [], []
    for seed in range(8):
        shop = make_shop(200, 1000, 6000, seed)
        lists, logs = shop.lists, shop.logs
        is_top = logs.merge(lists["production"], how="left")["rank"] <= TOP_K
        logs["p"] = is_top * (1 - EPSILON) / TOP_K + EPSILON / 1000
        logging = om.Ranked(lists.pop("production"), TOP_K, EPSILON) if stated else None
        targets = {name: om.Ranked(lists[name], TOP_K) for name in ("two_tower", "bestsellers")}
        names = ["adaptive", "snips", "mdr"]
        report = om.evaluate(logs, shop.items, targets, logging, propensity="p", estimators=names)
        for name, policy in report.policies.items():
            errors.append(
                [found.value - shop.click_rates[name] for found in policy.estimates.values()]
            )
            covered.append(policy.lower < shop.click_rates[name] < policy.upper)
    ours, snips, mdr = np.square(errors).mean(axis=0)
    assert ours < min(snips, mdr) / 1.5 and np.mean(covered) >= 0.85


@pytest.mark.parametrize("known", [{}, {"logging": None, "propensity": "p"}])
def test_it_moves_from_the_features_to_the_item_by_the_evidence(known):
    rates = np.where(ITEMS["kind"], 0.1, 0.3)
    log = uniform_log(rates, 6000)
    log.loc[log["item_id"] == 0, "click"] = 1 * (np.arange((log["item_id"] == 0).sum()) % 20 < 7)
    assert 0.3 < adaptive(log, showing(0), **known).value < 0.325  # Nearer than to its own 0.35.
    rates[0] = 0.7
    log = uniform_log(rates, 6000)
    own, found = log.query("item_id == 0")["click"], adaptive(log, showing(0), **known)
    assert (found.rests_on, found.value) == ("log", pytest.approx(own.mean(), abs=0.03))
    assert found.has_direct_effect
    assert found.upper - found.lower == pytest.approx(2 * 1.96 * own.sem(), rel=0.2)


def test_features_that_explain_the_reward_give_a_verdict_on_items_never_logged():
    items = pd.DataFrame({"item_id": range(50_000), "kind": np.arange(50_000) % 2})
    logs = [uniform_log(np.where(items["kind"], 0.1, 0.3), 4000, seed) for seed in range(8)]
    found = [adaptive(own.query("item_id > 0"), showing(0), items=items) for own in logs]
    assert sum(policy.verdict == "better" for policy in found) >= 6
    for policy in found:
        assert (policy.rests_on, policy.warnings, policy.has_direct_effect) == ("model", (), False)
        assert policy.lower < 0.3 < policy.upper
    log = logs[0]
    unexplained = adaptive(log.assign(click=log["click"].to_numpy()[::-1]), showing(0), items=items)
    assert unexplained.upper - unexplained.lower > 0.5


def test_the_trap():
    world = trap_world(7, n_items=5000)
    truth = world.value(world.candidates["new"], "ranks")
    lists, factors = (
        world.evaluate("production", form, 15_000, 0, ["adaptive", "mdr"]).policies["new"]
        for form in ("ranks", "factors")
    )
    assert lists.estimates["mdr"].upper < truth
    assert lists.lower < truth < lists.upper and lists.verdict == "cannot tell"
    assert factors.lower < truth < factors.upper
    assert abs(factors.value - truth) < truth - factors.estimates["mdr"].value


def test_features_cannot_vouch_for_a_log_that_never_explored():
    rng = np.random.default_rng(0)
    user, items = rng.integers(500, size=5000), pd.DataFrame({"item_id": range(1000)})
    items["kind"] = items["item_id"] % 2
    log = pd.DataFrame(
        {"user": user, "item_id": user, "click": rng.binomial(1, 0.1 + 0.3 * (user % 2))}
    )
    lists = pd.DataFrame({"user": range(500), "item_id": range(500), "rank": 1})
    found = adaptive(log, lists.assign(item_id=range(500, 1000)), lists, items)
    assert found.verdict == "cannot tell" and found.upper - found.lower > 0.5
    assert warned(found, "a model's guess") and "too few rounds of its items" in found.reason


@pytest.mark.parametrize("estimator", ["adaptive", "mdr", "snmips", "snips"])
def test_a_log_with_nothing_like_the_candidate_says_so(estimator):
    items = pd.concat([ITEMS, pd.DataFrame({"item_id": [40], "kind": [2]})])
    log, logging = uniform_log(np.full(40, 0.2), 500), showing(*range(40))
    report = om.evaluate(log, items, showing(40), logging, estimators=estimator)
    policy = report.policies["target"]
    assert policy.lower <= 0 and policy.upper >= 1
    assert (policy.verdict, policy.reason[:21]) == ("cannot tell", "the log holds no item")
    assert "cannot tell" in report.to_json() and "cannot tell" in report.to_html()


@pytest.mark.parametrize("rate", [0.0, 0.003, 0.997, 1.0])
def test_the_interval_stays_within_the_rewards_range(rate):
    found = adaptive(uniform_log(np.full(40, rate), 800), showing(0))
    assert 0 <= found.lower <= rate + 1e-3 and rate - 1e-3 <= found.upper <= 1
    assert found.upper - found.lower > 0.003 and found.verdict == "cannot tell"


def test_a_sliver_of_unlogged_items_leaves_ratings_resting_on_the_log():
    log = uniform_log(np.full(39, 0.5), 4000)
    log["click"] = 1 + 3 * (log["item_id"] == 0) + log["click"]
    target = pd.DataFrame({"item_id": [0, 39], "probability": [0.99, 0.01]})
    found = adaptive(log, target, showing(*range(39)))
    assert found.rests_on == "log" and 4.3 < found.lower < 4.48 < found.upper < 4.7


def test_zero_heavy_revenue():
    """A direct effect of 50% on about 13 effective orders, which the model takes for less."""
    covered, rates = [], np.where(ITEMS["kind"], 0.03, 0.08) * np.linspace(2, 0.5, 40)
    for seed in range(25):
        log = uniform_log(rates, 3000, seed)
        log["click"] = log["click"] * np.random.default_rng(seed + 99).lognormal(3, 1, 3000)
        found = adaptive(log, showing(0, 2, 4))
        value, logged = rates[[0, 2, 4]].mean() * np.exp(3.5), rates.mean() * np.exp(3.5)
        holds = 0 <= found.lower < value < found.upper, found.log_only.lift.holds(value - logged)
        covered.append(holds)
    by_model, alone = np.mean(covered, axis=0)
    assert by_model >= 0.8 and alone >= 0.95


@pytest.mark.parametrize("is_click", [True, False])
def test_the_logging_policy_is_not_called_better_than_itself(is_click):
    lifts = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=400)
        reward = rng.normal(2 * x)
        log = pd.DataFrame(
            {
                "item_id": rng.integers(40, size=400),
                "x": x,
                "click": reward > 1 if is_click else reward,
            }
        )
        found = adaptive(log, "uniform", context="x")
        assert (found.verdict, found.reason[:18]) == ("cannot tell", "it shows just what")
        share = (found.lift.upper - found.lift.lower) / (found.upper - found.lower)
        lifts.append((found.lift.lower <= 0 <= found.lift.upper, share))
    covered, width = np.mean(lifts, axis=0)
    assert covered >= 0.85 and width < 0.5


def test_which_verdicts_survive_a_correction():
    log = pd.DataFrame({"item_id": np.arange(8000) % 40})
    log["click"] = np.arange(8000) // 40 < np.array([140, 117] + [100] * 38)[log["item_id"]]
    targets = {"clear": showing(0), "narrow": showing(1)} | {
        str(a): showing(a) for a in range(2, 8)
    }
    report = om.evaluate(log, ITEMS, targets, "uniform", estimators="snips")
    frame = report.to_frame()[:3]
    assert list(frame["verdict"]) == ["better", "better", "cannot tell"]
    assert list(frame["survives_correction"]) == [True, False, False]
    assert "Allowing for the 8 candidates, the log cannot tell for narrow" in report.details()
    assert "the log cannot tell for narrow" in report.to_html().partition("<details")[0]
    assert [c.survives_correction for c in report.comparisons[:2]] == [False, True]


@pytest.mark.parametrize("withheld", [(), ("p_e_a",), ("p_e_a", "pi_b"), ("pi_b", "pscore")])
def test_in_the_papers_world(withheld):
    log, truth = paper_log(n=4000, n_actions=100)
    found = om.AdaptiveMIPS().estimate(**without(log, *withheld))
    assert found.lower < truth < found.upper
    assert abs(found.value - truth) < 0.1 * (truth - log["reward"].mean())


def test_the_callers_model_and_predictions_are_used():
    log = random_log(n=1500)
    q = np.sin(3 * log["context"][:, [0]] * (1 + np.arange(8) % 2))
    log["reward"] = q[np.arange(1500), log["action"]]
    plain = om.AdaptiveMIPS().estimate(**log).std_error
    assert (
        om.AdaptiveMIPS().estimate(**log, estimated_rewards_by_reg_model=q).std_error < plain / 1.5
    )
    log["reward"] = q[:, 0]
    plain = om.AdaptiveMIPS().estimate(**log).std_error
    forest = RandomForestRegressor(5, max_depth=6)
    assert om.AdaptiveMIPS(reward_model=forest).estimate(**log).std_error < plain / 1.1
    with pytest.raises(ValueError, match="`exact` must be False"):
        om.AdaptiveMIPS(exact=True)


def test_a_lift_stays_within_what_clicks_allow():
    """Two rounds of the candidate's only item, one of them clicked, make its noise huge."""
    item = np.arange(2000) % 1000
    log = pd.DataFrame({"item_id": item, "click": 1 * (np.arange(2000) % 17 == 0)})
    log.loc[[1000 + 17 * k for k in range(1, 30)], "click"] = 1  # Items that are clicked twice.
    items = pd.DataFrame({"item_id": range(1000), "kind": np.arange(1000) % 3})
    report = om.evaluate(log, items, pd.DataFrame({"item_id": [0], "probability": [1]}), "uniform")
    lift = report.policies["target"].lift
    assert -report.logged.upper <= lift.lower < lift.upper <= 1 - report.logged.lower


def test_a_direct_effect_that_the_log_nearly_shows_is_covered():
    """The candidate's items earn half as much again as their kind, on about 33 clicks."""
    rates, covered = np.where(ITEMS["kind"], 0.03, 0.08) * np.linspace(2, 0.5, 40), []
    for seed in range(20):
        found = adaptive(uniform_log(rates, 3000, seed), showing(0, 2, 4))
        covered.append(found.lower < rates[[0, 2, 4]].mean() < found.upper)
    assert np.mean(covered) >= 0.9


def test_mips_stands_beside_the_headline_until_the_log_shows_a_direct_effect():
    items = pd.DataFrame({"item_id": range(5000), "kind": np.arange(5000) % 2})
    log = uniform_log(np.where(items["kind"], 0.1, 0.3), 4000)
    report = om.evaluate(log, items, showing(0), "uniform")
    mips = report.policies["target"].estimates["snmips"].value / report.logged.value - 1
    assert f"MIPS gives {mips:+.0%}." in " ".join(str(report).split())
    log = uniform_log(np.where(ITEMS["item_id"], 0.1, 0.7), 4000)
    assert "MIPS gives" not in " ".join(str(om.evaluate(log, ITEMS, showing(0), "uniform")).split())


def test_the_far_end_allows_for_what_the_model_shrinks():
    """Items differ within their kinds, and the candidate shows the very best."""
    rng, covered = np.random.default_rng(0), []
    items = pd.DataFrame({"item_id": range(200), "kind": np.arange(200) % 5})
    rates = np.array([0.03, 0.05, 0.08, 0.1, 0.14])[items["kind"]] * rng.lognormal(0, 0.35, 200)
    best = np.argsort(-rates)[:10]
    for seed in range(20):
        found = adaptive(uniform_log(rates, 1500, seed), showing(*best), items=items)
        covered.append(found.lower < rates[best].mean() < found.upper)
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("seed", range(3))
def test_another_candidate_whose_leak_passes_cannot_make_a_good_one_worse(seed, monkeypatch):
    """The other lists what each user clicked, so beside it nothing else seems to earn a click."""
    monkeypatch.setattr(LeakTest, "_test", lambda *_: Leak())
    rng = np.random.default_rng(seed)
    items = pd.DataFrame({"item_id": range(50_000), "kind": np.arange(50_000) % 2})
    user, item = rng.integers(500, size=5000), rng.integers(50_000, size=5000)
    rates = np.where(items["kind"], 0.15, 0.05)
    log = pd.DataFrame({"user_id": user, "item_id": item, "click": rng.binomial(1, rates[item])})
    clicked = log.query("click == 1")[["user_id", "item_id"]]
    everyone = pd.DataFrame({"user_id": range(500), "item_id": 0})
    memorized = pd.concat([clicked, everyone]).drop_duplicates().assign(score=lambda t: t.item_id)
    targets = {"clean": showing(*range(1, 600, 2)), "memorized": om.Ranked(memorized)}
    clean = om.evaluate(log, items, targets, "uniform", estimators="adaptive").policies["clean"]
    assert clean.lower < 0.15 < clean.upper and clean.verdict != "worse"
