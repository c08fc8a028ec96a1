"""`Ranked` and `Factors`, against the probability tables that they stand for."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import softmax

import obp_mips as om
from obp_mips.cli import main
from obp_mips.policies import towers
from tests.shop import figures

N_USERS, N_ITEMS, N_ROUNDS = 12, 15, 600
RNG = np.random.default_rng(0)
# Whole numbers, so that scores tie exactly.
USERS, VECTORS = RNG.integers(-2, 3, (N_USERS, 3)) * 1.0, RNG.integers(-2, 3, (N_ITEMS, 3)) * 1.0
SCORES = USERS @ VECTORS.T
ORDER = np.argsort(-SCORES, axis=1, kind="stable")
IDS = np.array([f"i{7 * a % N_ITEMS}" for a in range(N_ITEMS)])
ITEMS = pd.DataFrame({"item_id": IDS, "kind": np.arange(N_ITEMS) % 3})
USER, SLOT = RNG.integers(N_USERS, size=N_ROUNDS), RNG.integers(3, size=N_ROUNDS)
LOG = pd.DataFrame({"user": USER, "slot": SLOT + 1, "item_id": RNG.choice(IDS, N_ROUNDS)})
LOG["click"] = RNG.integers(2, size=N_ROUNDS)
TABLE = pd.DataFrame({"user": np.arange(N_USERS).repeat(N_ITEMS), "item_id": np.tile(IDS, N_USERS)})
TABLE["score"], TABLE["rank"] = SCORES.ravel(), np.argsort(ORDER, axis=1).ravel()
TABLE = TABLE.sample(frac=1, random_state=0, ignore_index=True)
BY_SCORE, BY_RANK = TABLE.drop(columns="rank"), TABLE.drop(columns="score")
USER_TABLE = pd.DataFrame({"user": range(N_USERS), "vector": list(USERS)})[::-1]
ITEM_TABLE = pd.DataFrame(VECTORS).add_prefix("f").assign(item_id=IDS)[::-1]
PLAIN = {"estimators": ["ips", "snmips"]}


def served(top_k=None, epsilon=0.0, temperature=None, by_slot=False):
    """The plain way: each round's whole distribution."""
    rank = np.argsort(ORDER, axis=1)[USER]
    if by_slot and top_k is None and temperature is None:
        probs = 1.0 * (rank == SLOT[:, None])
    else:
        shown = rank < (top_k or (1 if temperature is None else N_ITEMS))
        probs = softmax(np.where(shown, SCORES[USER] / (temperature or np.inf), -np.inf), axis=1)
    return (1 - epsilon) * probs + epsilon / N_ITEMS


def as_table(probs):
    request, item = np.nonzero(probs)
    return pd.DataFrame(
        {"request": request, "item_id": IDS[item], "probability": probs[request, item]}
    )


def run(target, logging="uniform", log=LOG, **options):
    return om.evaluate(
        log.assign(request=range(len(log))), ITEMS, {"p": target}, logging, **PLAIN | options
    )


RULES = [
    {},
    {"top_k": 4},
    {"epsilon": 0.1},
    {"temperature": 2.0},
    {"temperature": 3, "epsilon": 0.2},
]
RULES += [{"top_k": 5, "temperature": 0.5, "epsilon": 0.3}]
FORMS = {
    "scores": lambda **rule: om.Ranked(BY_SCORE, **rule),
    "both": lambda **rule: om.Ranked(TABLE.assign(rank=TABLE["rank"] + 1), **rule),
    "factors": lambda **rule: om.Factors(USER_TABLE, ITEM_TABLE, **rule),
}


@pytest.mark.parametrize("position", [None, "slot"])
@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_as_a_candidate_and_as_the_logging_policy(form, rule, position):
    policy, probs = FORMS[form](**rule), served(**rule, by_slot=bool(position))
    expected = figures(run(as_table(probs), position=position))
    assert figures(run(policy, position=position)) == pytest.approx(expected)
    item = (probs.cumsum(axis=1) < np.random.default_rng(1).random((N_ROUNDS, 1))).sum(axis=1)
    options = {"log": LOG.assign(item_id=IDS[item]), "position": position}
    expected = figures(run("uniform", as_table(probs), **options))
    assert figures(run("uniform", policy, **options)) == pytest.approx(expected)


