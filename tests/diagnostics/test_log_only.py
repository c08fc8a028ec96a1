"""The interval that needs no model: against vw-estimators, by hand, and in seeded simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from estimators.bandits import cressieread
from scipy import stats

import obp_mips as om
from obp_mips.intervals import empirical_likelihood

N_ITEMS = 50
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 2})
RATE = np.linspace(0.3, 0.05, N_ITEMS)
UNIFORM = np.full(N_ITEMS, 1 / N_ITEMS)
SKEWED = np.append(np.full(10, 1e-3), np.full(40, 0.99 / 40))
FIRST_FIVE = np.repeat([0.2, 0], [5, 45])


def table(probabilities):
    return ITEMS[["item_id"]].assign(probability=probabilities)


def make_log(logging, n, seed=0, rate=RATE):
    rng = np.random.default_rng(seed)
    item = rng.choice(N_ITEMS, n, p=logging)
    return pd.DataFrame({"item_id": item, "click": rng.binomial(1, rate[item]), "p": logging[item]})


def run(log, target, logging=None, estimators="log_only", **options):
    known = {"propensity": "p"} if logging is None else {"logging": table(logging)}
    return om.evaluate(log, ITEMS, table(target), estimators=estimators, **known, **options)


def by_vw(log, target, heaviest):
    interval = cressieread.Interval(wmax=heaviest)
    for item, click, propensity in log[["item_id", "click", "p"]].itertuples(index=False):
        interval.add_example(propensity, click, target[item])
    return interval.get(0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("logging", "n"), [(UNIFORM, 300), (UNIFORM, 5000), (SKEWED, 400)])
def test_the_ends_are_those_of_vw_estimators(logging, n, seed):
    log, heaviest = make_log(logging, n, seed), (FIRST_FIVE / logging).max()
    weight = FIRST_FIVE[log["item_id"]] / log["p"].to_numpy()
    rounds = np.array([weight * log["click"], weight - 1])
    extremes = np.array([(w * r, w - 1) for w in (0, heaviest) for r in (0, 1)])
    ends = empirical_likelihood.ends(
        rounds.mean(axis=1), n * np.cov(rounds, bias=True), n, extremes, stats.t.ppf(0.975, n)
    )
    assert np.clip(ends, 0, 1) == pytest.approx(by_vw(log, FIRST_FIVE, heaviest), abs=1e-8)


def test_with_heavy_weights_the_reported_value_has_the_interval_of_vw_estimators():
    """The logged value's own noise is then next to nothing."""
    log = make_log(SKEWED, 20_000)
    policy = run(log, FIRST_FIVE, SKEWED).policies["target"]
    assert [policy.lower, policy.upper] == pytest.approx(by_vw(log, FIRST_FIVE, 200), abs=1e-3)


@pytest.mark.parametrize("logging", [UNIFORM, None])
@pytest.mark.parametrize("estimator", ["log_only", "adaptive"])
def test_a_small_lift_is_the_paired_estimate_by_hand(estimator, logging):
    log, target = make_log(UNIFORM, 60_000), 0.9 * UNIFORM + 0.1 * np.repeat([0.04, 0], 25)
    d, r = target[log["item_id"]] / log["p"] - 1, log["click"]
    terms = d * (r - (d**2 * r).sum() / (d**2).sum())
    report = run(log, target, logging, estimator)
    for lift in (report.policies["target"].lift, report.policies["target"].log_only.lift):
        assert lift.value == pytest.approx(terms.mean(), rel=1e-4)
        assert 1 <= lift.width / (2 * 1.96 * terms.sem()) < 1.05
    assert report.policies["target"].verdict == "better"


def test_it_is_the_same_beside_any_estimator_and_any_other_candidate():
    log = make_log(SKEWED, 4000)
    deciding = run(log, FIRST_FIVE, SKEWED).policies["target"]
    targets = {"other": table(FIRST_FIVE[::-1]), "target": table(FIRST_FIVE)}
    for estimators in (None, "mips"):
        report = om.evaluate(log, ITEMS, targets, table(SKEWED), estimators=estimators)
        found = report.policies["target"].log_only
        assert vars(found.lift) == pytest.approx(vars(deciding.lift), rel=1e-12)
        assert vars(found.relative_lift) == pytest.approx(vars(deciding.relative_lift), rel=1e-12)
        assert (found.verdict, deciding.rests_on) == (deciding.verdict, "log")


