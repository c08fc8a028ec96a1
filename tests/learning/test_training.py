"""A learned policy is not judged on the rounds that trained it."""

import pandas as pd
import pytest

import obp_mips as om
from tests.weeks import DAY, ITEMS, START, USERS, make_log, run, value, vectors

LOG, PEOPLE = make_log(4000), vectors("user_id", USERS)


def learn(log, **options):
    return om.learn(log, ITEMS, "uniform", users=PEOPLE, objective="greedy", **options)


def forms(learned, folder):
    learned.save(folder)
    saved = om.Factors(folder / "users.parquet", folder / "items.parquet")
    read = [pd.read_parquet(folder / "recommendations.parquet")] * (pd.__version__ >= "2.1")
    return *read, learned.factors, learned.recommend(), saved, folder / "recommendations.parquet"


def test_with_times_it_holds_out_the_latest_rounds_and_remembers_when(tmp_path):
    learned = learn(LOG.assign(timestamp=LOG["timestamp"].dt.date))
    late = LOG[LOG["timestamp"] >= START + 21 * DAY]
    assert (
        learned.report.n_rounds == len(late)
        and "the latest, from 2024-03-25" in learned.report.notes[0]
    )
    assert learned.report.logged.value == pytest.approx(late["click"].mean())
    for policy in forms(learned, tmp_path):
        report = run(LOG.sample(frac=1, random_state=0), policy)
        assert value(report) == pytest.approx(
            learned.report.policies["learned"].estimates["ips"].value
        )
    other = make_log(4000, seed=1)
    assert run(other, learned.factors, trained_until=START).n_rounds == len(other)


def test_later_rewards_do_not_reach_the_policy():
    late = LOG["timestamp"] >= START + 22 * DAY
    one, other = (
        learn(log).recommend() for log in (LOG, LOG.assign(click=LOG["click"].mask(late, 1)))
    )
    assert one.equals(other)


def test_without_times_it_recognizes_its_log(tmp_path):
    log, other = (make_log(4000, seed).drop(columns="timestamp") for seed in (0, 1))
    learned = learn(log)
    assert not learned.report.policies["learned"].has_seen_log
    for policy in forms(learned, tmp_path):
        seen = run([log, other], policy, None, estimators="snmips").policies["new"]
        assert seen.leak == "trained" and "comes from `learn`" in seen.warnings[0]
        assert run(other, policy).policies["new"].leak == "none"


def test_times_that_cannot_split_the_log_leave_a_random_share():
    report = learn(LOG.assign(timestamp=START)).report
    assert "chosen at random" in report.notes[0] and 900 < report.n_rounds < 1100
