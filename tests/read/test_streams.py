"""Relations, datasets and streams give the result of the same rows in a DataFrame."""

from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import obp_mips as om
from obp_mips.read import table
from obp_mips.read.sources import Reader
from tests.weekly import ITEMS, LOG, NEW, PRODUCTION, TOP_K, ranked, run
from tests.weekly import table as scores

ROWS = pa.Table.from_pandas(LOG)


def stream(rows=ROWS):
    return pa.RecordBatchReader.from_batches(rows.schema, rows.to_batches(100))


class Cursor:
    def __arrow_c_stream__(self, requested_schema=None):
        return stream().__arrow_c_stream__(requested_schema)


def lift(report, name="new"):
    found = report.policies[name].lift
    return found.value, found.lower, found.upper


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(lift(run({"new": ranked(NEW)})))


@pytest.mark.parametrize(
    "logs",
    [
        stream,
        Cursor,
        lambda: duckdb.from_arrow(ROWS),
        lambda: ds.dataset(ROWS.to_batches(700)),
        lambda: ds.dataset(ROWS).scanner(columns=["user_id", "item_id", "click"]),
    ],
)
def test_a_log(logs, expected, monkeypatch):
    monkeypatch.setattr(table, "BATCH_ROWS", 4000)
    assert lift(run({"new": ranked(NEW)}, logs())) == expected


def test_a_warehouses_decimals(expected):
    clicks = pa.array(map(Decimal, LOG["click"].tolist()), pa.decimal128(38, 9))
    rows = ROWS.drop_columns("click").append_column("click", clicks)
    assert lift(run({"new": ranked(NEW)}, stream(rows))) == expected


def test_a_stream_may_be_given_twice_in_one_run(expected):
    shared = stream(pa.Table.from_pandas(scores(NEW)))
    targets = {"new": om.Ranked(shared, TOP_K), "best": om.Ranked(shared, 1)}
    report = om.evaluate(LOG, duckdb.from_df(ITEMS), targets, PRODUCTION, estimators="snips")
    assert lift(report) == expected
    assert lift(report, "best") == pytest.approx(lift(run({"new": om.Ranked(scores(NEW), 1)})))


def test_a_stream_that_is_used_up_is_refused():
    (used := stream()).read_all()
    with pytest.raises(ValueError, match=r"`logs` must have rows.*run its query again"):
        run({"new": ranked(NEW)}, used)


def test_small_batches_are_gathered_into_parts(monkeypatch):
    monkeypatch.setattr(table, "BATCH_ROWS", 12_000)
    parts = Reader().open(stream(), "logs", ["item_id"]).parts
    assert [part.n_rows for part in parts] == [3000, 3000, 3000, 1000]
    assert parts[2].place(0) == "row 6001"
