import json
import os
import signal
import uuid
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from obp_mips import Events, Ranked, evaluate
from obp_mips.cli import main
from obp_mips.demo import shop
from obp_mips.prepare import rounds
from tests.shop import figures, make_shop, write_csvs

TABLES = make_shop(1200)[0]
TABLES["logs"]["user"] = TABLES["logs"].index // 3
OPTIONS = {"cluster": "user", "position": "slot"}


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def expected():
    return figures(evaluate(**TABLES, **OPTIONS))


@pytest.mark.slow
def test_a_dask_frame_gives_the_one_process_result(client, expected):
    logs = dd.from_pandas(TABLES["logs"], npartitions=11)
    assert figures(evaluate(**TABLES | {"logs": logs}, **OPTIONS)) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["reading", "scoring"])
def test_the_result_survives_a_worker_killed_part_way(
    client, expected, tmp_path, monkeypatch, stage
):
    marker, parent, visited = tmp_path / "killed", os.getpid(), rounds._aggregated

    def die_once(now, result):
        if now == stage and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    monkeypatch.setattr(rounds, "_aggregated", lambda *a: die_once("scoring", visited(*a)))
    logs = dd.from_pandas(TABLES["logs"], npartitions=6)
    logs = logs.map_partitions(lambda part: die_once("reading", part), meta=logs._meta)
    report = evaluate(**TABLES | {"logs": logs}, **OPTIONS)
    assert marker.exists()
    assert figures(report) == pytest.approx(expected)


@pytest.mark.slow
def test_the_command_reads_files_on_the_cluster(client, expected, tmp_path, capsys):
    files = write_csvs(tmp_path, TABLES)
    for i in range(3):
        TABLES["logs"][400 * i : 400 * (i + 1)].to_parquet(tmp_path / f"{i}.parquet")
    flags = [f"--{key}={value}" for key, value in (files | OPTIONS).items() if key != "logs"]
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    scheduler = f"--scheduler={client.scheduler.address}"
    assert main(["evaluate", f"{tmp_path}/*.parquet", *flags, scheduler, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["policies"]["target"]["value"] == pytest.approx(
        expected[0]
    )
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before


@pytest.mark.slow
def test_upstream_work_is_done_once_and_no_graph_holds_the_rounds(client, tmp_path):
    def noted(part):
        (tmp_path / uuid.uuid4().hex).touch()
        return pd.concat([part] * 30)

    logs = dd.from_pandas(TABLES["logs"], npartitions=8)
    logs = logs.map_partitions(noted, meta=logs._meta).shuffle("user")
    limit = {"distributed.admin.large-graph-warning-threshold": "500kB"}
    with dask.config.set(limit), warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        assert evaluate(**TABLES | {"logs": logs}, **OPTIONS).n_rounds == 36_000
    assert len(list(tmp_path.iterdir())) == 8


def test_bad_rows_are_counted_across_workers(client):
    logs = TABLES["logs"].copy()
    logs.loc[[650, 1100], "item_id"] = "x"
    with pytest.raises(ValueError, match=r"2 rows have .* row 251 of logs, partition 1"):
        evaluate(**TABLES | {"logs": dd.from_pandas(logs, npartitions=3)})


def test_a_frame_that_lives_on_a_client_which_is_not_the_default(expected):
    options = {"processes": False, "dashboard_address": None}
    with Client(n_workers=1, set_as_default=False, **options) as other:
        logs, items = (other.persist(dd.from_pandas(TABLES[k], 3)) for k in ("logs", "items"))
        report = evaluate(**TABLES | {"logs": logs, "items": items}, **OPTIONS, scheduler=other)
    assert figures(report) == pytest.approx(expected)


@pytest.mark.slow
def test_a_production_log_on_several_processes(client, tmp_path):
    tables = shop.make_shop()[0]
    for k, rows in enumerate(np.array_split(np.arange(len(tables["impressions"])), 5)):
        tables["impressions"].iloc[rows].to_parquet(tmp_path / f"{k}.parquet")
    production = Ranked(tables["production"], epsilon=1, explore_slots=[3], distinct=True)
    given = (tmp_path, tables["items"], tables["new_ranker"], production)
    options = {
        "pool": tables["pools"],
        "events": Events(tables["clicks"], "1h"),
        "estimators": "adaptive",
    }
    options |= {"request": "request_id", "position": "position"}
    here, there = (evaluate(*given, **options, scheduler=own) for own in (None, client))
    assert figures(there) == pytest.approx(figures(here))