@pytest.mark.parametrize("logging", [SKEWED, None])
def test_it_covers_where_the_log_often_lacks_every_heavy_click(logging):
    """About one click is expected on the items that hold half of the candidate's mass."""
    target, covered, by_hand = (FIRST_FIVE + SKEWED) / 2, [], []
    truth = (target - SKEWED) @ RATE
    for seed in range(40):
        log = make_log(SKEWED, 700, seed)
        covered.append(run(log, target, logging).policies["target"].lift.holds(truth))
        d, r = target[log["item_id"]] / log["p"] - 1, log["click"]
        terms = d * (r - (d**2 * r).sum() / (d**2).sum())
        by_hand.append(abs(terms.mean() - truth) < 1.96 * terms.sem())
    assert np.mean(covered) >= 0.95 and np.mean(by_hand) < 0.8


def test_a_user_who_is_logged_ten_times_over_counts_once():
    log = make_log(UNIFORM, 2000).assign(user=range(2000))
    once = run(log, FIRST_FIVE, UNIFORM).policies["target"].lift
    repeated = run(pd.concat([log] * 10), FIRST_FIVE, cluster="user").policies["target"].lift
    assert vars(repeated) == pytest.approx(vars(once), rel=0.03)


@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize("unseen_rate", [0, 1])
def test_items_that_are_never_shown_may_earn_anything(unseen_rate, is_stated):
    logging = np.append(0, np.full(49, 1 / 49))
    target, rate = 0.8 * logging + 0.2 * (logging == 0), np.append(unseen_rate, RATE[1:])
    report = run(make_log(logging, 20_000), target, logging if is_stated else None)
    found = report.policies["target"].log_only
    assert found.lift.holds((target - logging) @ rate) and found.verdict == "cannot tell"
    assert found.lift.width == pytest.approx(0.2, abs=0.02)


def test_a_misstated_policy_withholds_its_verdict_too():
    log = make_log(SKEWED[::-1], 20_000).drop(columns="p")
    found = run(log, FIRST_FIVE, UNIFORM, "adaptive").policies["target"].log_only
    assert found.lift.lower > 0 and found.verdict == "cannot tell"


def test_it_is_printed_drawn_and_in_the_json():
    report = run(make_log(UNIFORM, 5000), FIRST_FIVE, UNIFORM, "log_only")
    assert "That interval is from the log alone" in " ".join(str(report).split())
    assert "by the log alone" not in report.to_html()
    report = run(make_log(UNIFORM, 5000), FIRST_FIVE, UNIFORM, "snmips")
    share = report.policies["target"].log_only.relative_lift
    said = f"The log alone, with no reward model, says better: {share.lower:+.0%} to"
    for text in (str(report), report.details(), report.to_html()):
        assert said in " ".join(text.split())
    assert "target, by the log alone" in report.to_html()
    found = json.loads(report.to_json())["policies"]["target"]["log_only"]
    assert (found["relative_lift"], found["verdict"]) == (vars(share), "better")


def test_it_needs_probabilities():
    log = make_log(UNIFORM, 500).drop(columns="p")
    report = om.evaluate(log, ITEMS, table(FIRST_FIVE))
    assert report.policies["target"].log_only is None
    assert report.to_dict()["policies"]["target"]["log_only"] is None
    with pytest.raises(ValueError, match=r"`estimators` must be some of .*need `logging` or"):
        om.evaluate(log, ITEMS, table(FIRST_FIVE), estimators="log_only")


@pytest.mark.parametrize("is_thinned", [False, True])
def test_a_headline_that_rests_on_the_log_has_its_very_interval(is_thinned):
    log, options = make_log(UNIFORM, 8000), {}
    if is_thinned:
        log = log.assign(weight=2.0 - log["click"]).query("click == 1 or index % 2 == 0")
        options = {"sample_weight": "weight"}
    policy = run(log, FIRST_FIVE, UNIFORM, "adaptive", **options).policies["target"]
    ends = [(one.relative_lift.lower, one.relative_lift.upper) for one in (policy, policy.log_only)]
    assert policy.rests_on == "log" and ends[0] == pytest.approx(ends[1])


def test_it_covers_a_thinned_log_that_kept_few_heavy_rounds_without_a_click():
    """About two of the candidate's 200 such rounds are kept."""
    rate, covered = RATE / 3, []
    for seed in range(30):
        log = make_log(SKEWED, 40_000, seed, rate).assign(
            weight=lambda rows: 100 - 99.0 * rows.click
        )
        log = log[np.random.default_rng([seed, 1]).random(len(log)) * log["weight"] < 1]
        found = run(log, FIRST_FIVE, SKEWED, sample_weight="weight").policies["target"]
        covered.append(found.lift.holds((FIRST_FIVE - SKEWED) @ rate))
        assert found.lift.width > 0.02  # Twenty clicks cannot do better.
    assert np.mean(covered) >= 0.95
