"""Each source is read once, and each policy is asked about the whole log at most twice."""

import os
import traceback
from collections import Counter
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pyarrow.parquet as pq
import pytest

import obp_mips as om
from obp_mips.demo import shop
from obp_mips.log import rounds
from obp_mips.policies import served
from obp_mips.prepare import opening
from obp_mips.read import spool, table
from obp_mips.read.formats.file import File
from tests.shop import figures

pytestmark = pytest.mark.usefixtures("in_folder")
TABLES = {name: rows for name, rows in shop.make_shop()[0].items() if name != "cheapest"}
TABLES["impressions"] = TABLES["impressions"][:6000]
TABLES["clicks"] = TABLES["clicks"].merge(
    TABLES["impressions"][["user_id", "item_id"]].drop_duplicates()
)


def run(tables=TABLES, function=om.evaluate, **options):
    production = om.Ranked(tables["production"], epsilon=1, explore_slots=[3], distinct=True)
    if function is om.evaluate:
        options |= {"target": {"new": tables["new_ranker"], "old": tables["production"]}}
    options |= {"request": "request_id", "position": "position", "pool": tables["pools"]}
    events = om.Events(tables["clicks"], "1h")
    return function(
        tables["impressions"], tables["items"], logging=production, events=events, **options
    )


def saved(ending):
    for name, rows in TABLES.items():
        getattr(rows, f"to_{ending}")(f"{name}.{ending}", index=False)
    return {name: f"{name}.{ending}" for name in TABLES}


@pytest.mark.parametrize("function", [om.evaluate, om.learn])
def test_a_text_file_is_read_once(function, monkeypatch):
    read, blocks = Counter(), File.blocks
    monkeypatch.setattr(File, "blocks", lambda f, s: read.update([f.name]) or blocks(f, s))
    run(saved("csv"), function)
    assert set(read.values()) == {1} and len(read) == len(TABLES) - (function is om.learn)


def test_each_column_of_a_parquet_file_is_read_once(monkeypatch):
    read, groups = Counter(), pq.ParquetFile.read_row_groups

    def counted(file, numbers, columns, **options):
        read.update((str(file.metadata.to_dict()), name) for name in columns)
        return groups(file, numbers, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "read_row_groups", counted)
    run(saved("parquet"), estimators="snips")
    assert set(read.values()) == {1} and len(read) == sum(t.shape[1] for t in TABLES.values())


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_log_that_is_exported_again_meanwhile(ending, monkeypatch):
    """It gives the answer of the first export, or an error."""
    files, repeated_rounds = saved(ending), opening.repeated_rounds
    expected = figures(run(files, estimators="snips"))

    def exported_again(*arguments):
        getattr(TABLES["impressions"][::-1], f"to_{ending}")("next", index=False)
        os.replace("next", files["impressions"])
        return repeated_rounds(*arguments)

    monkeypatch.setattr(opening, "repeated_rounds", exported_again)
    if ending == "csv":
        assert figures(run(files, estimators="snips")) == expected
    else:
        with pytest.raises(
            ValueError, match=r"impressions\.parquet changed while it was being read"
        ):
            run(files, estimators="snips")


def test_rewards_stay_with_the_rows_of_a_shuffled_dask_frame():
    log = TABLES["impressions"].assign(age=np.arange(6000) / 7)
    frame = (
        dd.from_pandas(log, 4).drop_duplicates(["request_id", "position"]).sort_values("user_id")
    )
    found = run(TABLES | {"impressions": frame}, estimators="snips", slot_weights=[1, 0.7, 0.5])
    expected = run(estimators="snips", slot_weights=[1, 0.7, 0.5])
    assert found.policies["new"].value == pytest.approx(expected.policies["new"].value)


def test_a_pool_is_ranked_once_and_a_policy_is_asked_twice(monkeypatch):
    """In passes over the log, for its own slot and for the pooled ones. The sample is apart."""
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 300)
    ranked, asked, best, rows = Counter(), Counter(), served.best_eligible, served.Served.rows

    def counted_ranking(lists, towers, key, *others):
        ranked[id(lists)] += len(key)
        return best(lists, towers, key, *others)

    def counted_rows(policy, row, *others):
        if {"decode", "_visited"} & {frame.name for frame in traceback.extract_stack()}:
            asked[policy.token, policy.mixing is not None] += len(row) > 5000
        return rows(policy, row, *others)

    monkeypatch.setattr(served, "best_eligible", counted_ranking)
    monkeypatch.setattr(served.Served, "rows", counted_rows)
    report = run()
    # Each candidate also has a twin that explores as production does.
    assert list(ranked.values()) == [report.n_rounds // 3 * n_rules for n_rules in (1, 2, 2)]
    assert 0 < max(asked.values()) <= 2


def test_the_result_is_the_same_in_small_batches_on_disk(monkeypatch):
    expected = figures(run(files := saved("parquet"), estimators=["snips", "mips"]))
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    monkeypatch.setattr(table, "BATCH_ROWS", 1000)
    assert figures(run(files, estimators=["snips", "mips"])) == pytest.approx(expected)
    assert sorted(map(str, Path().iterdir())) == sorted(files.values())


def test_a_full_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    monkeypatch.setattr("tempfile.tempdir", "missing")
    with pytest.raises(OSError, match="Set TMPDIR"):
        run(saved("csv"))


def test_a_constant_column_takes_no_room_and_stays_constant():
    column = spool.Spool().put(np.broadcast_to(7.0, 10**10), 8 * 10**10)()
    assert (len(column), column[-1], column.strides) == (10**10, 7, (0,))
