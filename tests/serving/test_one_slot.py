"""A shop that explores one slot of its pool: what its log can tell, and where it was misstated."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from tests.weeks import DAY, START, scored

pytestmark = pytest.mark.usefixtures("few_draws")

N_USERS, N_ITEMS, POOL, SEEN = 100, 60, 12, np.array([1, 0.8, 0.5, 0.45, 0.3])
_rng = np.random.default_rng(0)
TASTE = _rng.normal(size=(N_USERS, N_ITEMS))
RATE, OLD = 0.6 / (1 + np.exp(1 - TASTE)), TASTE + 3 * _rng.normal(size=TASTE.shape)
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 4})
RULE = {"epsilon": 1, "explore_slots": [3], "distinct": True}
STATED = om.Ranked(scored(OLD), **RULE)


def make_log(n=4000, seed=0, explores=lambda user, day: 1.0, score=OLD, tilt=0.0):
    """The log, and the value of ranking by taste. With a `tilt`, better ranks are explored more."""
    rng = np.random.default_rng(seed)
    user, day = rng.integers(N_USERS, size=n), rng.integers(14, size=n)
    pool = np.argsort(rng.random((n, N_ITEMS)), axis=1)[:, :POOL]
    pool = np.take_along_axis(pool, np.argsort(-score[user[:, None], pool], axis=1), 1)
    odds = np.r_[0, 0, 1, 0, 0, np.exp(-tilt * np.arange(1, POOL - 4))]
    rank = np.where(
        rng.random(n) < explores(user, day), rng.choice(POOL, n, p=odds / odds.sum()), 2
    )
    items, propensity = pool[:, :5].copy(), np.ones((n, 5))
    items[:, 2], propensity[:, 2] = pool[np.arange(n), rank], odds[rank] / odds.sum()
    request, slot = np.divmod(np.arange(5 * n), 5)
    columns = {
        **{
            "timestamp": START + pd.to_timedelta(day[request], "D"),
            "request": request,
            "user_id": user[request],
        },
        **{
            "position": slot + 1,
            "item_id": items.ravel(),
            "p": propensity.ravel(),
            "pool": list(pool[request]),
        },
        "click": 1 * (rng.random((n, 5)) < SEEN * RATE[user[:, None], items]).ravel(),
    }
    return pd.DataFrame(columns), (np.sort(RATE[user[:, None], pool])[:, :-6:-1] * SEEN).mean()


def run(log, logging=STATED, target=scored(TASTE), **options):  # noqa: B008
    options = {
        "position": "position",
        "request": "request",
        "pool": "pool",
        "estimators": ["snips"],
    } | options
    return om.evaluate(log, ITEMS, {"new": target}, logging, **options)


def said(report):
    return " ".join(report.policies["new"].warnings)


def test_one_slot_informs_all_and_the_report_names_the_assumption():
    log, truth = make_log(8000)
    report = run(log, estimators=["adaptive", "snips"])
    policy = report.policies["new"]
    assert (
        policy.verdict == "better" and policy.lower < truth < policy.upper and not policy.warnings
    )
    assert list(report.lists.slot_weights.values()) == pytest.approx(SEEN, rel=0.15)
    assert "The position-based model" in report.assumptions[-1] and policy.rests_on == "model"


@pytest.mark.slow
def test_the_interval_allows_for_the_slot_weights_error():
    z = []
    for seed in range(30):
        log, truth = make_log(2000, seed)
        report = run(log.drop(columns="timestamp"))
        own = report.policies["new"].estimates["snips"]
        z += [(own.value - truth) / own.std_error] * bool(report.lists.slot_weights)
    assert len(z) >= 28 and abs(np.mean(z)) < 0.5 and 0.65 < np.std(z) < 1.3


def test_propensities_of_a_uniform_draw_are_as_good_as_the_stated_ranker():
    log, options = make_log()[0].sample(frac=1, random_state=0), {"estimators": ["snips", "snmips"]}
    stated, alone = run(log, **options), run(log, None, propensity="p", **options)
    for name, interval in stated.policies["new"].estimates.items():
        assert vars(alone.policies["new"].estimates[name]) == pytest.approx(vars(interval))


def test_other_propensities_give_the_weights_of_the_formula():
    log, truth = make_log(8000, tilt=0.25)
    report = run(
        log, None, propensity="p", slot_weights=SEEN, estimators=["adaptive", "ips", "mips"]
    )
    better = [
        (TASTE[r.user_id, r.pool] > TASTE[r.user_id, r.item_id]).sum() for r in log.itertuples()
    ]
    weight = np.append(SEEN, np.zeros(POOL))[better] / (SEEN[log["position"] - 1] * log["p"])
    policy = report.policies["new"]
    assert policy.estimates["ips"].value == pytest.approx(np.mean(weight * log["click"]))
    assert policy.verdict == "better" and policy.lower < truth < policy.upper
    assert policy.diagnostics.mean_weight == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("has_lists", [True, False])
def test_with_no_pool_the_report_gives_the_share_that_could_not_be_shown(has_lists):
    log = make_log()[0]
    log, options = (
        (log, {})
        if has_lists
        else (log.query("position == 3"), {"request": None, "position": None})
    )
    policy = run(log, None, propensity="p", pool=None, estimators=["adaptive"], **options).policies[
        "new"
    ]
    assert policy.verdict == "cannot tell" and "logging_mismatch" not in policy.warning_codes
    assert policy.diagnostics.mean_weight == pytest.approx(
        (12 if has_lists else 8) / N_ITEMS, abs=0.05
    )
    assert (
        f"about {1 - policy.diagnostics.mean_weight:.0%} of its choices could not be shown"
        in policy.doubt
    )
    assert "--pool" in " ".join(policy.warnings) and not policy.has_seen_log


def test_lists_of_uneven_length_pool_the_slots_that_each_has():
    log = make_log(8000)[0]
    length = 3 + log["user_id"] % 3
    log, length = log[log["position"] <= length], length[log["position"] <= length]
    report = run(log, None, propensity="p", slot_weights=SEEN, estimators=["adaptive", "ips"])
    better = np.array(
        [(TASTE[r.user_id, r.pool] > TASTE[r.user_id, r.item_id]).sum() for r in log.itertuples()]
    )
    weight = (
        np.append(SEEN, np.zeros(POOL))[better]
        * (better < length)
        / (SEEN[log["position"] - 1] * log["p"])
    )
    policy = report.policies["new"]
    assert policy.estimates["ips"].value == pytest.approx(np.mean(weight * log["click"]))
    assert list(report.lists.slot_weights) == [1, 2, 3, 4, 5]


def test_a_candidate_that_keeps_to_the_pools_needs_none_given():
    log = make_log(6000)[0].query("position == 3")
    table = log[["request"]].assign(item_id=[own[-1] for own in log["pool"]], rank=1)
    truth = 0.5 * RATE[log["user_id"], table["item_id"]].mean()
    options = {"pool": None, "request": None, "position": None, "estimators": ["adaptive"]}
    policy = run(log, None, table, propensity="p", **options).policies["new"]
    assert policy.lower < truth < policy.upper and not policy.doubt


def test_a_slot_that_explores_unstated_is_named_in_the_error():
    with pytest.raises(
        ValueError, match=r"(?s)never shows there.*1 slot \(position 3\).*An example is row"
    ):
        run(make_log()[0], om.Ranked(scored(OLD)))


def test_a_slot_that_never_explores_is_named_and_withholds_the_verdict():
    report = run(make_log()[0], om.Ranked(scored(OLD), **RULE | {"explore_slots": [1, 3]}))
    assert "1 slot (position 1)" in said(report) and "An example is row 1 of logs" in said(report)
    assert report.policies["new"].verdict == "cannot tell" and not report.n_left_out
    assert "Next: Correct what was stated of production" in str(report)


def another_model_on_a_day():
    log, other = make_log()[0], make_log(score=TASTE)[0]
    return log.mask(log["timestamp"] == START + 5 * DAY, other)


@pytest.mark.parametrize(
    "make", [another_model_on_a_day, lambda: make_log(explores=lambda _, day: day != 5)[0]]
)
def test_a_wrong_day_is_named_and_the_rest_is_judged(make):
    log = make()
    report, rest = run(log), run(log[log["timestamp"] != START + 5 * DAY])
    assert "1 day (2024-03-09)" in said(report) and report.n_left_out == len(log) - rest.n_rounds
    assert report.policies["new"].value == pytest.approx(rest.policies["new"].value)
    assert report.policies["new"].verdict == "better"
    assert run(log.assign(click=log["click"].to_numpy()[::-1])).n_left_out == report.n_left_out


def test_users_with_another_list_are_named():
    log = make_log(score=np.where(np.isin(range(N_USERS), [4, 9])[:, None], TASTE, OLD))[0]
    report = run(log)
    assert (
        "2 keys (user_id " in said(report)
        and report.n_left_out == log["user_id"].isin([4, 9]).sum()
    )


def test_wrong_propensities_on_a_day_are_named():
    log = make_log()[0]
    log.loc[(log["timestamp"] == START) & (log["position"] == 3), "p"] = 0.5
    assert "1 day (2024-03-04)" in said(run(log, propensity="p"))


def test_a_user_who_gets_one_draw_at_each_visit_raises_no_alarm():
    log = make_log(600)[0]
    log = pd.concat(log.assign(request=log["request"] + 1000 * k) for k in range(8))
    assert not {"left_out", "logging_mismatch"} & set(
        run(log, cluster="user_id").policies["new"].warning_codes
    )


def test_slot_weights_are_fitted_on_every_click_and_not_on_the_uniform_sample(monkeypatch):
    rng, slot = np.random.default_rng(0), np.arange(90_000) % 3
    log = pd.DataFrame({"request": np.arange(90_000) // 3, "slot": slot + 1})
    log = log.assign(
        item_id=rng.integers(9, size=90_000), click=rng.random(90_000) < 0.02 / (slot + 1)
    )
    items = pd.DataFrame({"item_id": range(9), "kind": 0})
    options = {"position": "slot", "request": "request", "estimators": ["snips"]}
    whole = om.evaluate(log, items, "uniform", "uniform", **options).lists
    monkeypatch.setattr("obp_mips.log.rounds.SAMPLE_ROUNDS", 3000)
    sampled = om.evaluate(log, items, "uniform", "uniform", **options).lists
    assert (
        sampled.slot_weights == pytest.approx(whole.slot_weights) and len(whole.slot_weights) == 3
    )
