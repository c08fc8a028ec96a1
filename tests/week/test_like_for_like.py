import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import obp_mips as om
from tests.weekly import (
    EPSILON,
    NEW,
    OLD,
    RATE,
    chances,
    lift,
    make_log,
    ranked,
    run,
    table,
    text_of,
)


@pytest.mark.parametrize("estimator", ["snips", "adaptive"])
def test_production_s_own_scores_gain_only_by_not_exploring(estimator):
    report = run({"same": ranked(OLD)}, estimators=estimator)
    policy = report.policies["same"]
    assert policy.verdict == "better" and policy.like_for_like.lift.value == 0
    assert "none of its lift is due to its ranking" in text_of(report)
    assert "Next: Keep production's ranking: same gains only" in text_of(report)


@pytest.mark.parametrize("served", [ranked(NEW), om.Ranked(table(NEW)), ranked(NEW, 0.9)])
def test_it_is_the_candidate_with_production_s_exploration(served):
    twin = run(served).policies["target"].like_for_like
    stated = run(ranked(NEW, EPSILON)).policies["target"]
    assert stated.like_for_like is None and twin.verdict == "better"
    assert vars(twin.lift) == pytest.approx(vars(stated.lift))
    assert twin.lift.value == pytest.approx(lift(NEW, EPSILON), abs=3 * twin.lift.std_error)


def test_a_twin_does_not_change_the_default_s_estimate(monkeypatch):
    with_twin = run(ranked(NEW), estimators="adaptive").policies["target"]
    monkeypatch.setattr("obp_mips.prepare.inputs.twin_of", lambda *_: None)
    assert run(ranked(NEW), estimators="adaptive").policies["target"].lift == with_twin.lift


def test_a_good_ranking_that_explores_too_much():
    report = run({"new": ranked(NEW, 0.9)})
    assert report.policies["new"].verdict == "worse"
    assert "Take new, with production's exploration, to an A/B test" in text_of(report)
    assert report.to_dict()["policies"]["new"]["like_for_like"]["verdict"] == "better"


def test_it_needs_to_know_how_production_explores():
    for logging in (None, table(chances(OLD, EPSILON), "probability")):
        report = run(ranked(NEW), logging=logging, propensity="propensity")
        assert report.policies["target"].like_for_like is None


def test_a_list_that_is_too_short_keeps_its_own_way_of_drawing():
    best = table(NEW).sort_values("score").groupby("user_id").tail(1)
    twin = run(best).policies["target"].like_for_like
    assert twin.lift.value == pytest.approx(
        run(om.Ranked(best, epsilon=EPSILON)).policies["target"].lift.value
    )


def softmax_log(temperature):
    rng, shown = np.random.default_rng(0), softmax(OLD / temperature, axis=1)
    user = rng.integers(len(OLD), size=10_000)
    item = (rng.random((len(user), 1)) > shown.cumsum(axis=1)[user]).sum(axis=1)
    click = 1 * (rng.random(len(user)) < RATE[user, item])
    return pd.DataFrame({"user_id": user, "item_id": item, "click": click})


def test_the_scale_of_the_scores_plays_no_part_under_a_softmax():
    identity = pd.DataFrame({"item_id": range(30), "vector": list(np.eye(30))})
    targets = {
        "tripled": om.Ranked(table(3 * OLD).sample(frac=1, random_state=0)),
        "tenth": om.Ranked(table(OLD / 10)),
        "factors": om.Factors(
            pd.DataFrame({"user_id": range(100), "vector": list(4 * OLD)}), identity
        ),
        "true rates": om.Ranked(table(RATE)),
    }
    report = run(targets, softmax_log(2), om.Ranked(table(OLD), temperature=2))
    for name in ("tripled", "tenth", "factors"):
        assert report.policies[name].like_for_like.lift.value == pytest.approx(0, abs=1e-6)
        assert report.policies[name].like_for_like.verdict == "cannot tell"
    assert report.policies["true rates"].like_for_like.verdict == "better"


def test_a_sweep_leads_with_a_ranking_that_is_better():
    targets = {str(k): ranked(OLD, k / 100) for k in range(7)}
    targets["new"] = ranked(0.8 * OLD + 0.2 * NEW, EPSILON)
    report = run(targets, make_log(40_000))
    assert report.ranking.index[0] != "new" and "Next: Take new to" in text_of(report)
