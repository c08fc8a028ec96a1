"""`valid_from` and `Retrained`, against an as-of join and a loop over the rounds."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips import progress
from tests.shop import figures
from tests.weeks import (
    DAY,
    N_ITEMS,
    N_USERS,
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

LOG, RNG = make_log(), np.random.default_rng(1)
TIMES = [START + days * DAY for days in (3, 10, 20)]
SCORES = SCORE + RNG.normal(size=(3, N_USERS, N_ITEMS))
VERSIONS = pd.concat(scored(s, valid_from=t) for s, t in zip(SCORES, TIMES, strict=True))
JUDGED = LOG[LOG["timestamp"] >= TIMES[0]]
RULES = [{}, {"top_k": 4, "epsilon": 0.1}, {"temperature": 0.7}]


def version_at(time, times=TIMES):
    return sum(time >= since for since in times) - 1


@pytest.mark.parametrize("rule", RULES)
def test_a_round_uses_its_keys_latest_list(rule):
    """Users 0 to 9 are not in the second version, and 0 to 4 not in the first."""
    lacking = VERSIONS["user_id"] < VERSIONS["valid_from"].map({TIMES[0]: 5, TIMES[1]: 10})
    table = VERSIONS[~lacking].sample(frac=1, random_state=0)
    dates = table[["user_id", "valid_from"]].drop_duplicates().sort_values("valid_from")
    dates["valid_from"] = dates["valid_from"].astype(LOG["timestamp"].dtype)
    rounds = pd.merge_asof(
        LOG.sort_values("timestamp"),
        dates,
        left_on="timestamp",
        right_on="valid_from",
        by="user_id",
    ).dropna()
    pairs = zip(rounds["valid_from"], rounds["user_id"], strict=True)
    probs = np.array([served(SCORES[version_at(time), user], **rule) for time, user in pairs])
    report = run(LOG, om.Ranked(table, **rule))
    assert value(report) == pytest.approx(ips(rounds, probs), rel=1e-6)
    assert report.n_left_out == len(LOG) - len(rounds)
    assert f"{len(LOG) - len(JUDGED)} are before the first version of new" in report.notes[1]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("user_times", "item_times"), [(TIMES, None), (None, TIMES), (TIMES[::2], TIMES[:2])]
)
def test_either_table_of_factors_may_have_versions(rule, user_times, item_times):
    def dated(name, values, times):
        each = values + np.random.default_rng(2).normal(size=(3, *values.shape))
        if times is None:
            return vectors(name, values), lambda _: values
        table = pd.concat(vectors(name, v, valid_from=t) for v, t in zip(each, times, strict=False))
        return table[::-1], lambda time: each[version_at(time, times)]

    (users, users_at), (items, items_at) = (
        dated("user_id", USERS, user_times),
        dated("item_id", VECTORS, item_times),
    )
    pairs = zip(JUDGED["timestamp"], JUDGED["user_id"], strict=True)
    probs = np.array([served(items_at(t) @ users_at(t)[user], **rule) for t, user in pairs])
    report = run(LOG, om.Factors(users, items, **rule), estimators=["ips", "adaptive"])
    assert value(report) == pytest.approx(ips(JUDGED, probs), rel=1e-6)


def test_production_with_versions_is_its_table_for_each_round():
    rule, log = {"top_k": 3, "epsilon": 0.3}, JUDGED.reset_index(drop=True).rename_axis("round")
    pairs = zip(log["timestamp"], log["user_id"], strict=True)
    probs = np.array([served(SCORES[version_at(time), user], **rule) for time, user in pairs])
    log["item_id"] = (probs.cumsum(axis=1) < RNG.random((len(log), 1))).sum(axis=1)
    options = {"estimators": ["snips", "mips"]}
    dated, plain = (
        run(log, scored(SCORE), p, **options)
        for p in (om.Ranked(VERSIONS, **rule), by_round(probs))
    )
    assert figures(dated) == pytest.approx(figures(plain))


def test_one_table_of_probabilities_for_everyone():
    table = pd.DataFrame(
        {
            "item_id": [3, 7, 8],
            "probability": [1, 0.5, 0.5],
            "valid_from": ["2024-03-01", *["2024-03-20"] * 2],
        }
    )
    probs = np.where(
        LOG[["timestamp"]] < "2024-03-20", np.eye(N_ITEMS)[3], np.eye(N_ITEMS)[[7, 8]].mean(0)
    )
    assert value(run(LOG, table)) == pytest.approx(ips(LOG, probs))


def test_a_log_without_times_takes_only_one_version():
    log, first = LOG.drop(columns="timestamp"), scored(SCORE, valid_from=TIMES[0])
    assert value(run(log, first)) == value(run(log, scored(SCORE)))
    with pytest.raises(ValueError, match="`valid_from` in new needs each round's time"):
        run(log, VERSIONS)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (
            pd.concat(
                [
                    scored(SCORE, valid_from=t)
                    for t in ("2024-03-05T00:00Z", "2024-03-05T01:00+01:00")
                ]
            ),
            "same instant",
        ),
        (
            om.Factors(
                pd.concat([vectors("user_id", USERS, valid_from=START)] * 2),
                vectors("item_id", VECTORS),
            ),
            "same instant",
        ),
        (
            om.Factors(
                vectors("user_id", USERS),
                pd.concat([vectors("item_id", VECTORS, valid_from=START)] * 2),
            ),
            "same instant",
        ),
        (scored(SCORE, valid_from=1.7e12 + np.arange(1200)), "at least a second apart"),
        (scored(SCORE, valid_from="soon"), "'valid_from': 1,200 rows have no time"),
        (scored(SCORE, valid_from="2025-01-01"), "600 are before the first version of new"),
        (VERSIONS.query("user_id > 0"), "no list in new"),
    ],
)
def test_bad_versions(target, message):
    with pytest.raises(ValueError, match=message):
        run(LOG, target)


def trained_on(past):
    score = SCORE.copy()
    np.add.at(score, (past["user_id"], past["item_id"]), 3 * past["click"])
    return score


@pytest.mark.parametrize("is_file", [False, True])
def test_a_backtest_is_the_versions_made_by_hand(is_file, in_folder):
    seen, cutoffs = [], [START + days * DAY for days in (7, 14, 21)]

    def train(past):
        seen.append(len(past))
        scored(trained_on(past)).to_csv("lists.csv", index=False)  # The same file every time.
        return om.Ranked("lists.csv", top_k=3)

    LOG.to_csv("log.csv", index=False)
    report = run("log.csv" if is_file else LOG, om.Retrained(train, "7d"), estimators="adaptive")
    pasts = [LOG[LOG["timestamp"] < cutoff] for cutoff in cutoffs]
    table = pd.concat(
        scored(trained_on(p), valid_from=t) for p, t in zip(pasts, cutoffs, strict=True)
    )
    assert seen == list(map(len, pasts))
    assert figures(report) == pytest.approx(
        figures(run(LOG, om.Ranked(table, 3), estimators="adaptive"))
    )


def test_each_version_is_whole_and_stays_as_it_was_returned():
    """The model is trained further in place, and has other users and filters each time."""
    items = VECTORS.copy()

    def train(past):
        items[:] = np.roll(items, 1, axis=0)
        users = vectors("user_id", USERS)[past["timestamp"].max().day % 3 :: 3]
        table = pd.DataFrame(items).add_prefix("f").rename_axis("item_id")
        return om.Factors(
            users, table, top_k=3, skip=past.query("click == 1")[["user_id", "item_id"]]
        )

    report, probs, kept = run(LOG, om.Retrained(train, DAY * 7)), [], []
    for row in LOG.itertuples():
        past = LOG[LOG["timestamp"] < START + (week := (row.timestamp - START).days // 7) * 7 * DAY]
        if week and row.user_id % 3 == past["timestamp"].max().day % 3:
            clicked = past["item_id"][(past["user_id"] == row.user_id) & (past["click"] == 1)]
            probs.append(
                served(np.roll(VECTORS, week, axis=0) @ USERS[row.user_id], set(clicked), top_k=3)
            )
            kept.append(row.Index)
    assert report.n_rounds == len(kept) and "have a key with no version in new" in report.notes[1]
    assert value(report) == pytest.approx(ips(LOG.loc[kept], np.array(probs)))


def test_a_backtest_starts_at_start_and_shows_its_progress(monkeypatch):
    phases = []
    monkeypatch.setattr(progress, "_is_watched", lambda: True)

    def train(past):
        phases.append(progress._status.get().phase)
        return scored(SCORE)

    run(LOG, om.Retrained(train, "2 weeks"), start="2024-03-10")
    assert phases == [
        "training new up to 2024-03-10, 1 of 2",
        "training new up to 2024-03-24, 2 of 2",
    ]


@pytest.mark.parametrize(
    ("train", "every", "message"),
    [
        (
            lambda past: scored(SCORE) if len(past) < 200 else 1 / 0,
            "7d",
            "cutoff 2024-03-18.*ZeroDivisionError",
        ),
        (lambda past: None, "7d", "must return .* at the cutoff 2024-03-11 it returned None"),
        (
            lambda past: om.Ranked(scored(SCORE), len(past) // 100),
            "7d",
            "one way.* cutoff 2024-03-18",
        ),
        (
            lambda past: scored(SCORE).assign(item_id=99),
            "7d",
            "'item_id'.* of new at the cutoff 2024-03-11",
        ),
        (lambda past: scored(SCORE)[:0], "7d", "new at the cutoff 2024-03-11 has no rows"),
        (len, "30d", "1 to 1,000 cutoffs .* give 0"),
        (len, 7, "`every` must be a span such as '7d'"),
        (len, "1M", "`every` must be a span"),
        (None, "7d", "`train` must be a function"),
    ],
)
def test_bad_backtests(train, every, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(LOG, om.Retrained(train, every))
