"""Models as libraries hand them over. Each form must give the value of the plain table."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import obp_mips as om

pytestmark = pytest.mark.usefixtures("in_folder")

_rng = np.random.default_rng(0)
U, V, BIAS = _rng.normal(size=(30, 4)), _rng.normal(size=(50, 4)), 2 * _rng.normal(size=50)
SCORE = U @ V.T
TOP = np.argsort(-SCORE)[:, :5]
BEST = np.take_along_axis(SCORE, TOP, 1)
ITEMS = pd.DataFrame({"item_id": range(50), "kind": np.arange(50) % 3})
LOG = pd.DataFrame(
    {"user_id": _rng.integers(30, size=3000), "item_id": _rng.integers(50, size=3000)}
)
LOG["click"] = _rng.random(3000)
LISTS = pd.DataFrame(
    {"user_id": np.repeat(range(30), 5), "item_id": TOP.ravel(), "score": BEST.ravel()}
)
RANK, USER, BACK = np.tile(range(1, 6), 30), {"user_id": range(30)}, slice(None, None, -1)
PAIRS = [
    list(zip(*row, strict=True))[BACK] for row in zip(TOP.tolist(), BEST.tolist(), strict=True)
]
RECORDS = [[{"item": item, "rating": score} for item, score in row] for row in PAIRS]


def run(policy, log=LOG, items=ITEMS, **options):
    return om.evaluate(log, items, policy, "uniform", estimators="ips", **options)


def value(*arguments, **options):
    return run(*arguments, **options).policies.popitem()[1].value


def showing(best):
    return pytest.approx(np.mean((best[LOG["user_id"]] == LOG["item_id"]) * 50 * LOG["click"]))


def saved(name, *arrays, **named):
    (np.save if name.endswith("npy") else np.savez)(name, *arrays, **named)
    return name


def vectors(name, values, spell=list, **more):
    return pd.DataFrame({name: range(len(values)), "features": map(spell, values), **more})


RANKED = {
    "ids and scores": lambda: (TOP[:, BACK], BEST[:, BACK]),
    "ids": lambda: TOP,
    "with users": lambda: om.Ranked((np.arange(30)[BACK], TOP[BACK], BEST[BACK].astype("f4"))),
    "npz": lambda: saved("lists.npz", scores=BEST, ids=TOP),
    "ordered": lambda: pd.DataFrame({**USER, "recs": list(TOP)}),
    "as text": lambda: pd.DataFrame({**USER, "item_ids": map(str, TOP)}),
    "with bars": lambda: pd.DataFrame({**USER, "items": ["|".join(map(str, row)) for row in TOP]}),
    "side by side": lambda: pd.DataFrame(
        {**USER, "scores": list(BEST[:, BACK]), "items": list(TOP[:, BACK])}
    ),
    "records": lambda: pd.DataFrame({**USER, "recommendations": RECORDS}),
    "printed records": lambda: pd.DataFrame({**USER, "recommendations": map(str, RECORDS)}),
    "records by NumPy": lambda: pd.DataFrame(
        {**USER, "recs": [str(np.array(row)) for row in RECORDS]}
    ),
    "JSON scores": lambda: pd.DataFrame({**USER, "recs": [json.dumps(dict(row)) for row in PAIRS]}),
    "pairs": lambda: pd.DataFrame({**USER, "recs": PAIRS}),
    "printed pairs": lambda: pd.DataFrame({**USER, "recs": map(str, PAIRS)}),
    "map": lambda: pa.table(
        {"id": np.arange(30), "recs": pa.array(PAIRS, pa.map_(pa.int64(), pa.float64()))}
    ),
    "prediction": lambda: LISTS.rename(columns={"score": "prediction"}),
    "distance": lambda: LISTS.drop(columns="score").assign(distance=9 - BEST.ravel()),
    "click chance": lambda: LISTS.assign(probability=0.1 / RANK),
    "padded first": lambda: (
        np.c_[np.full((30, 2), -1), TOP],
        np.c_[np.full((30, 2), np.nan), BEST],
    ),
    "filtered": lambda: (np.c_[TOP[:, :1], TOP], np.c_[np.full(30, -np.inf), BEST]),
    "retired": lambda: LISTS.assign(item_id=np.where(RANK > 3, 99, TOP.ravel())),
}


@pytest.mark.parametrize("form", RANKED)
def test_lists(form):
    assert value(RANKED[form]()) == showing(TOP[:, 0])


def test_an_unknown_item_that_would_be_shown_is_an_error():
    with pytest.raises(ValueError, match="30 rows have an item that is missing"):
        run(om.Ranked(RANKED["retired"](), 4))
    with pytest.raises(ValueError, match=r"1 row has an item that is missing.*row 51"):
        run(om.Factors(U, np.vstack([V, 9 * V[:1]])))


def test_ranks_that_run_against_the_scores_get_a_warning():
    codes = [
        run(LISTS.assign(rank=own)).policies["target"].warning_codes for own in (RANK, 6 - RANK)
    ]
    assert ["ranks_against_scores" in own for own in codes] == [False, True]


FACTORS = {
    "arrays": lambda: (U, V),
    "with ids": lambda: (
        (np.arange(30)[BACK], U[BACK]),
        (V[BACK], list(map(str, range(50)))[BACK]),
    ),
    "with a mapping": lambda: (({29 - row: row for row in range(30)}, U[BACK]), V),
    "with a Series": lambda: (U, (pd.Series(range(50), range(49, -1, -1)), V[BACK])),
    "npy": lambda: (
        saved("u.npy", U),
        (saved("ids.npy", np.arange(50)[BACK]), saved("v.npy", V[BACK])),
    ),
    "npz": lambda: [saved("m.npz", user_factors=U, item_factors=V, seed=np.array(None))] * 2,
    "frames": lambda: (pd.DataFrame(U)[BACK], pd.DataFrame(V)[BACK]),
    "an unused row": lambda: (U, np.vstack([V, np.zeros(4)])),
    "Spark": lambda: (vectors("id", U), vectors("id", V)),
    "printed": lambda: (
        vectors("user_id", U, lambda row: f"[{', '.join(f'np.float64({x})' for x in row)}]"),
        vectors("item_id", V, lambda row: f"array({row.tolist()}, dtype=float32)"),
    ),
}


@pytest.mark.parametrize("form", FACTORS)
def test_factors(form):
    assert value(om.Factors(*FACTORS[form]())) == showing(TOP[:, 0])


@pytest.mark.parametrize(
    "items", [(BIAS, V), (V, BIAS[:, None]), vectors("item_id", V, item_bias=BIAS)]
)
def test_a_bias_counts(items):
    assert value(om.Factors((BIAS[:30], U), items)) == showing((SCORE + BIAS).argmax(axis=1))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda: om.Factors(U, (np.arange(49), V)), r"`items` of target .* shape \(49,\)"),
        (lambda: om.Factors(U, (V, V)), "must be one array of vectors"),
        (lambda: om.Factors(U, (saved("ids.npy", np.array(["a", None])), V)), "astype"),
        (lambda: om.Ranked(SCORE), "must be item ids"),
        (
            lambda: om.Factors(U, vectors("item_id", V, lambda row: f"[{row[0]} ... {row[3]}]")),
            "cut short",
        ),
        (
            lambda: om.Factors(
                U, vectors("item_id", V, lambda row: f"{row.tolist()}"[:45] + "...")
            ),
            "cut short",
        ),
        (
            lambda: pd.DataFrame({**USER, "items": list(TOP), "scores": list(BEST[:, :4])}),
            "of one length",
        ),
    ],
)
def test_what_cannot_be_read(policy, message):
    with pytest.raises(ValueError, match=message):
        run(policy())


@pytest.mark.parametrize(
    ("of_lists", "of_log"),
    [
        ({"kind": TOP.ravel() % 3}, {"kind": LOG["item_id"] % 3}),
        ({"shelf": TOP.ravel() % 2}, {"shelf": LOG["item_id"] % 2}),
        ({"X": range(1, 151)}, {"X": range(1, 3001)}),
        ({"pctr": _rng.random(150)}, {"pctr": _rng.random(3000)}),
        ({"source": _rng.integers(2, size=150)}, {"source": _rng.integers(2, size=3000)}),
        ({"model": "new"}, {"model": "old"}),
        ({"country": LISTS["user_id"] % 2}, {"country": _rng.integers(2, size=3000)}),
    ],
)
@pytest.mark.parametrize("more", [{}, {"rank": RANK}])
def test_a_shared_column_is_no_key_unless_the_lists_vary_with_it(of_lists, of_log, more):
    report = run(LISTS.assign(**of_lists, **more), LOG.assign(**of_log))
    assert report.policies["target"].value == showing(TOP[:, 0])
    assert report.columns["target"][next(iter(of_lists))] == "not used"


@pytest.mark.parametrize("other", [TOP[:, BACK], np.argsort(SCORE)[:, :5]])
def test_it_is_a_key_if_they_do(other):
    lists = pd.concat([LISTS.assign(page="home"), LISTS.assign(page="cart", item_id=other.ravel())])
    assert value(lists, LOG.assign(page="cart")) == showing(other[:, 0])


def test_an_items_column_is_a_key_if_the_logs_is_not_that_of_the_item_shown():
    lists = ITEMS.assign(score=BIAS)
    assert value(lists, LOG.assign(kind=1)) == showing(np.full(30, lists["score"][1::3].idxmax()))


def test_what_may_be_either_gets_a_warning_and_row_numbers_are_no_ids():
    report = run(LISTS.assign(rn=RANK), LOG.assign(rn=LOG.index % 5 + 1))
    assert "doubtful_key" in report.policies["target"].warning_codes
    assert "ranks_against_scores" in run((TOP, -BEST)).policies["target"].warning_codes
    with pytest.raises(ValueError, match="row numbers, and not ids"):
        run(om.Factors(U, V), *(own.assign(item_id=own["item_id"] + 1) for own in (LOG, ITEMS)))


def test_the_report_says_what_each_column_was_taken_for():
    report = run({"new": LISTS.assign(note="")}, LOG.assign(age=3, junk=0), context=["age"])
    assert report.to_dict()["columns"] == {
        "logs": {
            "user_id": "user",
            "item_id": "item",
            "click": "reward",
            "age": "context",
            "junk": "not used",
        },
        "items": {"item_id": "item", "kind": "feature"},
        "new": {"user_id": "key", "item_id": "item", "score": "score", "note": "not used"},
    }
    assert "junk (not used)" in str(report) and "junk" in report.to_html()


LIKED = sparse.csr_matrix((SCORE > 1).astype(np.float32))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["als.AlternatingLeastSquares", "bpr.BayesianPersonalizedRanking"])
def test_implicit(name):
    module, _, kind = name.partition(".")
    model = getattr(pytest.importorskip(f"implicit.{module}"), kind)(
        4, random_state=0, num_threads=1
    )
    model.fit(LIKED, show_progress=False)
    model.save("model.npz")
    for is_filtered in (True, False):  # Of 50 items, a list of 60 needs padding.
        pair = model.recommend(np.arange(30), LIKED, 60, filter_already_liked_items=is_filtered)
        assert value(pair) == showing(pair[0][:, 0])
    for factors in ((model.user_factors, model.item_factors), ["model.npz"] * 2):
        assert value(om.Factors(*factors)) == showing(pair[0][:, 0])


def test_lightfm():
    model = (
        pytest.importorskip("lightfm").LightFM(4, loss="warp", random_state=0).fit(LIKED, epochs=5)
    )
    scores = model.predict(np.repeat(range(30), 50), np.tile(range(50), 30)).reshape(30, 50)
    factors = om.Factors(model.get_user_representations(), model.get_item_representations())
    assert value(factors) == showing(scores.argmax(axis=1))


def test_rectools():
    models, (user, item) = pytest.importorskip("rectools.models"), LIKED.nonzero()
    liked = pd.DataFrame({"user_id": user, "item_id": item, "weight": 1, "datetime": "2024-01-01"})
    data = pytest.importorskip("rectools.dataset").Dataset.construct(liked)
    model = models.PureSVDModel(3).fit(data)
    lists = model.recommend(data.user_id_map.external_ids, data, 5, filter_viewed=False)
    ids = data.user_id_map.external_ids, data.item_id_map.external_ids
    factors = om.Factors(*zip(ids, model.get_vectors(), strict=True), fallback="uniform")
    assert value(factors) == pytest.approx(value(om.Ranked(lists, fallback="uniform")))
