"""Guardrails, sweeps, daily looks and the record."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import obp_mips as om
from obp_mips.cli import main
from obp_mips.engine import score
from obp_mips.intervals.sequential import level_at
from obp_mips.verdicts import ranking
from tests.weekly import (
    EPSILON,
    ITEMS,
    LIKING,
    LOG,
    NEW,
    OLD,
    PRODUCTION,
    lift,
    ranked,
    run,
    table,
    text_of,
)

CHEAP = NEW - ITEMS["price"].to_numpy() / 15
SETTINGS = {f"w{k}": OLD + k * LIKING / 4 - 2 * (k % 3 == 0) * LIKING for k in range(12)}


def test_guardrails_hold_fail_or_stay_open():
    targets = {"new": ranked(NEW, EPSILON), "cheap": ranked(CHEAP, EPSILON)}
    report = run(targets, guardrails={"revenue": "-1%"})
    assert [p.guardrails for p in report.policies.values()] == [
        {"revenue": "holds"},
        {"revenue": "fails"},
    ]
    assert "Next: Take new" in text_of(report) and "guardrail of -1% on revenue fails" in text_of(
        report
    )
    of_clicks = report.rewards["click"]
    for shown in (text_of(of_clicks), of_clicks.details(), of_clicks._repr_html_()):
        assert "on revenue fails" in " ".join(shown.split())
    amount = report.rewards["revenue"].policies["new"].lift.value
    report = run({"new": targets["new"]}, guardrails={"revenue": amount})
    assert json.loads(report.to_json())["policies"]["new"]["guardrails"] == {
        "revenue": "cannot tell"
    }
    assert "the guardrail on revenue is open" in text_of(report)


def test_next_names_a_reward_that_is_worse():
    target = {"cheap": ranked(CHEAP, EPSILON)}
    assert "if its loss on revenue is acceptable" in text_of(
        run(target, reward=["click", "revenue"])
    )
    assert "Next: Do not launch cheap" in text_of(run(target, guardrails={"revenue": "-1%"}))


@pytest.mark.parametrize(
    ("rails", "said"),
    [
        ("-1%", "must name each reward"),
        ({"revenue": "low"}, "must be like"),
        ({"x": 0}, "no column 'x'"),
    ],
)
def test_bad_guardrails(rails, said):
    with pytest.raises(ValueError, match=said):
        run(PRODUCTION, guardrails=rails)


@pytest.mark.parametrize("limit", [-500, "-100%"])
def test_a_guardrail_that_cannot_fail_is_refused(limit):
    with pytest.raises(ValueError, match=f"can be broken, but that of 'revenue' is {limit},"):
        run(PRODUCTION, guardrails={"revenue": limit})


def test_the_gate_needs_every_guardrail(in_folder):
    for name, rows in {"log": LOG, "items": ITEMS, "cheap": table(CHEAP)}.items():
        rows.to_csv(f"{name}.csv", index=False)
    words = "evaluate log.csv --items items.csv --target cheap.csv --top-k 3 --epsilon 0.4"
    words += " --propensity propensity --estimators snips --reward click revenue"
    assert main(f"{words} --fail-unless better".split()) == 0
    assert main(f"{words} --fail-unless better --guardrails revenue=-1%".split()) == 3
    assert main(f"{words} --fail-unless not-worse --guardrails revenue=-90%".split()) == 0
    assert main(f"{words} --guardrails revenue=-1%".split()) == 0


@pytest.fixture(scope="module")
def sweep():
    return run({name: ranked(values, EPSILON) for name, values in SETTINGS.items()})


def test_a_sweep_is_ranked_and_short(sweep):
    found, truth = sweep.ranking, {k: lift(v, EPSILON) for k, v in SETTINGS.items()}
    assert found["lift"].is_monotonic_decreasing and 1 < found["could_be_best"].sum() < 9
    assert found["could_be_best"][max(truth, key=truth.get)]
    for name, policy in sweep.policies.items():
        assert found["lower"][name] < min(policy.lift.lower, truth[name])
    assert len(str(sweep).splitlines()) < 40 and f"{found.index[0]} looks best" in text_of(sweep)
    assert sweep.to_html().count("<title>w") == len(SETTINGS)
    assert [row["policy"] for row in json.loads(sweep.to_json())["ranking"]] == list(found.index)


def test_a_sketch_gives_about_the_exact_differences(sweep, monkeypatch):
    monkeypatch.setattr(score, "MAX_EXACT_PAIRED", 100)
    exact = run({name: ranked(values, EPSILON) for name, values in SETTINGS.items()})
    for one, other in zip(sweep.comparisons, exact.comparisons, strict=True):
        expected = pytest.approx(other.difference.std_error, rel=0.1, abs=1e-8)  # Some are 0.
        assert one.difference.std_error == expected


def test_one_candidate_has_nothing_to_allow_for():
    report = run(ranked(NEW))
    assert report.ranking.loc["target", ["lower", "could_be_best"]].tolist() == [
        report.policies["target"].lift.lower,
        True,
    ]


def test_the_level_lies_between_one_candidate_s_and_independent_ones():
    def level(correlation):
        covariance = np.full((20, 20), correlation) + (1 - correlation) * np.eye(20)
        return ranking.simultaneous_level(ranking.errors_of(covariance), 0.05)

    assert level(0.0) == pytest.approx(0.05 / 20, rel=0.2) and level(1.0) == pytest.approx(
        0.05, rel=0.15
    )
    assert 2 * level(0.0) < level(0.9) < level(1.0) / 2


def test_of_equal_candidates_each_is_kept_as_often_as_promised():
    rng, kept = np.random.default_rng(0), []
    errors = ranking.errors_of(np.eye(10))[:2000]
    for lifts in rng.normal(size=(400, 10)):
        leads = np.subtract.outer(lifts, lifts) - 1.96 * math.sqrt(2)
        kept.append(ranking.could_be_best(errors, lifts, leads, 0.05))
    assert 0.935 < np.mean(kept) < 0.97


def test_the_limit_on_candidates():
    with pytest.raises(ValueError, match="1 to 200 policies, but it has 201"):
        run(dict.fromkeys(map(str, range(201)), "uniform"))


@pytest.mark.parametrize("rounds_a_day", [300, 10**6])
def test_a_year_of_daily_looks_keeps_its_level(rounds_a_day):
    days = np.arange(1, 366)
    z = np.abs(np.random.default_rng(0).normal(size=(4000, 365)).cumsum(axis=1)) / np.sqrt(days)
    bounds = [stats.norm.isf(level_at(day * rounds_a_day, 0.05) / 2) for day in days]
    assert (z > bounds).any(axis=1).mean() < 0.05 and (z > 1.96).any(axis=1).mean() > 0.4


def test_sequential_is_an_ordinary_interval_at_the_sequence_s_level():
    report = run(ranked(NEW), sequential=True)
    assert (
        report.policies["target"].lift
        == run(ranked(NEW), alpha=level_at(len(LOG), 0.05)).policies["target"].lift
    )
    assert report.alpha == 0.05 and "allow for repeated looks" in text_of(report)


def fingerprints(log):
    return {one["table"]: one["fingerprint"] for one in run(PRODUCTION, log).record["inputs"]}


def test_the_record_has_the_version_the_options_and_the_inputs():
    report = run({"new": ranked(NEW)}, min_lift="5%")
    record = json.loads(report.to_json())["record"]
    assert record["version"] == om.__version__ and record["options"]["min_lift"] == "5%"
    assert record["options"]["logging"]["epsilon"] == EPSILON
    rows = {one["table"]: one["rows"] for one in record["inputs"]}
    assert rows == {"logs": len(LOG), "items": len(ITEMS), "new": NEW.size, "logging": OLD.size}
    assert record["inputs"][0]["fingerprint"] in report.to_html() and "min_lift" in report.details()


def test_a_fingerprint_follows_the_cells_that_were_used():
    usual = fingerprints(LOG)
    assert fingerprints(LOG.assign(unused=1)) == usual
    assert [*fingerprints([LOG[:77], LOG[77:]]).values()] == [*usual.values()]
    changed = fingerprints(LOG.assign(click=LOG["click"].mask(LOG.index == 5, 1 - LOG["click"])))
    assert (pd.Series(changed) != pd.Series(usual)).to_dict() == {
        name: name == "logs" for name in usual
    }


def test_the_order_of_a_sweep_plays_no_part(few_draws):
    targets = {f"{k:.1f}": ranked((1 - k) * OLD + k * NEW) for k in np.linspace(-1, 1, 11)}
    orders = (targets, dict(reversed(targets.items())))
    first, second = (run(one, LOG[:4000], estimators="adaptive").policies for one in orders)
    for name in targets:
        assert first[name].lift.value == pytest.approx(second[name].lift.value, abs=1e-4)