def test_a_bare_table_is_ranked_and_the_report_says_so():
    report = run(BY_RANK)
    assert figures(report) == pytest.approx(figures(run(as_table(served()))))
    assert "a list for each 'user', ranked by 'rank'. It shows the best item." in report.notes[0]


def test_slots_may_start_at_0_and_one_list_may_serve_everyone():
    one, log = BY_RANK.query("user == 0").drop(columns="user"), LOG.assign(slot=SLOT)
    probs = np.eye(N_ITEMS)[ORDER[0, SLOT]]
    found, expected = (run(p, log=log, position="slot") for p in (one, as_table(probs)))
    assert figures(found) == pytest.approx(figures(expected))


def test_a_probability_table_takes_an_epsilon():
    found = run(om.Ranked(as_table(served(top_k=2)), epsilon=0.25))
    assert figures(found) == pytest.approx(figures(run(as_table(served(2, 0.25)))))


def test_every_kind_of_table(tmp_path):
    BY_SCORE[:70].to_parquet(tmp_path / "a.parquet"), BY_SCORE[70:].to_csv(tmp_path / "b.csv.gz")
    expected = figures(run(as_table(served(top_k=3))))
    for table in (tmp_path, pl.from_pandas(BY_SCORE), dd.from_pandas(BY_SCORE, npartitions=3)):
        assert figures(run(om.Ranked(table, 3))) == pytest.approx(expected)
    as_json = USER_TABLE.assign(vector=[json.dumps(v.tolist()) for v in USER_TABLE["vector"]])
    for users in (as_json, pl.from_pandas(USER_TABLE), USER_TABLE.set_index("user")):
        assert figures(run(om.Factors(users, ITEM_TABLE, 3))) == pytest.approx(expected)


def test_an_item_with_no_vector_is_never_the_best():
    best = IDS[ORDER[0, 0]]
    log = LOG.assign(user=0, click=1 * (LOG["item_id"] == best))
    for rule in ({}, {"temperature": 1.0}):
        report = run(om.Factors(USER_TABLE, ITEM_TABLE.query("item_id != @best"), **rule), log=log)
        assert report.policies["p"].value == 0 and "1 items have no vector" in report.notes[0]


def test_the_best_items_across_tiles(monkeypatch):
    monkeypatch.setattr(towers, "SCORED_ITEMS", 4)
    wanted = np.arange(N_USERS) != 3
    lists = towers.Towers(USERS, VECTORS, np.ones(N_ITEMS, bool)).lists(6, wanted)
    user, item = np.divmod(np.arange(SCORES.size), N_ITEMS)
    entry, rank = lists.entries(user, item), np.argsort(ORDER, axis=1).ravel()
    assert list(entry >= 0) == list((rank < 6) & wanted[user])
    assert list(lists.ranks[entry[entry >= 0]]) == list(rank[entry >= 0])


def put(table, row, **cells):
    table = table.astype(dict.fromkeys(cells, object)).reset_index(drop=True)
    for name, value in cells.items():
        table.at[row, name] = value
    return table


