"""A candidate that has seen the log gets no verdict, and a clean one is left alone."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.diagnostics.leaks import LeakTest
from obp_mips.log import Summary, rounds
from obp_mips.options import Options
from obp_mips.workflows.job import Job
from tests.shop import figures
from tests.weeks import DAY, START, make_log, scored, vectors

RNG = np.random.default_rng(0)
TASTE = RNG.normal(size=(300, 200))
RATE, MODEL = 0.5 / (1 + np.exp(2 - TASTE)), TASTE + RNG.normal(size=TASTE.shape)
ITEMS = pd.DataFrame({"item_id": range(200), "kind": np.arange(200) % 4})
LOG = make_log(12_000, rate=RATE).drop(columns="timestamp").assign(p=1 / 200)


def ranked(score, depth=30):
    return om.Ranked(scored(np.where(score >= np.sort(score)[:, [-depth]], score, np.nan)), 10)


def changed(log, by, only_clicks=True):
    rows, score = log[log["click"] >= only_clicks], MODEL.copy()
    score[rows["user_id"], rows["item_id"]] += by
    return score


def evaluate(log, target, logging="uniform", **options):
    return om.evaluate(log, ITEMS, target, logging, **{"estimators": "snips"} | options)


SEEN = {
    "trained": ranked(changed(LOG, 2)),
    "trained on half": ranked(changed(LOG[:6000], 2)),
    "trained, as probabilities": ranked(changed(LOG, 2), 10)
    .table.drop(columns="score")
    .assign(probability=0.1),
    "filtered": ranked(changed(LOG, -99)),
    "filtered by what was shown": ranked(changed(LOG, -99, False)),
}


def test_it_says_which_happened_and_withholds_the_lift():
    report = evaluate(LOG, SEEN | {"clean": ranked(MODEL)})
    stored = json.loads(report.to_json())["policies"]
    for name in SEEN:
        policy, kind = report.policies[name], name.split()[0].strip(",")
        assert (policy.leak, policy.verdict, policy.plan) == (kind, "cannot tell", None)
        assert policy.warning_codes == ({"trained": "trained_on_log"}.get(kind, "filtered_by_log"),)
        assert ("--trained-until" if kind == "trained" else "--skip") in policy.warnings[0]
        assert "logging policy" not in policy.warnings[0]
        step = f"Judge {name} on" if kind == "trained" else f"Write the lists of {name} without"
        assert step in " ".join(str(report).split("Next:")[1].split())
        assert math.isnan(policy.lift.value) and policy.upper == math.inf
        assert stored[name]["lift"]["value"] is stored[name]["relative_lift"] is None
    assert (report.policies["clean"].leak, report.policies["clean"].verdict) == ("none", "better")
    assert all(math.isnan(c.difference.value) for c in report.comparisons)
    assert "nan" not in report.details().replace("ranked", "") and "withheld" in report.to_html()


def test_with_propensities_alone_or_with_nothing():
    targets = {name: SEEN[name] for name in ("trained", "filtered")}
    given = evaluate(LOG, targets, None, propensity="p").policies
    assert [policy.leak for policy in given.values()] == ["trained", "filtered"]
    shown = evaluate(LOG, SEEN["filtered by what was shown"], None, propensity="p")
    assert shown.policies["target"].leak == "filtered"
    report = evaluate(LOG, targets, None, estimators="snmips")
    assert [policy.leak for policy in report.policies.values()] == ["unchecked", "filtered"]
    assert "not checked, because the test needs the logging policy" in report.assumptions[-1]


def test_without_exploration_it_says_that_it_could_not_check():
    log = LOG.assign(item_id=MODEL.argmax(axis=1)[LOG["user_id"]])
    report = evaluate(log, ranked(TASTE), scored(MODEL))
    assert (
        report.policies["target"].leak == "unchecked" and "no exploration" in report.assumptions[-1]
    )


def test_the_whole_log_counts_and_not_only_its_sample(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 300)
    policies = evaluate(LOG, SEEN | {"clean": ranked(MODEL)}).policies.values()
    assert [policy.has_seen_log for policy in policies] == [True] * len(SEEN) + [False]


def test_a_truly_worthless_candidate_is_worse():
    log = make_log(12_000, rate=0.6 * (TASTE > 0))
    policy = evaluate(log, ranked(-TASTE)).policies["target"]
    assert (policy.leak, policy.verdict, policy.value) == ("none", "worse", 0)


def test_a_filter_is_caught_when_users_get_the_same_items_again_and_again():
    """Then each item that a user likes has been clicked, and the rest are truly worthless."""
    production, rng = om.Ranked(ranked(MODEL).table, 5, 0.2), np.random.default_rng(0)
    user = rng.integers(60, size=12_000)
    item = np.argsort(-MODEL)[user, rng.integers(5, size=len(user))]
    item = np.where(rng.random(len(user)) < 0.2, rng.integers(200, size=len(user)), item)
    click = (TASTE[user, item] > 1.5) & (rng.random(len(user)) < 0.5)
    log = pd.DataFrame({"user_id": user, "item_id": item, "click": 1 * click})
    assert (
        evaluate(log, ranked(changed(log, -99)), production).policies["target"].leak == "filtered"
    )


def test_a_misstated_logging_policy_is_not_blamed_on_the_candidate():
    """Each item is shown about as often as stated, but to the users who like it."""
    best = np.argsort(-MODEL)[LOG["user_id"], LOG["item_id"] % 10]
    log = LOG.assign(item_id=LOG["item_id"].where(LOG.index % 10 > 1, best))
    policy = evaluate(log, ranked(TASTE), om.Ranked(ranked(MODEL).table, 10, 0.9)).policies[
        "target"
    ]
    assert policy.leak == "unchecked" and policy.warning_codes[0] == "logging_mismatch"


@pytest.mark.parametrize("is_sticky", [False, True])
@pytest.mark.slow
def test_clean_candidates_are_seldom_flagged(is_sticky):
    """If draws are sticky, each user gets the same few random items at every visit."""
    lists = np.argsort(np.random.default_rng(1).random((25, *TASTE.shape)))[:, :, :10]
    everyone, targets = np.repeat(range(300), 10), {}
    for k, best in enumerate(lists):
        table = pd.DataFrame({"user_id": everyone, "item_id": best.ravel(), "probability": 0.1})
        targets[str(k)] = table
    n_flagged = 0
    for seed in range(12):
        log = make_log(600 if is_sticky else 3000, seed, rate=RATE).drop(columns="timestamp")
        log = pd.concat([log] * (5 if is_sticky else 1))
        prepared = Job.checked(Options(log, ITEMS, logging="uniform")).prepare(targets)
        policies = {name: table.policy for name, table in prepared.inputs.targets.items()}
        placebo = LeakTest(policies, prepared.inputs.stated)
        decoded = replace(prepared.rounds.scan(lambda log: log), reward=np.ones(len(log)))
        leaks = placebo.leaks(placebo.tally(decoded), Summary.of(decoded), ())
        n_flagged += sum(leak.is_found for leak in leaks.values())
    assert n_flagged <= 0.02 * 12 * 25


def test_it_does_not_reach_another_candidate_through_the_reward_model():
    users = changed(LOG, 3)
    leaking = om.Factors(vectors("user_id", users), vectors("item_id", np.eye(200)), 10)
    targets, options = {"clean": ranked(MODEL)}, {"estimators": "adaptive"}
    alone, beside = (evaluate(LOG, targets | more, **options) for more in ({}, {"seen": leaking}))
    assert beside.policies["seen"].leak == "trained"
    assert figures(beside)[4:12] == pytest.approx(figures(alone))


def test_a_learned_policy_saved_as_csv_keeps_its_training_days(in_folder):
    log = make_log(4000)
    learned = om.learn(log, ITEMS, "uniform", users="user_id")
    report = learned.report
    assert (report.n_trained_on + report.n_rounds, report.n_left_out) == (len(log), 0)
    assert f"({report.n_trained_on:,} more used for learning)" in str(report)
    learned.recommend().to_csv("lists.csv", index=False)
    learned.factors.items.to_pandas().to_csv("vectors.csv", index=False)
    for policy in ("lists.csv", om.Factors(learned.factors.users, "vectors.csv")):
        again = om.evaluate(log, ITEMS, policy, "uniform", estimators="snips")
        assert again.n_rounds == report.n_rounds
        assert not any("ignored" in note for note in again.notes)


def test_trained_until_judges_only_later_rounds_and_learns_from_the_others():
    """Clicks follow the features, and the last day alone is too short to learn them well."""
    kind, cut, errors = np.arange(200) % 50, START + 27 * DAY, []
    rate = np.random.default_rng(0).uniform(0, 0.5, 50)[kind] + 0 * TASTE
    best = pd.DataFrame({"item_id": np.argsort(-rate[0])[:8], "probability": 1 / 8})
    tables, options = (ITEMS.assign(kind=kind), best, "uniform"), {"categorical": "kind"}
    options["estimators"] = ["adaptive", "snips"]
    for seed in range(8):
        log = make_log(12_000, seed, rate=rate)
        both = [
            om.evaluate(log, *tables, **options, **{k: cut}) for k in ("trained_until", "start")
        ]
        taught, alone = (report.policies["target"] for report in both)
        assert both[0].n_rounds == (log["timestamp"] >= cut).sum()
        assert taught.estimates["snips"] == alone.estimates["snips"]
        errors.append(
            [policy.value - rate[0, best["item_id"]].mean() for policy in (taught, alone)]
        )
    taught, alone = np.square(errors).mean(axis=0)
    assert taught < alone / 2
