import json
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.cli import main
from obp_mips.learning import examples
from obp_mips.numerics.sampling import uniforms
from obp_mips.workflows import learned as saving
from tests.shop import figures, write_csvs

pytestmark = pytest.mark.usefixtures("in_folder")

ITEMS = pd.DataFrame({"item_id": [f"{i:03}" for i in range(20)], "kind": ["bags", "coats"] * 10})
USERS = pd.DataFrame({"user": range(200), "likes": ["bags", "coats"] * 100})
GREEDY = {"objective": "greedy"}


def make_log(n=4000, seed=0, liked=0.4):
    rng = np.random.default_rng(seed)
    user, item = rng.integers(200, size=n), rng.integers(20, size=n)
    click = rng.binomial(1, np.where(user % 2 == item % 2, liked, 0.1))
    return pd.DataFrame(
        {"user": user, "item_id": ITEMS["item_id"].to_numpy()[item], "click": click}
    )


def learn(log, **options):
    return om.learn(log, ITEMS, "uniform", **{"users": USERS} | GREEDY | options)


@pytest.fixture(scope="module")
def learned():
    return learn(make_log())


def test_it_learns_each_users_kind_and_says_so(learned):
    found, policy = learned.recommend(top_k=3), learned.report.policies["learned"]
    assert list(found.columns) == ["user", "item_id", "rank", "score"]
    joined = found.merge(USERS).merge(ITEMS)
    assert len(joined) == 600 and (joined["likes"] == joined["kind"]).all()
    assert policy.verdict == "better" and policy.lower < 0.4 < policy.upper
    new = learned.recommend(pd.DataFrame({"user": [999], "likes": ["coats"]}), top_k=1)
    assert new.merge(ITEMS)["kind"].tolist() == ["coats"]
    with pytest.raises(ValueError, match="no row in users"):
        learned.recommend(pd.DataFrame({"user": [999]}))


def test_held_out_rounds_have_no_say_in_the_policy(learned):
    log = make_log()
    is_held_out = uniforms(np.arange(4000), 12345, "holdout") < 0.25
    other = learn(log.assign(click=np.where(is_held_out, 1 - log["click"], log["click"])))
    pd.testing.assert_frame_equal(other.recommend(), learned.recommend())
    assert other.report.n_rounds == is_held_out.sum()
    assert other.report.policies["learned"].verdict == "worse"


def test_whole_clusters_are_held_out():
    log = make_log().assign(user=np.arange(4000) % 200)
    assert learn(log, cluster="user").report.n_rounds % 20 == 0


def test_the_saved_files_are_the_policy_that_was_judged(learned):
    learned.save("out")
    learned.save("out", top_k=2)
    stored = json.loads(Path("out/report.json").read_text())
    assert (stored["format_version"], stored["objective"]) == (1, "greedy")
    targets = [om.Factors("out/users.parquet", "out/items.parquet"), "out/recommendations.parquet"]
    report = om.evaluate(
        make_log(seed=1), ITEMS, [*targets, learned.factors], "uniform", estimators="snips"
    )
    assert len({policy.value for policy in report.policies.values()}) == 1


def test_nothing_is_lost_or_half_written(learned, monkeypatch):
    USERS.to_parquet("users.parquet")
    with pytest.raises(ValueError, match=r"users\.parquet would be overwritten"):
        learned.save(".")
    monkeypatch.setattr(saving.json, "dumps", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        learned.save("out")
    assert [path.name for path in Path().iterdir()] == ["users.parquet"]


def test_context_in_the_log_and_none_at_all():
    log = make_log().merge(USERS)
    found = learn(log, users=None, context=["likes"]).recommend(top_k=1).merge(ITEMS)
    assert len(found) == 2 and (found["likes"] == found["kind"]).all()
    assert list(learn(log, users=None).recommend(top_k=2).columns) == ["item_id", "rank", "score"]


def test_a_sampled_log_gives_one_policy_however_it_is_split(monkeypatch):
    monkeypatch.setattr(examples, "MAX_ROUNDS", 500)
    with dask.config.set(scheduler="synchronous"):
        whole, split = learn(make_log()), learn(dd.from_pandas(make_log(), 3))
    pd.testing.assert_frame_equal(whole.recommend(), split.recommend())
    assert figures(whole.report) == pytest.approx(figures(split.report))


def test_too_few_rewards():
    with pytest.raises(ValueError, match="`reward` must have at least 30 clicks"):
        learn(make_log(60))


def test_the_command_says_first_that_it_cannot_tell(capsys):
    files = write_csvs(Path(), {"logs": make_log(liked=0.1), "items": ITEMS, "users": USERS})
    words = f"{files['logs']} --items items.csv --users users.csv --logging uniform --out new"
    words += " --html new/report.html"
    assert main(["learn", *words.split(), "--objective=greedy", "--fail-unless=better"]) == 3
    assert capsys.readouterr().out.split("\n")[2].startswith("The log cannot tell if learned")
    assert len(pd.read_parquet("new/recommendations.parquet")) == 2000
    assert "No candidate was trained or tuned" in Path("new/report.html").read_text()


@pytest.mark.parametrize(
    ("name", "message"),
    [("rank", "must not be named 'rank'"), ("kind", "'kind' follows from the item")],
)
def test_context_that_cannot_key_a_policy(name, message):
    log = make_log().merge(ITEMS).assign(rank=lambda rows: rows["user"] % 2)
    with pytest.raises(ValueError, match=message):
        learn(log, users=None, context=[name])


def test_a_new_users_context_is_used_whole_or_questioned():
    learned = learn(make_log(), users=USERS.assign(age=np.arange(200) / 3))
    with pytest.raises(ValueError, match="'age'"):
        learned.recommend(pd.DataFrame({"user": [0], "likes": ["coats"]}))
    for name, cells in [("likes", ["hats", "bags"]), ("age", ["70 years", "7"])]:
        new = pd.DataFrame({"user": [998, 999], "likes": "bags", "age": 7} | {name: cells})
        with pytest.warns(om.ReliabilityWarning, match=f"'{name}' has a value .* for 1 users"):
            learned.recommend(new)


def test_a_folder_below_a_file(learned):
    Path("taken").touch()
    with pytest.raises(ValueError, match="taken is a file"):
        learned.save("taken/out")
