"""Each check gives a range, and a verdict is given exactly when it survives them all."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.lists import unknown_weights
from obp_mips.lists.unknown_weights import extreme_shifts

pytestmark = pytest.mark.usefixtures("few_draws")

ITEMS = pd.DataFrame({"item_id": range(20), "kind": list("abcd") * 5})
APPEAL = np.linspace(0.05, 0.25, 20)
FOLD = np.array([1, 0.95, 0.9, 0.35, 0.3])


def showing(items):
    return pd.DataFrame({"item_id": items, "probability": 1 / len(items)})


TARGETS = {"best": showing(range(15, 20)), "worst": showing(range(5)), "all": showing(range(20))}


def text_of(report):
    return " ".join(str(report).split())


def check_of(policy, code):
    return next(one for one in policy.sensitivity if one.code == code)


def assert_the_rule(policy):
    ends = [policy.lift, *policy.sensitivity]
    is_better, is_worse = all(e.lower > 0 for e in ends), all(e.upper < 0 for e in ends)
    assert policy.verdict == ("better" if is_better else "worse" if is_worse else "cannot tell")
    assert all(one.overturns == (one.lower <= 0 <= one.upper) for one in policy.sensitivity)


def misfit_log(error, n=60_000, seed=0):
    """Appealing items are shown up to `error` more often than the propensity says."""
    rng, real = np.random.default_rng(seed), (1 + error * np.linspace(-1, 1, 20)) / 20
    item = rng.choice(20, n, p=real)
    log = pd.DataFrame({"item_id": item, "click": 1 * (rng.random(n) < APPEAL[item])})
    return log.assign(propensity=0.05), real @ APPEAL


@pytest.mark.parametrize("known", [{"logging": "uniform"}, {"propensity": "propensity"}])
@pytest.mark.parametrize("error", [0.1, 0.3])
def test_a_misfit_overturns_only_the_lifts_that_it_could_explain(error, known):
    log, logged = misfit_log(error)
    report = om.evaluate(log, ITEMS, TARGETS, estimators="snips", **known)
    for name, policy in report.policies.items():
        check = check_of(policy, "logging_mismatch")
        assert check.lower < APPEAL[TARGETS[name]["item_id"]].mean() - logged < check.upper
        assert not policy.has_seen_log
        assert_the_rule(policy)
    assert report.policies["all"].verdict == "cannot tell"
    if error == 0.1:
        assert [p.verdict for p in report.policies.values()][:2] == ["better", "worse"]
        assert "The nearest to overturning it is that" in text_of(report)
        assert report.comparisons[0].verdict == "better"
        assert "allowing for the misfit" in report.to_html()


@pytest.mark.parametrize(("factor", "code"), [(0.9, "mean_weight"), (1.1, "not_shown")])
def test_the_default_has_the_checks_of_the_log_whose_interval_it_reports(factor, code):
    """Its weights on features are fitted, and so average 1 whatever the propensities are."""
    log = misfit_log(0)[0].assign(propensity=factor / 20)
    policy = om.evaluate(log, ITEMS, TARGETS["best"], propensity="propensity").policies["target"]
    assert policy.rests_on == "log" and policy.verdict == policy.log_only.verdict == "better"
    assert policy.warning_codes.count(code) == 1
    assert (check_of(policy, code).lower < policy.lift.lower) == (code == "mean_weight")


def test_the_size_of_a_misfit_is_its_root_mean_square():
    policy = om.evaluate(misfit_log(0.3)[0], ITEMS, TARGETS["all"], "uniform").policies["target"]
    size = 0.3 * np.linspace(-1, 1, 20).std()
    said = re.search(r"about (\d+)% off", policy.warnings[0])[1]
    assert int(said) == pytest.approx(100 * size, abs=2)


@pytest.mark.parametrize("known", [{"logging": "uniform"}, {"propensity": "propensity"}])
def test_a_log_that_fits_has_no_ranges(known):
    for seed in range(5):
        report = om.evaluate(
            misfit_log(0, 20_000, seed)[0], ITEMS, TARGETS, estimators="ips", **known
        )
        assert not any(policy.sensitivity for policy in report.policies.values())


def lists(seen, n=8000, swapped=0):
    """A fixed ranking of equally good items. Some requests have two neighbours swapped."""
    rng, shown = np.random.default_rng(0), np.tile(np.arange(5), (n, 1))
    shown[:, 2], chance = rng.choice([2, *range(5, 20)], n), np.ones((n, 5))
    chance[:, 2] = 1 / 16
    row, slot = np.arange(swapped), rng.integers(4, size=swapped)
    for cells in (shown, chance):
        cells[row, slot], cells[row, slot + 1] = cells[row, slot + 1], cells[row, slot]
    request, position = np.divmod(np.arange(5 * n), 5)
    log = pd.DataFrame({"request": request, "user_id": request % 100, "position": position + 1})
    click = rng.random((n, 5)) < 0.2 * seen
    return log.assign(item_id=shown.ravel(), click=1 * click.ravel(), propensity=chance.ravel())


def on_lists(log, **options):
    options |= {"position": "position", "request": "request", "propensity": "propensity"}
    return om.evaluate(log, ITEMS, ITEMS.assign(score=ITEMS["item_id"]), **options)


@pytest.mark.parametrize("seen", [FOLD, np.array([1, 0.15, 0.15, 0.15, 0.15]), np.ones(5)])
def test_no_slot_curve_buys_a_verdict(seen):
    policy = on_lists(lists(seen), estimators="snips").policies["target"]
    assert policy.verdict == "cannot tell" and check_of(policy, "slot_weights_assumed").overturns
    assert policy.lift.holds(0)


def test_the_remedy_for_unknown_slots_fits_the_log_and_works():
    report = on_lists(log := lists(FOLD), estimators="snips")
    assert "Next: To measure the slots, swap" in text_of(report)
    assert "--users" not in report.policies["target"].warnings[0]
    nameless = on_lists(log.drop(columns="user_id"), estimators="snips")
    assert "--users" in nameless.policies["target"].warnings[0]

    mended = on_lists(lists(FOLD, swapped=3000), estimators="snips")
    assert list(mended.lists.slot_weights.values()) == pytest.approx(FOLD, abs=0.2)
    policy = mended.policies["target"]
    assert not policy.sensitivity and policy.lift.holds(0) and policy.relative_lift.width < 0.8


@pytest.mark.parametrize("seed", range(5))
def test_the_slots_range_is_that_of_a_grid(seed, monkeypatch):
    monkeypatch.setattr(unknown_weights, "Z", 0)
    rng, assumed = np.random.default_rng(seed), np.array([1, 0.7, 0.6, 0.5])
    shown, chances = (np.eye(4)[rng.integers(4, size=30)].T for _ in range(2))
    rewards = rng.random(30)

    def value(b):
        return rewards @ (b @ shown / (b @ chances))

    grid = itertools.combinations_with_replacement(np.geomspace(1, 0.1, 25), 3)
    values = np.array([value(np.array([1, *b])) for b in grid]) - value(assumed)
    low, high = extreme_shifts(shown, chances, rewards, assumed, 0.1)
    assert high == pytest.approx(values.max()) and values.min() - 0.02 < low <= values.min() + 1e-6


def with_events(spoil):
    log = misfit_log(0, 20_000)[0].assign(user_id=lambda rows: rows.index)
    clicks = log.loc[log["click"] > 0, ["user_id", "item_id"]]
    given = (log.drop(columns="click"), ITEMS, TARGETS, "uniform")
    return om.evaluate(*given, events=spoil(clicks), estimators="ips")


def as_variants(is_lost):
    def spoil(clicks):
        item = clicks["item_id"].astype(str)
        return clicks.assign(item_id=item.mask(is_lost(clicks), item + "-XL"))

    return spoil


def test_rewards_that_are_lost_at_random_cost_no_clear_verdict():
    report = with_events(as_variants(lambda clicks: clicks.index % 5 == 0))
    assert [p.verdict for p in report.policies.values()] == ["better", "worse", "cannot tell"]
    assert re.match("about (19|20|21)% of the", report.policies["best"].sensitivity[0].cause)


def test_rewards_that_one_candidate_s_items_lost_overturn_its_verdict():
    clean = with_events(lambda clicks: clicks).policies["best"]
    policy = with_events(as_variants(lambda c: (c["item_id"] >= 15) & (c.index % 4 > 0))).policies[
        "best"
    ]
    check = check_of(policy, "events_unmatched")
    assert policy.lift.upper < 0 and policy.verdict == "cannot tell" and check.overturns
    assert check.lower < clean.lift.value < check.upper and "found no round" in policy.doubt


def personal(n=30_000, seed=0):
    rng = np.random.default_rng(seed)
    rate = 1 / (1 + np.exp(2.5 - rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200)) / 2))
    rate *= rng.uniform(0.3, 1.2, 200)
    user, item = rng.integers(300, size=n), rng.integers(200, size=n)
    log = pd.DataFrame({"user_id": user, "item_id": item, "propensity": 1 / 200})
    return log.assign(click=1 * (rng.random(n) < rate[user, item])), rate


def judged(log, score, estimators="snips", **options):
    best = np.argsort(-score, axis=1)[:, :10]
    table = pd.DataFrame({"user_id": np.repeat(range(300), 10), "item_id": best.ravel()})
    target = om.Ranked(table.assign(rank=table.index % 10), top_k=10)
    items = pd.DataFrame({"item_id": range(200), "kind": np.arange(200) % 4})
    return om.evaluate(log, items, target, estimators=estimators, **options).policies["target"]


KNOWN = pytest.mark.parametrize("known", [{"logging": "uniform"}, {"propensity": "propensity"}])


@KNOWN
def test_a_leak_is_found_beside_a_misfit_and_has_an_open_range(known):
    log, rate = personal()
    log = log[np.random.default_rng(1).random(len(log)) < 0.8 + 0.2 * log["item_id"] / 200]
    assert not judged(log, rate + np.arange(200) / 1000, **known).has_seen_log
    np.add.at(rate, (log["user_id"], log["item_id"]), log["click"])
    policy = judged(log, rate, **known)
    check = check_of(policy, "trained_on_log")
    assert (check.lower, check.upper, check.overturns) == (-np.inf, np.inf, True)


@KNOWN
@pytest.mark.parametrize("fault", ["thinned", "clicks doubled", "all doubled"])
def test_uneven_rows_are_not_blamed_on_the_candidate(fault, known):
    log, rate = personal(100_000)
    is_click = log["click"] > 0
    log = {
        "thinned": log[is_click | (log.index % 10 == 0)],
        "clicks doubled": pd.concat([log, log[is_click]]),
        "all doubled": pd.concat([log, log]),
    }[fault]
    assert not judged(log, rate, **known).has_seen_log
    assert not judged(log, -rate, **known).has_seen_log


@KNOWN
def test_thinning_shows_in_repeated_pairs_where_all_items_earn_alike(known):
    log, _ = personal(100_000)
    liked = 0.5 * ((np.arange(300)[:, None] + np.arange(200)) % 50 == 0)
    drawn = np.random.default_rng(1).random(len(log))
    log["click"] = 1 * (drawn < liked[log["user_id"], log["item_id"]])
    assert judged(log, liked, **known).leak == "none"
    policy = judged(log[(log["click"] > 0) | (log.index % 10 == 0)], liked, **known)
    assert policy.leak == "unchecked" and "logging_mismatch" in policy.warning_codes


@KNOWN
@pytest.mark.parametrize(
    "spell",
    [
        lambda x, rng: x * rng.lognormal(0, 0.3, len(x)),
        lambda x, _: np.where(x > 0.15, "high", "low"),
    ],
)
def test_the_shown_item_s_score_is_no_context(spell, known):
    (log, rate), rng = personal(), np.random.default_rng(2)
    log["hour"], log["pctr"] = log.index % 24, spell(rate[log["user_id"], log["item_id"]], rng)
    policy = judged(log, rate, "adaptive", context=["hour", "pctr"], **known)
    assert "settles 1 of" in policy.warnings[0]
    assert policy.value == pytest.approx(np.sort(rate)[:, -10:].mean(), rel=0.15)


def test_a_context_that_production_follows_is_kept():
    rng, n = np.random.default_rng(0), 20_000
    device = rng.integers(2, size=n)
    chances = np.array([np.linspace(1, 9, 20), np.linspace(9, 1, 20)]) / 100
    item = (rng.random((n, 1)) > chances.cumsum(axis=1)[device]).sum(axis=1).clip(max=19)
    log = pd.DataFrame({"device": device, "item_id": item, "propensity": chances[device, item]})
    log["click"] = 1 * (rng.random(n) < APPEAL[item])
    stated = pd.DataFrame({"device": np.repeat([0, 1], 20), "item_id": [*range(20)] * 2})
    for logging in (stated.assign(probability=chances.ravel()), None):
        options = {"context": "device", "propensity": "propensity", "estimators": "snips"}
        report = om.evaluate(log, ITEMS, TARGETS, logging, **options)
        assert not any(policy.warnings for policy in report.policies.values())


def test_the_json_has_each_range_and_an_open_end_is_null():
    log = misfit_log(0, 500)[0].assign(click=0)
    report = om.evaluate(log, ITEMS, TARGETS["best"], "uniform", estimators="ips")
    check = json.loads(report.to_json())["policies"]["target"]["sensitivity"][0]
    assert (check["code"], check["lower"], check["overturns"]) == ("constant_reward", None, True)


def test_a_few_lost_rewards_count_if_their_weights_are_heavy():
    rng, n = np.random.default_rng(0), 60_000
    chances = np.append(np.full(19, 0.997 / 19), 0.003)
    log = pd.DataFrame({"user_id": range(n), "item_id": rng.choice(20, n, p=chances)})
    clicks = log[rng.random(n) < APPEAL[log["item_id"]]].astype({"item_id": str})
    clicks["item_id"] = clicks["item_id"].replace("19", "19-XL")
    targets = {"rare": showing([18, 19]), "usual": showing([17, 18])}
    logging = ITEMS[["item_id"]].assign(probability=chances)
    rare, usual = om.evaluate(
        log, ITEMS, targets, logging, events=clicks, estimators="snips"
    ).policies.values()
    assert rare.verdict == "cannot tell" and check_of(rare, "events_unmatched").upper > 0.08
    assert usual.verdict == "better" and not usual.warnings


def test_a_wrong_clock_in_a_busy_log():
    rng, n = np.random.default_rng(0), 40_000
    time = pd.Timestamp("2024-03-04") + pd.to_timedelta(rng.integers(14 * 86_400, size=n), "s")
    log = pd.DataFrame({"timestamp": time, "user_id": rng.integers(30, size=n)})
    log["item_id"] = rng.integers(20, size=n)
    clicks = log[rng.random(n) < 0.15].copy()
    clicks["timestamp"] += pd.Timedelta("9s") - (clicks.index % 20 == 0) * pd.Timedelta("5h")
    report = om.evaluate(
        log, ITEMS, TARGETS["best"], "uniform", events=om.Events(clicks, "30m"), estimators="ips"
    )
    assert "about 5 h too early" in report.policies["target"].warnings[0]


def test_a_ranker_that_is_said_to_be_uniform_is_no_leak():
    (log, rate), rng = personal(), np.random.default_rng(3)
    score = rng.random(rate.shape)
    own = np.argsort(-score, axis=1)[log["user_id"], rng.integers(3, size=len(log))]
    log["item_id"] = log["item_id"].where(log.index % 3 > 0, own)
    policy = judged(log, score, logging="uniform")
    assert not policy.has_seen_log and check_of(policy, "logging_mismatch").overturns


def test_a_score_as_context_beside_pooled_slots():
    log = lists(FOLD, 3000, swapped=3000)
    log["pctr"] = log["item_id"] + np.random.default_rng(0).random(len(log))
    report = on_lists(log, context=["pctr"], estimators="adaptive")
    assert (
        report.lists.slot_weights and "item_in_context" in report.policies["target"].warning_codes
    )


def test_the_default_gives_no_verdict_by_the_log_that_the_log_alone_withholds():
    """With propensities 10% too low, a true lift of 4% is within what the misfit could explain."""
    log = misfit_log(0, n=200_000)[0].assign(propensity=0.045)
    report = om.evaluate(log, ITEMS, showing(range(1, 20)), propensity="propensity")
    policy = report.policies["target"]
    assert policy.lift.lower > 0 and check_of(policy, "mean_weight").overturns
    assert policy.verdict == policy.log_only.verdict == "cannot tell"
