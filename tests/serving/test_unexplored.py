"""Logs with no exploration: re-orderings, the part that can be proved, and what to do next."""

import pickle

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from benchmarks.serving.unexplored import safe_list
from tests.weeks import DAY, START, scored

pytestmark = pytest.mark.usefixtures("few_draws")

N_USERS, N_ITEMS, SEEN = 150, 60, np.array([1, 0.7, 0.55, 0.4, 0.35])
_rng = np.random.default_rng(0)
TASTE = _rng.normal(size=(N_USERS, N_ITEMS))
RATE, OLD = 0.5 / (1 + np.exp(1 - TASTE)), TASTE + 2 * _rng.normal(size=TASTE.shape)
WEEKS = OLD + 0.5 * _rng.normal(size=(2, *OLD.shape))
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 4})
VERSIONS = pd.concat(
    scored(own, valid_from=START + 7 * week * DAY) for week, own in enumerate(WEEKS)
)
NEW = OLD + 2 * TASTE


def best(score):
    return np.argsort(-score, axis=-1)[..., :5]


def make_log(n=6000, seed=0, weeks=WEEKS, factor=lambda rate: 1):
    rng = np.random.default_rng(seed)
    user, day = rng.integers(N_USERS, size=n), rng.integers(14, size=n)
    items, (request, slot) = best(weeks)[day // 7, user], np.divmod(np.arange(5 * n), 5)
    rate = RATE[user[:, None], items]
    columns = {
        "timestamp": START + pd.to_timedelta(day[request], "D"),
        "request": request,
        "user_id": user[request],
    }
    columns |= {"position": slot + 1, "item_id": items.ravel()}
    return pd.DataFrame(columns).assign(
        click=1 * (rng.random((n, 5)) < SEEN * rate * factor(rate)).ravel()
    )


def run(log, target, logging=VERSIONS, **options):
    options = {"position": "position", "request": "request", "estimators": ["adaptive"]} | options
    return om.evaluate(log, ITEMS, {"new": target}, logging, **options)


def reordered(log, sign):
    """By the users' true tastes, or against them; and the true lift."""
    table = log[["request", "item_id"]].assign(score=sign * TASTE[log["user_id"], log["item_id"]])
    rate = RATE[log["user_id"], log["item_id"]].reshape(-1, 5)
    return table, ((sign * -np.sort(-sign * rate) - rate) * SEEN).mean()


@pytest.mark.parametrize("logging", [VERSIONS, None], ids=["stated", "not stated"])
@pytest.mark.parametrize(("sign", "verdict"), [(1, "better"), (-1, "worse")])
def test_another_order_is_judged_by_slot_weights_from_the_versions(logging, sign, verdict):
    table, lift = reordered(log := make_log(), sign)
    report = run(log, table, logging)
    policy, lists = report.policies["new"], report.lists
    assert policy.verdict == verdict and policy.lift.lower < lift < policy.lift.upper
    assert policy.within_log is None and policy.break_even is None and not policy.warnings
    assert lists.slot_source == "moves"
    assert all(
        low <= b <= high for b, (low, high) in zip(SEEN, lists.slot_intervals.values(), strict=True)
    )
    assert "slot 5" in report.to_html()


def test_lists_that_are_only_reordered_leave_nothing_to_rounding():
    """Each list's weights sum to its length, so they can serve as no control variate."""
    log = make_log(1000)
    table = reordered(log, 1)[0]
    lifts = [
        run(log, table, slot_weights=SEEN * scale, estimators="log_only").policies["new"].lift
        for scale in (1, 0.7, 0.3)
    ]
    assert np.ptp([lift.value for lift in lifts]) < 1e-9


def test_lists_of_uneven_length_are_judged_in_every_slot():
    log = make_log().query("position <= 3 + user_id % 3")
    table = log[["request", "item_id"]].assign(score=TASTE[log["user_id"], log["item_id"]])
    slot = table.groupby("request")["score"].rank(ascending=False).astype(int)
    lift = np.mean(
        (SEEN[slot - 1] - SEEN[log["position"] - 1]) * RATE[log["user_id"], log["item_id"]]
    )
    for logging in (VERSIONS, None):
        policy = run(log, table, logging).policies["new"]
        assert policy.verdict == "better" and policy.lift.lower < lift < policy.lift.upper
    assert run(log, scored(NEW)).policies["new"].within_log.verdict == "better"


def test_if_nothing_moved_the_lift_spans_the_plausible_weights():
    table, lift = reordered(log := make_log(weeks=np.array([OLD, OLD])), -1)
    report = run(log, table, scored(OLD))
    policy = report.policies["new"]
    assert policy.warning_codes == ("slot_weights_assumed",) and policy.verdict == "cannot tell"
    for weights in (np.ones(5), SEEN, 1 / np.arange(1, 6)):
        given = run(log, table, scored(OLD), slot_weights=weights, estimators=["snips"]).policies[
            "new"
        ]
        assert policy.lift.lower < given.lift.value < policy.lift.upper
    assert policy.lift.holds(lift)
    ways = {
        way.kind: way
        for way in run(log, table, scored(OLD), min_lift="10%").policies["new"].plan.ways
    }
    assert "explore" not in ways
    assert ways["wait"].rounds is None and ways["swap"].reward_lost < ways["ab_test"].reward_lost


def test_clicks_that_depend_on_the_item_above_widen_the_interval():
    def factor(rate):
        return 1 - 2 * np.pad(rate, ((0, 0), (1, 0)))[:, :-1]

    log = make_log(
        20_000, weeks=OLD + np.random.default_rng(1).normal(size=WEEKS.shape), factor=factor
    )
    policy = run(log, reordered(log, 1)[0], None, estimators=["snmips"]).policies["new"]
    rate = RATE[log["user_id"], log["item_id"]].reshape(-1, 5)
    values = [(own * factor(own) * SEEN).mean() for own in (rate, -np.sort(-rate))]
    assert (
        "neighbours" in policy.warning_codes
        and policy.lift.lower < np.diff(values) < policy.lift.upper
    )


def safe_lists(log):
    user, shown = log["user_id"].to_numpy()[::5], log["item_id"].to_numpy().reshape(-1, 5)
    return user[:, None], np.array(list(map(safe_list, best(NEW)[user].tolist(), shown.tolist())))


def test_the_part_that_the_log_holds_is_judged_and_exported():
    report = run(log := make_log(), scored(NEW))
    policy, (user, safe) = report.policies["new"], safe_lists(log)
    part, wanted = policy.within_log, best(NEW)[user[:, 0]]
    assert part.lower < (RATE[user, safe] * SEEN).mean() < part.upper
    assert part.share == pytest.approx((safe == wanted).mean(), abs=0.01)
    kept = (RATE[user, wanted] * SEEN * (safe == wanted)).mean()
    assert policy.break_even == pytest.approx(
        (report.logged.value - kept) / (1 - part.share), rel=0.15
    )
    assert f"The log can judge {part.share:.0%} of the choices of new" in report.details()
    table = part.table()
    assert list(table) == ["user_id", "request", "item_id", "rank"]
    assert (table.sort_values(["request", "rank"])["item_id"] == safe.ravel()).all()
    again = run(log, om.Ranked(table)).policies["new"]
    assert again.within_log is None and again.value == pytest.approx(part.value, rel=0.02)
    assert pickle.loads(pickle.dumps(report)).to_dict() == report.to_dict()


def test_the_safe_form_of_a_random_candidate_shows_no_item_more_than_once():
    policy = om.Ranked(scored(NEW), temperature=2, top_k=10, distinct=True)
    table = run(make_log(1000), policy, estimators=["snips"]).policies["new"].within_log.table()
    for key in ("item_id", "position"):
        assert table.groupby(["request", key])["probability"].sum().to_numpy() == pytest.approx(1)


def one_slot(seed=0, n=20_000):
    rng = np.random.default_rng(seed)
    user = rng.integers(N_USERS, size=n)
    item = best(OLD)[user, rng.integers(5, size=n)]
    return pd.DataFrame(
        {"user_id": user, "item_id": item, "click": 1 * (rng.random(n) < RATE[user, item])}
    )


ALONE = {"position": None, "request": None}


def test_in_one_slot_the_rest_of_the_probability_goes_to_production():
    log, logging = one_slot(), om.Ranked(scored(OLD), top_k=5)
    part = (
        run(log, om.Ranked(scored(NEW), top_k=5), logging, **ALONE, estimators=["ips"])
        .policies["new"]
        .within_log
    )
    old, new = (np.eye(N_ITEMS)[best(score)].mean(axis=1) for score in (OLD, NEW))
    kept = new * (old > 0)
    safe = kept + (1 - kept.sum(axis=1, keepdims=True)) * old
    pairs = log["user_id"], log["item_id"]
    assert part.value == pytest.approx(np.mean(safe[pairs] / old[pairs] * log["click"]))
    table = part.table()
    assert len(table) == 5 * N_USERS
    assert table["probability"].to_numpy() == pytest.approx(
        safe[table["user_id"], table["item_id"]]
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("has_lists", [True, False])
@pytest.mark.parametrize("has_users", [True, False])
def test_leaving_the_logging_policy_out_gives_no_verdict_that_stating_it_withholds(
    sign, has_lists, has_users
):
    log, logging = (
        (make_log(3000), VERSIONS) if has_lists else (one_slot(), om.Ranked(scored(OLD), top_k=5))
    )
    options = {} if has_lists else dict(ALONE)
    options |= (
        {"users": pd.DataFrame(TASTE[:, :3]).add_prefix("x").rename_axis("user_id")}
        if has_users
        else {}
    )
    stated, blind = (
        run(log, scored(sign * TASTE), own, **options).policies["new"] for own in (logging, None)
    )
    assert stated.verdict == blind.verdict == "cannot tell" and blind.doubt


def test_with_no_probabilities_the_sentence_holds_the_assumption_and_its_strength():
    rng = np.random.default_rng(0)
    item = rng.integers(N_ITEMS, size=20_000)
    log = pd.DataFrame({"user_id": rng.integers(N_USERS, size=len(item)), "item_id": item})
    log["click"] = 1 * (rng.random(len(item)) < 0.1 + 0.2 * (item % 4 == 0))
    report = run(
        log, om.Ranked(ITEMS[["item_id"]].assign(score=-ITEMS["kind"]), top_k=15), None, **ALONE
    )
    policy = report.policies["new"]
    ratio = 1 + policy.lift.lower / report.logged.value
    # With both at this strength, Ding and VanderWeele's bound on the bias is that ratio.
    assert policy.hidden_cause**2 / (2 * policy.hidden_cause - 1) == pytest.approx(ratio)
    sentence = " ".join(report.details().split("\n\n")[1].split())
    assert (
        "is better" in sentence
        and "nothing unlogged" in sentence
        and f"{policy.hidden_cause:.2f} times" in sentence
    )


def test_the_planned_exploration_is_as_long_as_its_weights_need():
    log, stated = one_slot(), om.Ranked(scored(OLD), top_k=5)
    log["timestamp"] = START + pd.to_timedelta(np.arange(len(log)) % 10, "D")
    report = run(log, scored(TASTE), stated, **ALONE, min_lift=0.05)
    ways = {way.kind: way for way in report.policies["new"].plan.ways}
    assert list(ways) == ["wait", "explore", "ab_test"] and ways["wait"].rounds is None
    rate, mean = 0.2, report.logged.value
    chance = (1 - rate) * (best(OLD) == TASTE.argmax(axis=1)[:, None]).mean(axis=1) + rate / N_ITEMS
    variance = (mean + 0.05) * (0.95 - mean) * np.mean(1 / chance)
    assert "20% of rounds" in ways["explore"].how
    assert ways["explore"].rounds == pytest.approx(7.85 * variance / 0.05**2, rel=0.15)
    assert ways["explore"].days == ways["explore"].rounds / 2000
    assert ways["explore"].reward_lost == pytest.approx(ways["explore"].rounds * rate * mean)
    tiny = run(log, scored(TASTE), stated, **ALONE, min_lift=0.0005)
    assert "is out of reach" in str(tiny) and not any(
        way.rounds for way in tiny.policies["new"].plan.ways
    )
