"""A file as people save it gives the result of a clean one, or an error that names the cause."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from obp_mips import evaluate
from obp_mips.read.numbers import as_numbers
from tests.shop import figures, make_shop, write_csvs

OPTIONS = {"estimators": ["snmips", "ips"], "propensity": "p"}
CLEAN = figures(evaluate(**make_shop()[0], **OPTIONS))


def text(table, **options):
    return table.to_csv(index=False, **options)


def true_false(table):
    return text(table.assign(click=table["click"] == 1) if "click" in table else table).upper()


SAVED = {
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "UTF-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda t: text(t).encode("utf-16-be"),
    "code page": lambda t: text(t).encode("cp1252"),
    "semicolons": lambda t: text(t, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda t: text(t, decimal=",").encode(),
    "headers": lambda t: text(
        t.rename(columns=lambda c: f" {c.title().replace('_', ' ')} ")
    ).encode(),
    "empty rows": lambda t: (
        text(t).replace("\n", "\n\n,,\n  \n" + "," * (t.shape[1] - 1) + "\n", 3).encode()
    ),
    "title": lambda t: ("Export, May 2024\n\n" + text(t)).encode(),
    "Windows lines": lambda t: text(t).replace("\n", "\r\n").encode(),
    "true and false": lambda t: true_false(t).encode(),
    "padded": lambda t: text(t).replace(",", " , ").encode(),
    "row numbers": lambda t: t.to_csv().encode(),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "Parquet": lambda t: t.to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(form, tmp_path):
    tables = make_shop()[0]
    for name, table in tables.items():
        (tmp_path / name).write_bytes(SAVED[form](table))
    report = evaluate(**{name: tmp_path / name for name in tables}, **OPTIONS)
    assert figures(report) == pytest.approx(CLEAN)
    assert (
        report.policies["target"].warnings
        == evaluate(**tables, **OPTIONS).policies["target"].warnings
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: pl.from_arrow(pa.Table.from_pandas(t)),
        lambda t: t.astype({"item_id": "category"}),
        lambda t: t.set_index("item_id"),
        lambda t: t.astype({"item_id": float}),
    ],
)
@pytest.mark.parametrize("name", ["logs", "items", "target"])
def test_data_frames(name, convert):
    tables = make_shop()[0]
    tables[name] = convert(tables[name])
    assert figures(evaluate(**tables, **OPTIONS)) == pytest.approx(CLEAN)


@pytest.mark.parametrize(
    ("decimal", "expected"),
    [(".", [1234, 1.234]), (",", [1.234, 1234]), ("", [np.nan, 1.234]), (None, [1.234, np.nan])],
)
def test_numbers(decimal, expected):
    cells = pa.array(
        ["1,234", "1.234", "0,125", "1.234,5", "1,234.5", "12,5 %", "Yes", "1e-3", "x"]
    )
    clear = [0.125, 1234.5, 1234.5, 0.125, 1, 0.001, np.nan]
    assert list(as_numbers(cells, decimal)) == pytest.approx(expected + clear, nan_ok=True)


def put(column, rows, value):
    def spoil(table):
        table = table.astype({column: object})
        table.loc[rows, column] = value
        return table

    return spoil


BAD = [
    (
        "logs",
        put("item_id", [4, 9], "x"),
        r"'item_id': 2 rows .* missing from .*items.csv.* row 5 \(line 6\), with 'x'",
    ),
    ("logs", put("slot", [2], 2), r"'slot': 1 row has no policy in .* row 3 "),
    ("logs", put("click", [7], None), r"'click': 1 row has a reward that is missing.* row 8 "),
    ("logs", put("p", [0, 1, 2], 0), r"'p': 3 rows have a propensity .* row 1 "),
    (
        "logs",
        lambda t: t.rename(columns={"click": "clicks"}),
        "no column 'click'. Did you mean 'clicks'",
    ),
    ("logs", lambda t: t.rename(columns={"item_id": "items_id"}), "Did you mean 'items_id'"),
    ("logs", lambda t: t[:0], "has no rows"),
    ("logs", lambda t: pd.concat([t, pd.DataFrame({"other": ["kept"]})]), "row 601"),
    ("items", put("item_id", [5], "001"), r"1 row has a duplicate .* row 6 "),
    ("items", put("item_id", [5], None), "no item id"),
    ("target", lambda t: pd.concat([t, t[3:4]]), r"1 row has a duplicate .* row 17 "),
    (
        "target",
        put("probability", [9], 0.5),
        r"8 rows .* not sum to 1 for their slot, but to 1.375.* row 9 ",
    ),
    ("target", put("probability", [9], -0.1), "not a number from 0 to 1"),
    ("target", put("item_id", [0], "000"), "missing from"),
    ("target", lambda t: t.rename(columns={"slot": "place"}), "the log has no key column 'place'"),
]


@pytest.mark.parametrize(("name", "spoil", "message"), BAD)
def test_bad_tables(name, spoil, message, tmp_path):
    tables = make_shop()[0]
    tables[name] = spoil(tables[name])
    with pytest.raises(ValueError, match=rf"{name}\.csv.*{message}"):
        evaluate(**write_csvs(tmp_path, tables), **OPTIONS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"item_id;slot;click;p;day\n001;1;1.234;1;21.12.2026\n", "set `decimal`"),
        (b"PK\x03\x04", "not a zip file"),
        (b"PAR1 cut short", "not a whole Parquet"),
        (gzip.compress(b"item_id,click,p,slot\n" * 99, mtime=0)[:30], "cannot be read"),
        (b"item_id,slot,click,p\n001,1,0,0,5\n", "line 2 has 5 fields"),
        (b"item_id,slot,click,p\n\n  \n001,1,0,1\n001,1,?,1\n", r"row 2 \(line 5\)"),
    ],
)
def test_bad_files(content, message, tmp_path):
    (tmp_path / "logs").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        evaluate(**make_shop()[0] | {"logs": tmp_path / "logs"}, **OPTIONS)


def test_a_logged_item_that_the_logging_policy_never_shows():
    tables = make_shop()[0]
    with pytest.raises(ValueError, match="never shows there"):
        evaluate(**tables | {"logging": tables["target"]})


def test_the_decimal_mark_holds_for_any_table():
    tables = make_shop()[0]
    tables["logs"]["click"] = "1.321"
    assert evaluate(**tables, **OPTIONS, decimal=",").logged.value == 1321