SORTED = BY_RANK.sort_values(["user", "rank"])
INVALID = [
    (put(SORTED, 4, rank=3), r"1 row has a rank that is twice in one list.*row 5, with 0, 3"),
    (put(SORTED, 4, item_id=SORTED["item_id"].iloc[2]), "an item that is twice in one list.*row 5"),
    (
        BY_RANK.rename(columns={"user": "uid"}),
        r"twice in one list \(the log has no key column 'uid'",
    ),
    (put(SORTED, 6, rank=1.5), "not a whole number from 0.*row 7"),
    (put(BY_SCORE, 8, score=np.nan), "'score': 1 row has a score that is missing.*row 9"),
    (put(BY_SCORE, 8, item_id="gone", score=99), "missing from items.*row 9, with 'gone'"),
    (put(BY_SCORE, 8, user=None), "no key.*row 9"),
    (om.Ranked(SORTED[:-12], 4), r"shorter than `top_k` \(4\), with 3 items.*with 11"),
    (BY_RANK.query("user != 5"), "'user': .* rows have no list in p.*with 5"),
    (BY_RANK[:0], "p has no rows"),
    (BY_RANK.drop(columns="rank"), "no column 'probability'.*or 'rank', or 'score'"),
    (om.Ranked(BY_RANK, temperature=1), "`temperature` needs a column 'score'"),
    (om.Ranked(as_table(served()), top_k=1), "need ranks or scores"),
    (om.Factors(USER_TABLE[1:], ITEM_TABLE), "rows have no vector in p.*with 11"),
    (om.Factors(put(USER_TABLE, 2, vector=[1.0]), ITEM_TABLE), "not a vector of 3 numbers.*row 3"),
    (om.Factors(USER_TABLE, ITEM_TABLE.drop(columns="f2")), "3 numbers in each and .* has 2"),
    (om.Factors(USER_TABLE, put(ITEM_TABLE, 1, f1=np.nan)), "'f1': 1 row has a vector.*row 2"),
    (om.Factors(put(USER_TABLE, 1, user=11), ITEM_TABLE), "a duplicate.*row 2"),
    (om.Factors(USER_TABLE.rename(columns={"user": "u"}), ITEM_TABLE), "must share a key column"),
    (om.Factors(USER_TABLE[["user"]], ITEM_TABLE), "must have one vector"),
    (om.Factors(USER_TABLE, ITEM_TABLE, top_k=16), "at most the 15 items"),
]


@pytest.mark.parametrize(
    ("policy", "message"), INVALID, ids=[message[:30] for _, message in INVALID]
)
def test_invalid_tables(policy, message):
    with pytest.raises(ValueError, match=message):
        run(policy)


def test_slots_that_a_list_cannot_fill():
    with pytest.raises(ValueError, match="a slot beyond the end of its list"):
        run(BY_RANK.query("rank < 2"), position="slot")
    with pytest.raises(ValueError, match=r"a slot that is not a whole number.*'top'"):
        run(BY_RANK, log=LOG.assign(slot="top"), position="slot")


@pytest.mark.parametrize("rule", [{"top_k": 0}, {"epsilon": 1.5}, {"temperature": 0}], ids=str)
def test_invalid_rules(rule):
    with pytest.raises(ValueError, match=f"`{next(iter(rule))}` must"):
        om.Ranked(BY_RANK, **rule)


def test_the_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path), (tmp_path / "als").mkdir()
    tables = {
        "log": LOG,
        "items": ITEMS,
        "new": BY_SCORE,
        "als/users": USER_TABLE,
        "als/items": ITEM_TABLE,
    }
    for name, table in tables.items():
        table.to_parquet(f"{name}.parquet")
    start = "evaluate log.parquet --items items.parquet --json --estimators ips"
    factors = "als/users.parquet als/items.parquet"
    logging = as_table(served(temperature=9.0, epsilon=0.5))
    expected = run(as_table(served(top_k=4, epsilon=0.1)), logging).policies["p"].value
    for stated in ("--log new.parquet", f"--logging-factors {factors}"):
        flags = f"--target new.parquet --factors {factors} --top-k 4 --epsilon 0.1 {stated}"
        assert main(f"{start} {flags} --logging-temperature 9 --logging-epsilon 0.5".split()) == 0
        found = json.loads(capsys.readouterr().out)["policies"]
        assert [found[name]["value"] for name in ("new", "als")] == pytest.approx([expected] * 2)
    assert main(f"{start} --factors {factors} --factors {factors} --logging uniform".split()) == 0
    assert list(json.loads(capsys.readouterr().out)["policies"]) == ["als", "als-items"]
    for flags in ("--logging uniform", "--target uniform --logging-top-k 3"):
        assert main(f"{start} {flags}".split()) == 2
        assert "factors must be given" in capsys.readouterr().err
