"""A Dask DataFrame gives the result of the pandas one that it computes to."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from obp_mips import evaluate
from tests.shop import figures, make_shop

TABLES = make_shop(1200)[0]
LOGS = TABLES["logs"].assign(n=range(1200), **dict.fromkeys("abcdefgh", np.arange(1200) % 50))
USERS = pd.DataFrame({"a": range(50), "age": range(50)})
STEPS = {
    "filter": lambda f: f[f["a"] > 10],
    "emptying filter": lambda f: f[f["n"] > 700],
    "rename": lambda f: f.rename(columns={"click": "Click", "b": "z"}),
    "merge": lambda f: f.merge(dd.from_pandas(USERS, npartitions=3), on="a"),
    "sort": lambda f: f.sort_values(["a", "n"]),
    "repartition": lambda f: f.repartition(npartitions=4),
    "set_index": lambda f: f.set_index("item_id"),
    "categorize": lambda f: f.categorize(["item_id"]),
}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    for i in range(6):
        LOGS[200 * i : 200 * (i + 1)].to_parquet(folder / f"{i}.parquet", index=False)
    with dask.config.set(scheduler="synchronous"):
        yield dd.read_parquet(folder)


@pytest.mark.parametrize("step", STEPS)
def test_a_log_after(step, logs):
    frame, options = STEPS[step](logs), {"estimators": ["snmips", "ips"], "context": ["c"]}
    found, expected = (
        evaluate(**TABLES | {"logs": f}, **options) for f in (frame, frame.compute())
    )
    assert found.n_rounds == expected.n_rounds
    assert figures(found) == pytest.approx(figures(expected))


def test_the_other_tables(logs):
    frames = {name: dd.from_pandas(table, npartitions=3) for name, table in TABLES.items()}
    frames = {
        name: frame[frame["item_id"] != ""].set_index("item_id") for name, frame in frames.items()
    }
    found, expected = (evaluate(**tables, estimators=["snmips"]) for tables in (frames, TABLES))
    assert figures(found) == pytest.approx(figures(expected))


def test_a_log_that_is_another_each_time_is_computed_once(logs):
    rng, sizes = np.random.default_rng(0), []

    def cut(part):
        sizes.append(rng.integers(100, 200))
        return part[: sizes[-1]]

    report = evaluate(**TABLES | {"logs": logs.map_partitions(cut, meta=logs._meta)})
    assert len(sizes) == logs.npartitions and report.n_rounds == sum(sizes)
