"""`skip`, against a loop over the rounds."""

import json

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.cli import main
from obp_mips.prepare.policies import factors
from tests.shop import figures
from tests.weeks import (
    ITEMS,
    N_ITEMS,
    RATE,
    SCORE,
    START,
    USERS,
    VECTORS,
    by_round,
    ips,
    make_log,
    run,
    scored,
    served,
    value,
    vectors,
)

LOG = make_log(500, n_days=2, rate=2 * RATE).rename_axis("round")  # Many rounds share an instant.
FACTORS = vectors("user_id", USERS), vectors("item_id", VECTORS)
RULES = [
    {},
    {"top_k": 4, "epsilon": 0.1},
    {"temperature": 0.7, "epsilon": 0.2},
    {"temperature": 2, "top_k": 3},
]
PLAIN = {"estimators": ["snips", "ips", "mips"]}


def histories(log, skip):
    events = log[log["click"] == 1] if skip == "clicked" else log
    for row in log.itertuples():
        is_earlier = (events["user_id"] == row.user_id) & (events["timestamp"] < row.timestamp)
        yield set(events["item_id"][is_earlier])


PASTS = {skip: list(histories(LOG, skip)) for skip in ("clicked", "shown")}


def expected(pasts, **rule):
    pairs = zip(LOG["user_id"], pasts, strict=True)
    return np.array([served(SCORE[user], past, **rule) for user, past in pairs])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("skip", PASTS)
def test_lists_and_factors_show_what_was_left_before_each_round(rule, skip, monkeypatch):
    monkeypatch.setattr(factors, "FACTOR_DEPTH", 5)
    plain = figures(run(LOG, by_round(expected(PASTS[skip], **rule)), **PLAIN))
    for policy in (
        om.Ranked(scored(SCORE), skip=skip, **rule),
        om.Factors(*FACTORS, skip=skip, **rule),
    ):
        assert figures(run(LOG, policy, **PLAIN)) == pytest.approx(plain, rel=1e-5)


def test_its_draws_are_those_of_the_table():
    """The doubly robust estimate averages a model over draws from the candidate."""
    rule, options = RULES[1], {"estimators": "mdr"}
    plain = run(LOG, by_round(expected(PASTS["shown"], **rule)), **options)
    assert figures(
        run(LOG, om.Ranked(scored(SCORE), skip="shown", **rule), **options)
    ) == pytest.approx(figures(plain))


def test_probabilities_and_uniform_are_rescaled():
    odds = np.exp(SCORE) / np.exp(SCORE).sum(axis=1, keepdims=True)
    table = scored(odds).rename(columns={"score": "probability"})
    for policy, rule in ((table, {"temperature": 1}), ("uniform", {"epsilon": 1})):
        report = run(LOG, om.Ranked(policy, skip="clicked"))
        assert value(report) == pytest.approx(ips(LOG, expected(PASTS["clicked"], **rule)))


def test_a_table_with_and_without_times():
    clicks, best = LOG.query("click == 1"), scored(SCORE)
    dated = pd.concat([clicks, clicks.assign(item_id=99)])[["user_id", "item_id", "timestamp"]]
    report = run(LOG, om.Ranked(best, skip=dated.reset_index(drop=True)))
    assert value(report) == value(run(LOG, om.Ranked(best, skip="clicked")))
    owned = pd.DataFrame({"user_id": range(20), "item_id": SCORE.argmax(axis=1)[:20]})
    pasts = [set(owned["item_id"][owned["user_id"] == user]) for user in LOG["user_id"]]
    report = run(LOG.drop(columns="timestamp"), om.Ranked(best, skip=owned))
    assert value(report) == pytest.approx(ips(LOG, expected(pasts)))
    assert value(run(LOG, om.Ranked(best, skip=owned[:0]))) == value(run(LOG, best))


def test_a_tables_times_may_have_any_name_and_it_adds_to_the_logs_history():
    bought = (
        LOG[:100]
        .reset_index()[["user_id", "timestamp"]]
        .assign(item_id=SCORE.argmax(1)[LOG["user_id"][:100]])
    )
    pasts = [
        past
        | set(
            bought["item_id"][
                (bought["user_id"] == row.user_id) & (bought["timestamp"] < row.timestamp)
            ]
        )
        for row, past in zip(LOG.itertuples(), PASTS["clicked"], strict=True)
    ]
    skip = ["clicked", bought.rename(columns={"timestamp": "bought_at"})]
    assert value(run(LOG, om.Ranked(scored(SCORE), skip=skip))) == pytest.approx(
        ips(LOG, expected(pasts))
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"customer_id": 1}, "must share its key"),
        ({"user_id": "u1"}, "a 'user_id' that no round has"),
        ({"user_id": 1, "ordered": START, "shipped": START}, "one column of times"),
    ],
)
def test_a_table_that_does_not_match_the_log(columns, message):
    with pytest.raises(ValueError, match=message):
        run(LOG, om.Ranked(scored(SCORE), skip=pd.DataFrame({"item_id": [3], **columns})))


