"""Valid files and frames of rarer kinds, and their damaged twins."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

import obp_mips as om
from obp_mips.cli import main

pytestmark = pytest.mark.usefixtures("in_folder")

ITEMS = pd.DataFrame({"item_id": range(4), "kind": list("aabb")})
LOG = pd.DataFrame({"item_id": np.arange(400) % 4, "click": np.arange(400) / 8})
TEXT = LOG.to_csv(index=False).encode()
FIRST = pd.DataFrame({"item_id": [0], "rank": [1]})


def run(log=LOG, items=ITEMS, target=FIRST, **options):
    return om.evaluate(log, items, {"new": target}, "uniform", estimators="mips", **options)


def is_whole(report):
    return report.policies["new"].value == pytest.approx(LOG["click"][LOG["item_id"] < 2].mean())


@pytest.mark.parametrize("codec", [lzma, gzip, bz2])
def test_every_stream_of_a_compressed_file_is_read_or_refused(codec):
    first, second = codec.compress(TEXT[:999]), codec.compress(TEXT[999:])
    padding = bytes(8) * (codec is lzma)
    Path("whole").write_bytes(first + padding + second + padding)
    assert is_whole(run("whole"))
    for damaged in (b"\x01" + second[1:], second[:-20]):
        Path("damaged").write_bytes(first + damaged)
        with pytest.raises(ValueError, match="damaged cannot be read"):
            run("damaged")


@pytest.mark.parametrize(
    ("names", "note"),
    [
        (["export\\day=1\\log.csv", "export\\", "export\\_SUCCESS"], None),
        (["_log.csv", "__MACOSX/._log.csv"], None),
        (["log.csv", "_old.csv"], "'_old.csv' was not read"),
    ],
)
def test_a_zip_archive(names, note):
    with zipfile.ZipFile("log.zip", "w") as archive:
        for name in names:
            archive.writestr(name, TEXT if name == names[0] else b"x")
    report = run("log.zip", by=["day"] * ("day" in names[0]))
    assert is_whole(report) and report.n_rounds == 400
    assert not note or note in " ".join(report.notes)


def workbook(table, merged=()):
    book = openpyxl.Workbook()
    for row in [list(table), *table.to_numpy(object).tolist()]:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("book.xlsx")
    return "book.xlsx"


def test_a_workbooks_merged_cells_and_decimal_marks():
    assert is_whole(run(items=workbook(ITEMS, ["B2:B3", "B4:B5"])))
    mixed = [f"{x:.3f}".replace(".", ",") if i % 3 else x for i, x in enumerate(LOG["click"])]
    assert is_whole(run(workbook(LOG.assign(click=mixed)), decimal=","))


def test_a_formula_that_was_never_calculated():
    with pytest.raises(ValueError, match="cell B3 was never calculated"):
        run(items=workbook(ITEMS.assign(kind=["a", "=B2", "b", "b"])))
    assert is_whole(run(items=workbook(ITEMS.assign(note="=B2")), features=["kind"]))


def test_a_frames_index_never_picks_its_rows(monkeypatch):
    monkeypatch.setattr("obp_mips.read.table.BATCH_ROWS", 150)
    assert run(LOG.set_axis(2.0 * LOG.index)).n_rounds == 400


@pytest.mark.parametrize("form", ["parquet", "feather", "arrow"])
def test_a_named_range_index(form):
    table = pa.Table.from_pandas(ITEMS[["kind"]].set_axis(pd.RangeIndex(3, -1, -1, name="item_id")))
    assert table.num_columns == 1
    pa.parquet.write_table(table, "parquet", 3)
    pa.feather.write_feather(table, "feather", chunksize=3)
    assert is_whole(run(items=table if form == "arrow" else form))


@pytest.mark.parametrize(
    "labels", [pd.period_range("2024-01", periods=2, freq="M"), pd.interval_range(20, 60, freq=20)]
)
def test_periods_and_bands_are_spelled_as_pandas_prints_them(labels):
    log = LOG.assign(**{".of.day": labels.repeat(200)})
    log.to_parquet("log.parquet")
    lists = pd.DataFrame({".of.day": labels, "item_id": 0, "rank": 1})
    for source in (log, "log.parquet", log.astype({".of.day": "category"})):
        report = run(source, target=lists, by=".of.day")
        assert list(report.segments) == list(map(str, labels)) and is_whole(report)


def test_segments_of_two_columns_stay_apart():
    log = LOG.assign(a=np.repeat(["x, y", "x"], 200), b=np.repeat(["z", "y, z"], 200))
    assert list(run(log, by=["a", "b"]).segments) == ['"x, y", z', 'x, "y, z"']


@pytest.mark.parametrize("missing", ["\\N", "NULL", "nan"])
def test_a_missing_vector_however_it_is_spelled(missing):
    items = ITEMS.assign(v=["[0.5, 1]", "[0.5, 1]", "[2.5, 1]", missing])
    assert "'v' was read as vectors of 2" in " ".join(run(items=items).notes)
    with pytest.raises(ValueError, match=r"not a vector of 2 numbers.*row 4"):
        run(items=items.replace(missing, "to do"))


@pytest.mark.parametrize(
    "bins",
    [
        ["(0,10]", "(10,50]", "(50,500]", "500+"],
        ["[1,10)", "[10,100)", "[100,1k)", "0"],
        ["[0, 1]", "(1, 2]", "(2, 3]", "(3, inf]"],
        pd.cut(range(4), 4),
    ],
)
def test_ranges_are_categories(bins):
    def report(labels):
        users = pd.DataFrame({"user_id": range(4), "band": labels})
        log = LOG.assign(user_id=np.arange(400) // 100, click=np.arange(400) % 7)
        return om.evaluate(log, ITEMS.assign(size=labels), {"new": FIRST}, "uniform", users=users)

    ranges, words = report(bins), report(list("wxyz"))
    assert ranges.notes == words.notes
    assert ranges.policies["new"].value == pytest.approx(words.policies["new"].value)


@pytest.mark.parametrize("link", ["file", "folder"])
def test_a_job_file_reached_through_a_link(link):
    Path("far/jobs").mkdir(parents=True)
    for name, table in {"log": LOG, "items": ITEMS}.items():
        table.to_csv(f"far/{name}.csv")
    job = 'logs = "../log.csv"\nitems = "../items.csv"\ntarget = "uniform"\nestimators = "snmips"'
    Path("far/jobs/job.toml").write_text(job)
    Path(link).symlink_to(Path("far/jobs" + "/job.toml" * (link == "file")).resolve())
    assert main(["evaluate", "--config", link + "/job.toml" * (link == "folder")]) == 0
