"""Pools and stock as teams keep them, and the rounds that do not fit them."""

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.cli import main
from tests import pools
from tests.pools import ITEMS, N_ITEMS, SCORE, STOCKED
from tests.weeks import DAY, scored

pytestmark = pytest.mark.usefixtures("few_draws")

REQUESTS = pools.make_requests(300)
LOG = pools.by_slot(REQUESTS)
LONG = REQUESTS[["request", "pool"]].explode("pool").rename(columns={"pool": "item_id"}).astype(int)
BEST = scored(SCORE)


def run(log=LOG, pool="pool", target=BEST, logging="uniform", items=STOCKED, **options):
    options = {"position": "position", "estimators": ["ips"]} | options
    return om.evaluate(log, items, {"new": target}, logging, pool=pool, **options)


def value(report):
    return report.policies["new"].value


def by_hand(log=LOG):
    terms = []
    for row in log.itertuples():
        offer = np.intersect1d(row.pool, pools.in_stock(row.d))
        is_own = offer[np.argsort(-SCORE[row.user_id, offer])][row.position - 1] == row.item_id
        terms.append(is_own * len(offer) * row.click)
    return pytest.approx(np.mean(terms))


@pytest.mark.parametrize(
    "pool",
    [
        "pool",
        LONG,
        LONG.sample(frac=1, random_state=0),
        pd.concat([LONG, LONG[:50]]).assign(source="ann", rank=1, position=2),
        REQUESTS[["request", "pool"]],
        REQUESTS[["request"]].assign(item_id=[str([*own.tolist()]) for own in REQUESTS["pool"]]),
        REQUESTS[["request"]].assign(ids=[[*own, None] for own in REQUESTS["pool"]]),
    ],
    ids=["column", "long", "scattered", "repeats", "lists", "json", "padded"],
)
def test_every_form_of_a_pool_gives_the_hand_worked_value(pool):
    assert value(run(pool=pool)) == by_hand()


def test_a_log_with_a_row_for_each_request_may_hold_its_pools(monkeypatch):
    monkeypatch.setattr("obp_mips.read.table.BATCH_ROWS", 64)
    rows = REQUESTS.assign(click=list(LOG["click"].to_numpy().reshape(-1, 3)))
    alone = {"position": None, "slot_weights": None}
    assert value(run(rows, **alone)) == pytest.approx(value(run(request="request")))
    assert value(run(LOG.sample(frac=1, random_state=0))) == by_hand()


def test_a_pool_for_each_user_and_day_needs_no_date_in_the_log():
    nightly = REQUESTS.drop_duplicates(["user_id", "d"])
    log = pools.by_slot(nightly).assign(timestamp=lambda own: own["timestamp"] + DAY / 3)
    table = nightly[["user_id", "pool"]].assign(date=nightly["timestamp"].dt.strftime("%Y-%m-%d"))
    assert value(run(log, table)) == by_hand(log)


def test_the_command_and_a_job_file_take_it_all(tmp_path, capsys):
    policy = {"epsilon": 0.5, "explore_slots": [2, 3], "distinct": True, "fallback": "uniform"}
    expected = run(target=om.Ranked(BEST[24:], **policy), pool=LONG).to_dict()["policies"]["new"][
        "value"
    ]
    tables = {
        "log": LOG.assign(pool=["|".join(map(str, own)) for own in LOG["pool"]]),
        "items": STOCKED,
    }
    for name, table in (tables | {"new": BEST[24:], "pools": LONG}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'logs = "log.csv"\nitems = "items.csv"\nlogging = "uniform"\nposition = "position"\n'
        'pool = "pools.csv"\n'
        '[target.new]\ntable = "new.csv"\nepsilon = 0.5\nexplore_slots = [2, 3]\n'
        'distinct = true\nfallback = "uniform"\n'
    )
    flags = (
        f"{tmp_path}/log.csv --items {tmp_path}/items.csv --target {tmp_path}/new.csv --logging "
        "uniform"
    )
    flags += " --position position --pool pool --epsilon 0.5"
    flags += " --explore-slots 2 3 --distinct --fallback uniform"
    for words in (flags, f"--config {tmp_path}/job.toml"):
        assert main(["evaluate", *words.split(), "--json", "--estimators", "ips"]) == 0
        assert f'"value": {expected!r}'[:20] in capsys.readouterr().out


def changed(rows, **cells):
    log = LOG.astype({"pool": object})
    for name, cell in cells.items():
        log[name] = [
            cell(row) if row.Index in rows else getattr(row, name) for row in log.itertuples()
        ]
    return log


ODD = {
    "an item that is not in its pool": {
        "item_id": lambda row: np.setdiff1d(range(N_ITEMS), row.pool)[0]
    },
    "an item that was not available": {
        "item_id": lambda _: 5,
        "pool": lambda _: np.arange(8),
        "timestamp": lambda _: LOG["timestamp"].min(),
    },
    "no pool": {"pool": lambda _: None},
    "a pool too small to fill that slot": {"pool": lambda row: np.array([row.item_id])},
}


@pytest.mark.parametrize("what", ODD)
def test_a_few_odd_rounds_are_counted_shown_and_left_out(what):
    report = run(changed([5, 302, 800], **ODD[what]))
    assert (report.n_left_out, value(report)) == (3, by_hand(LOG.drop([5, 302, 800])))
    warning = report.policies["new"].warnings[0]
    assert f"3 rows have {what}" in warning and "The first is row 6," in warning
    assert f"3 rows have {what}" in " ".join(str(report).split())