def test_one_list_for_everyone_skips_by_user_and_remembers_rounds_that_are_not_judged():
    everyone, start = scored(SCORE[:1]).drop(columns="user_id"), START + pd.Timedelta("1D")
    probs, late = (
        np.array([served(SCORE[0], past, top_k=3) for past in PASTS["shown"]]),
        LOG["timestamp"] >= start,
    )
    log = LOG.rename(columns={"user_id": "who"})
    report = run(log, om.Ranked(everyone, 3, skip="shown"), cluster="who", start=start)
    assert value(report) == pytest.approx(ips(LOG[late], probs[late]))
    with pytest.raises(ValueError, match="whose rounds are whose"):
        run(log, om.Ranked(everyone, skip="shown"))


def test_production_that_skips_in_lists_with_pooled_slots():
    """A request's slots are stamped a second apart, and do not hide items from each other."""
    rng, seen, clicked = np.random.default_rng(0), np.array([1, 0.7, 0.5]), {}
    rows, weights, rule = [], [], {"epsilon": 0.5}
    for request, user in enumerate(rng.integers(len(SCORE), size=400)):
        past = frozenset(clicked.setdefault(user, set()))
        old, new = (
            np.array([served(s[user], past, k, **r) for k in range(3)])
            for s, r in ((-SCORE, rule), (SCORE, {}))
        )
        for slot in range(3):
            item = rng.choice(N_ITEMS, p=old[slot])
            click = int(rng.random() < seen[slot] * 2 * RATE[user, item])
            clicked[user] |= {item} if click else set()
            rows.append((1.7e9 + 10 * request + slot, request, slot + 1, user, item, click))
            weights.append(seen @ new[:, item] / (seen @ old[:, item]))
    log = pd.DataFrame(rows, columns=["ts", "request", "slot", "user_id", "item_id", "click"])
    policies = (
        om.Ranked(scored(SCORE), skip="clicked"),
        om.Ranked(scored(-SCORE), skip="clicked", **rule),
    )
    options = {"position": "slot", "request": "request", "slot_weights": seen}
    report = run(
        log.sample(frac=1, random_state=0), *policies, estimators=["ips", "adaptive"], **options
    )
    assert (
        report.lists.slot_weights and "logging_mismatch" not in report.policies["new"].warning_codes
    )
    assert value(report) == pytest.approx(np.mean(weights * log["click"]))


@pytest.mark.parametrize(
    ("log", "target", "logging", "message"),
    [
        (
            LOG,
            om.Ranked(
                scored(np.where(np.sort(SCORE)[:, [-3]] <= SCORE, SCORE, np.nan)), 3, skip="shown"
            ),
            "uniform",
            "too few items left in new",
        ),
        (LOG, scored(SCORE), om.Ranked("uniform", skip="shown"), "did it not `skip` that item"),
        (
            LOG.drop(columns="timestamp"),
            om.Ranked(scored(SCORE), skip="clicked"),
            "uniform",
            "needs each round's time",
        ),
        (
            LOG,
            om.Ranked(scored(SCORE), skip="seen"),
            "uniform",
            "'clicked', 'shown' or a table, but it is 'seen'",
        ),
        (
            LOG,
            om.Ranked(scored(SCORE), skip=ITEMS.assign(item_id=99)),
            "uniform",
            "every row .* has an item",
        ),
    ],
)
def test_errors(log, target, logging, message):
    with pytest.raises(ValueError, match=message):
        run(log, target, logging)


def test_the_command_and_the_job_file(tmp_path, capsys):
    for name, table in {"log": LOG, "items": ITEMS, "new": scored(SCORE)}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (job := tmp_path / "job.toml").write_text(
        'logs = "log.csv"\nitems = "items.csv"\nlogging = "uniform"\n'
        'estimators = "ips"\njson = true\n'
        "start = 2024-03-04T03:00:00Z\ntrained_until = {new = 2024-03-05}\n"
        '[target.new]\ntable = "new.csv"\nskip = "clicked"\n'
    )
    for flags, skip, cut in [
        ([], "clicked", "2024-03-05"),
        (["--skip", "shown", "--trained-until", "2024-03-04 12:00"], "shown", "2024-03-04 12:00"),
    ]:
        assert main(["evaluate", "--config", str(job), *flags]) == 0
        wanted = value(run(LOG, om.Ranked(scored(SCORE), skip=skip), start=cut))
        assert json.loads(capsys.readouterr().out)["policies"]["new"]["value"] == pytest.approx(
            wanted
        )
