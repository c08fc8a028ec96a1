"""The lift by day or week, and plans in days."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.log import rounds
from tests.shop import figures
from tests.weeks import DAY, RATE, SCORE, START, make_log, run, scored

BEST = om.Ranked(scored(SCORE), top_k=5)


@pytest.mark.parametrize(("n_days", "length"), [(9, 1), (28, 7), (300, 14)])
def test_a_period_is_what_its_rounds_give_alone(n_days, length):
    log = make_log(3000, n_days=n_days)
    report, starts = (
        run(log, BEST, estimators="snips"),
        pd.date_range(START, periods=-(-n_days // length), freq=length * DAY),
    )
    assert list(report.periods) == [str(start.date()) for start in starts]
    assert sum(period.n_rounds for period in report.periods.values()) == len(log)
    alone = run(
        log, BEST, estimators="snips", start=starts[1], end=starts[2], alpha=0.05 / len(starts)
    )
    assert figures(report.periods[str(starts[1].date())]) == pytest.approx(figures(alone))
    assert report.to_dict()["periods"]["2024-03-04"]["policies"]["new"]["lift"]["lower"] is not None


@pytest.mark.parametrize("sample", [10**6, 1000])
def test_times_change_no_estimate_and_overlapping_parts_add_up(sample, monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", sample)
    log, options = make_log(6000), {"estimators": ["adaptive", "mdr"], "cluster": "user_id"}
    timed, untimed = (run(own, BEST, **options) for own in (log, log.drop(columns="timestamp")))
    assert figures(timed) == pytest.approx(figures(untimed))
    policy, options = (
        om.Ranked(BEST.table, 5, skip="clicked"),
        options | {"trained_until": START + 7 * DAY},
    )
    with dask.config.set(scheduler="sync"):
        whole, parts = (run(own, policy, **options) for own in (log, dd.from_pandas(log, 3)))
    for label, period in whole.periods.items():
        assert figures(parts.periods[label]) == pytest.approx(figures(period), rel=1e-3)


def drifting(seed, factor, turns):
    """In the last week all clicks are `factor` times as likely, and tastes may turn around."""
    log = make_log(8000, seed)
    late = (log["timestamp"] >= START + 21 * DAY).to_numpy()
    rate = np.where(
        late & turns,
        0.3 - RATE[log["user_id"], log["item_id"]],
        RATE[log["user_id"], log["item_id"]],
    )
    return log.assign(
        click=1 * (np.random.default_rng(seed + 99).random(len(log)) < rate * factor**late)
    )


def test_periods_disagree_if_the_lift_changes_and_not_if_all_clicks_do():
    def warnings(factor, turns, n_logs):
        reports = (
            run(drifting(seed, factor, turns), BEST, estimators="snips") for seed in range(n_logs)
        )
        return [w for report in reports for w in report.policies["new"].warnings if "periods" in w]

    assert len(warnings(1, False, 30)) + len(warnings(3, False, 30)) <= 1
    assert ["lowest in that from 2024-03-25" in text for text in warnings(1, True, 5)] == [True] * 5


def test_the_defaults_periods_follow_a_change():
    report = run(drifting(0, 1, True), BEST, estimators="adaptive")
    best = np.sort(RATE)[:, -5:].mean()
    for period, truth in zip(report.periods.values(), [best] * 3 + [0.3 - best], strict=True):
        assert period.policies["new"].lower < truth < period.policies["new"].upper
    assert "periods_disagree" in report.policies["new"].warning_codes
    assert report.to_html().count("<circle") == 1 + 4


@pytest.mark.parametrize("is_dated", [False, True])
def test_plans_are_in_days(is_dated):
    log = make_log(1400, n_days=7)
    log = log.assign(timestamp=log["timestamp"].dt.date) if is_dated else log
    report = run(log, om.Ranked(scored(np.roll(SCORE, 1, axis=0)), 5), min_lift="10%")
    policy = report.policies["new"]
    assert policy.days_needed == pytest.approx(policy.rounds_needed / 200, rel=0.01)
    assert f"days ({policy.rounds_needed:,} rounds) as logged today" in " ".join(
        report.details().split()
    )
    assert run(log.drop(columns="timestamp"), BEST).policies["new"].days_needed is None


def test_a_stray_time_changes_neither_the_pace_nor_the_periods_length():
    log = make_log(1400, n_days=7)
    log.loc[0, "timestamp"] = START - 3000 * DAY
    report = run(log, BEST)
    assert report.policies["new"].plan.rounds_per_day == pytest.approx(200, rel=0.02)
    assert len(report.periods) == 1 + 7
