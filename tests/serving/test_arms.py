"""The log of an A/B test: pooled to judge new candidates, and each arm predicted from the other."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.cli import main
from tests.weeks import DAY, START, scored

pytestmark = pytest.mark.usefixtures("few_draws")

N_USERS, N_ITEMS = 600, 20
_rng = np.random.default_rng(0)
TASTE = _rng.normal(size=(N_USERS, N_ITEMS))
RATE = 0.5 / (1 + np.exp(1 - TASTE))
SCORES = {
    "a": TASTE + 3 * _rng.normal(size=TASTE.shape),
    "b": TASTE + _rng.normal(size=TASTE.shape),
}
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 4})
STATED = {arm: om.Ranked(scored(score), epsilon=0.4) for arm, score in SCORES.items()}
PROBS = {
    arm: 0.6 * np.eye(N_ITEMS)[score.argmax(axis=1)] + 0.4 / N_ITEMS
    for arm, score in SCORES.items()
}
AGE = _rng.normal(size=N_USERS)


def make_log(n=20_000, seed=0, is_b=lambda user, day: user % 3 == 0, factor=1.0):
    rng = np.random.default_rng(seed)
    user, day = rng.integers(N_USERS, size=n), rng.integers(10, size=n)
    b = is_b(user, day)
    item = (
        np.where(b[:, None], PROBS["b"][user], PROBS["a"][user]).cumsum(axis=1) < rng.random((n, 1))
    ).sum(axis=1)
    click = 1 * (rng.random(n) < RATE[user, item] * np.where(b, factor, 1))
    columns = {
        "timestamp": START + day * DAY,
        "user_id": user,
        "arm": np.where(b, "b", "a"),
        "age": AGE[user],
    }
    return pd.DataFrame(columns).assign(item_id=item, click=click)


def run(log, logging=STATED, **options):
    options = {"arm": "arm", "estimators": ["ips"]} | options
    return om.evaluate(log, ITEMS, {"new": scored(TASTE)}, logging, **options)


def test_weights_are_against_the_mixture_and_lifts_against_the_control():
    report = run(log := make_log(), estimators=["ips", "mips"])
    pairs, share, is_a = (
        (log["user_id"], log["item_id"]),
        (log["arm"] == "b").mean(),
        log["arm"] == "a",
    )
    mixed, target = (
        (1 - share) * PROBS["a"] + share * PROBS["b"],
        np.eye(N_ITEMS)[TASTE.argmax(axis=1)],
    )
    terms, policy = (target / mixed)[pairs] * log["click"], report.policies["new"]
    control = log["click"][is_a].mean()
    assert (policy.value, report.logged.value) == pytest.approx((terms.mean(), control))
    alike = np.equal.outer(*[ITEMS["kind"].to_numpy()] * 2)
    assert policy.estimates["mips"].value == pytest.approx(
        np.mean((target @ alike / (mixed @ alike))[pairs] * log["click"])
    )
    influence = terms - terms.mean() - is_a * (log["click"] - control) / (1 - share)
    by_user = np.sqrt(np.square(influence.groupby(log["user_id"]).sum()).sum()) / len(log)
    assert policy.lift.std_error == pytest.approx(by_user, rel=0.02)
    assert "better than arm a" in report.details() and not policy.warnings


def test_each_arm_is_predicted_from_the_other_arms_rounds_alone():
    report = run(log := make_log())
    for arm, other in ("ab", "ba"):
        rows, own = log[log["arm"] == other], report.backtest[arm]
        weights = (PROBS[arm] / PROBS[other])[rows["user_id"], rows["item_id"]]
        assert own.predicted == pytest.approx(np.mean(weights * rows["click"]))
        assert own.observed == pytest.approx(log["click"][log["arm"] == arm].mean()) and own.agree
    assert report.to_dict()["backtest"]["b"]["agree"] is True and "b: predicted" in report.to_html()


def test_an_unlogged_change_makes_the_arms_disagree():
    report = run(make_log(60_000, factor=0.7), estimators=["adaptive"])
    assert not report.backtest["b"].agree and report.policies["new"].verdict == "cannot tell"
    assert "backtest_failed" in report.policies["new"].warning_codes


def test_a_long_log_that_spares_its_model_keeps_its_control(monkeypatch):
    whole = run(log := make_log(), estimators=["adaptive"])
    monkeypatch.setattr("obp_mips.log.rounds.SAMPLE_ROUNDS", 4000)
    thinned = run(log, estimators=["adaptive"])
    assert vars(thinned.logged) == pytest.approx(vars(whole.logged))
    assert thinned.policies["new"].lift.value == pytest.approx(
        whole.policies["new"].lift.value, rel=0.15
    )


@pytest.mark.parametrize(
    ("is_b", "codes"),
    [
        (lambda user, day: AGE[user] > 0.5, {"arms_differ"}),
        (lambda user, day: user % 10 < 1 + day // 2, {"split_moves", "users_in_several_arms"}),
    ],
)
def test_arms_that_were_not_assigned_at_random_get_a_warning(is_b, codes):
    policy = run(make_log(is_b=is_b), context=["age"]).policies["new"]
    assert set(policy.warning_codes) - {"backtest_failed"} == codes


def test_a_segment_with_no_control_gets_no_verdict():
    segments = run(make_log(), by="arm").segments
    assert segments["a"].policies["new"].verdict == "better"
    assert "no rounds of the control" in segments["b"].policies["new"].doubt


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"logging": {"a": STATED["a"]}},
            r"rows have an arm with no stated policy \(`logging` has 'a'\).*with 'b'",
        ),
        ({"logging": {"a": STATED["a"], "b": None}}, "a stated policy for each.*it has 'a'"),
        ({"logging": None}, "it has none"),
        ({"arm": None}, "`arm` is None"),
        (
            {"logging": STATED | {"b": om.Ranked(scored(TASTE)[:600], epsilon=0.4)}},
            "each must serve all users",
        ),
    ],
)
def test_an_arm_with_no_policy_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        run(make_log(2000), **given)


def test_the_command_and_a_job_file_take_arms(in_folder, capsys):
    tables = {
        "log": make_log(3000),
        "items": ITEMS,
        "new": scored(TASTE),
        **{k: scored(v) for k, v in SCORES.items()},
    }
    for name, table in tables.items():
        table.to_parquet(f"{name}.parquet")
    with open("job.toml", "w") as job:
        job.write(
            'arm = "arm"\n'
            + "".join(f'[logging.{arm}]\ntable = "{arm}.parquet"\nepsilon = 0.4\n' for arm in "ab")
        )
    words = (
        "evaluate log.parquet --items items.parquet --target new.parquet --estimators ips --json"
    )
    for more in (
        "--config job.toml",
        "--arm arm --arm-logging a=a.parquet b=b.parquet --logging-epsilon 0.4",
    ):
        assert main(f"{words} {more}".split()) == 0
        assert repr(run(tables["log"]).backtest["b"].predicted)[:12] in capsys.readouterr().out


def test_the_items_that_both_arms_show_are_compared_by_hand():
    log = make_log(factor=0.8)
    own, others = (PROBS[arm][log["user_id"], log["item_id"]] for arm in "ba")
    is_b = log["arm"] == "b"
    weights = np.where(is_b, others, own) / (own + others)
    means = [np.average(log["click"][rows], weights=weights[rows]) for rows in (is_b, ~is_b)]
    with mock.patch("obp_mips.workflows.arms.by_imbalance", return_value=(0, 0)):
        report = run(log)
    assert report.backtest["b"].on_shared.value == pytest.approx(means[0] - means[1])
    assert report.to_dict()["backtest"]["b"]["on_shared"]["upper"] < 0


@pytest.mark.parametrize(("factor", "least", "most"), [(1.0, 0, 4), (0.8, 26, 30)])
@pytest.mark.slow
def test_arms_disagree_seldom_by_chance_and_mostly_after_a_change(factor, least, most):
    def disagrees(seed):
        is_b = np.random.default_rng(seed + 1000).random(N_USERS) < 0.5
        log = make_log(15_000, seed, lambda user, _: is_b[user], factor)
        return not run(log.drop(columns="timestamp"), context=["age"]).backtest["b"].agree

    assert least <= sum(map(disagrees, range(30))) <= most


def test_swapped_arms_are_a_misstated_logging_policy():
    log = make_log(is_b=lambda user, day: user % 2 == 0)
    policy = run(log, {"a": STATED["b"], "b": STATED["a"]}).policies["new"]
    assert "logging_mismatch" in policy.warning_codes and not policy.has_seen_log


@pytest.mark.parametrize("estimator", ["adaptive", "log_only"])
def test_two_candidates_are_compared_on_the_pooled_arms(estimator):
    targets = {"best": scored(TASTE), "worst": scored(-TASTE)}
    report = om.evaluate(make_log(4000), ITEMS, targets, STATED, arm="arm", estimators=estimator)
    truth = np.ptp(np.take_along_axis(RATE, TASTE.argsort(axis=1)[:, [0, -1]], 1).mean(axis=0))
    assert report.comparisons[0].difference.holds(truth)