@pytest.mark.parametrize("what", ODD)
def test_many_odd_rounds_are_an_error(what):
    with pytest.raises(
        ValueError, match=rf"(?s)180 rows have {what}.*The first is row 2,.*too much"
    ):
        run(changed([*range(1, 900, 10), *range(2, 900, 10)][:180], **ODD[what]).pipe(_off_the_top))


def _off_the_top(log):
    """So that a pool of one is too small in each round."""
    return log.assign(position=log["position"].clip(lower=2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"pool": "retrieved"},
            "`pool` must be a table or a column, but logs has no column 'retrieved'",
        ),
        ({"pool": LONG.rename(columns={"request": "req"})}, "must share a key column.*'req'"),
        ({"pool": LONG[["request"]].assign(a=1)}, "A pool needs it, or one column of lists"),
        (
            {"pool": LONG.replace({"item_id": {3: 99}})},
            r"\d+ rows have an item that is missing from items.*with 99",
        ),
        ({"logging": None, "estimators": None}, "`pool` needs `logging` or `propensity`"),
        ({"target": BEST[12:]}, r"\d+ rows have no list in new \(`fallback`.*The first is row"),
        ({"target": BEST[BEST["item_id"] < 4]}, r"\d+ rows have too few items left in new"),
        ({"target": om.Ranked(BEST, epsilon=1, explore_slots=[4])}, "from 1 to 3, but it has 4"),
        (
            {"target": om.Ranked(BEST, epsilon=1, explore_slots=[1]), "position": None},
            "`position` is None",
        ),
        ({"target": om.Ranked(BEST, 2, distinct=True)}, "at least the log's 3 slots, but it is 2"),
        ({"items": STOCKED.assign(available_from="soon")}, "'available_from': 12 rows have"),
        (
            {"items": STOCKED.assign(available_from="2030-01-01")},
            "2 rows have an item that is available until before",
        ),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        run(**given)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"explore_slots": [3]}, "needs an `epsilon` above 0"),
        ({"epsilon": 1, "explore_slots": ["3"]}, "explore_slots"),
        ({"distinct": "yes"}, "`distinct` must be True or False, but it is 'yes'"),
        ({"fallback": om.Ranked(BEST, skip="clicked")}, "served with its policy's `skip`"),
    ],
)
def test_a_bad_rule_is_named(rule, message):
    with pytest.raises((ValueError, TypeError), match=message):
        om.Ranked(BEST, **rule)


def test_picks_outside_the_pool_are_not_taken_to_earn_what_those_inside_do():
    rng, rate = np.random.default_rng(0), 0.5 / (1 + np.exp(-2 * SCORE))
    user, inside = rng.integers(6, size=20_000), np.argsort(-SCORE, axis=1)[:, :8]
    item = inside[user, rng.integers(8, size=len(user))]
    log = pd.DataFrame(
        {"user_id": user, "item_id": item, "click": 1 * (rng.random(len(user)) < rate[user, item])}
    )
    picks = np.where(np.arange(6) < 2, SCORE.argmax(axis=1), SCORE.argmin(axis=1))
    target = om.Ranked(
        pd.DataFrame({"user_id": range(6), "item_id": picks, "rank": 1}), beyond_pool=True
    )
    pool = pd.DataFrame({"user_id": range(6), "items": list(inside)})
    policy = run(log, pool, target, items=ITEMS, position=None, estimators=["adaptive"]).policies[
        "new"
    ]
    assert policy.lower < rate[range(6), picks].mean() < policy.upper and policy.verdict != "better"
    assert policy.within_log.share == pytest.approx(1 / 3, abs=0.02)


def test_a_date_that_stands_for_no_end_sets_none():
    until = STOCKED["available_until"].astype(str).replace("NaT", "9999-12-31")
    assert value(run(items=STOCKED.assign(available_until=until))) == by_hand()
    renamed = STOCKED.rename(columns={"available_from": "listed", "available_until": "sold out"})
    named = {"available_from": "listed", "available_until": "sold out"}
    assert value(run(items=renamed, **named)) == by_hand()
    with pytest.raises(ValueError, match="no column 'listed'"):
        run(items=STOCKED, **named)


def test_stock_is_no_feature_and_needs_times():
    assert run(estimators=["mips"]).policies["new"].features == ("kind",)
    untimed = run(LOG.drop(columns="timestamp"))
    assert (
        value(untimed) == value(run(items=ITEMS))
        and "untimed_stock" in untimed.policies["new"].warning_codes
    )


@pytest.mark.parametrize("objective", ["auto", "likelihood"])
def test_a_learned_policy_recommends_what_is_in_stock_and_in_a_users_pools(objective):
    requests = pools.make_requests(900)
    is_barred = [user == 0 and 2 in own for user, own in requests[["user_id", "pool"]].to_numpy()]
    log = pools.by_slot(requests[~np.array(is_barred)])
    log["click"] *= log["item_id"].isin([1, 2, 3])  # Item 1 is gone by the end.
    options = {"pool": "pool", "position": "position", "users": "user_id", "objective": objective}
    found = om.learn(log, STOCKED, "uniform", **options).recommend(top_k=N_ITEMS)
    lists = found.groupby("user_id")["item_id"].agg(list)
    assert set(lists[1]) == set(pools.in_stock(7)) and set(lists[1][:2]) == {2, 3}
    assert set(lists[1]) - set(lists[0]) == {2} and lists[0][0] == 3
