"""What is too large or too extreme is refused, or warned of, in words."""

import gzip
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import obp_mips as om
from obp_mips.prepare.items import catalogue as item_table
from obp_mips.read import limits
from tests.saving import COMPRESSIONS, FORMATS, read, save
from tests.shop import make_shop

pytestmark = pytest.mark.usefixtures("in_folder")


def test_rows(monkeypatch):
    monkeypatch.setattr(item_table, "MAX_ITEMS", 10)
    with pytest.raises(ValueError, match=r"has 24 rows, and the limit .* is 10"):
        om.evaluate(**make_shop()[0])


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "arrows"])
def test_a_cells_length(form):
    table = pa.table({"item_id": [1, 2], "title": ["a", "b" * (limits.MAX_CELL_BYTES + 1)]})
    save({"long": FORMATS[form](table)})
    with pytest.raises(ValueError, match="bytes long or more, and the limit is 16,777,216"):
        read("long")


def test_columns():
    save({"wide": "item_id" + ",a" * limits.MAX_COLUMNS})
    with pytest.raises(ValueError, match="50,001 columns or more, and the limit is 50,000"):
        read("wide")


@pytest.mark.parametrize("first", [b"item_id\n1\n", b'{"item_id": 1}\n', b""])
def test_blank_lines(first):
    save({"blank": gzip.compress(first) + gzip.compress(b"\n" * 2**20) * 20})
    with pytest.raises(ValueError, match="limit"):
        read("blank")


def test_what_a_held_table_expands_to():
    rows = COMPRESSIONS[".zst"]((b"1," + b"a" * 2**16 + b"\n") * 2**8)
    save({"items": COMPRESSIONS[".zst"](b"item_id,title\n") + rows * 200})
    with pytest.raises(ValueError, match=r"items expands from .* to over 268,435,456, the limit"):
        read("items", ["item_id"])


def test_what_a_dictionary_expands_to(monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 1e9)
    titles = pa.DictionaryArray.from_arrays(np.int8(np.arange(10**6) > 99), ["a", "a" * 10**7])
    pq.write_table(
        pa.table({"item_id": np.arange(10**6), "title": titles}),
        "items",
        store_schema=False,
        dictionary_pagesize_limit=10**8,
        write_statistics=False,
    )
    with pytest.raises(ValueError, match="GB or more once read, and the limit is a quarter"):
        om.evaluate(**make_shop()[0] | {"items": "items"})


def test_memory(monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 8e7)
    items = pd.DataFrame({"item_id": range(2_000_000)})
    with pytest.raises(ValueError, match="the limit is a quarter of the memory at hand"):
        om.evaluate(**make_shop()[0] | {"items": items})


def with_one(column, value):
    tables = make_shop()[0] | {"logging": None}
    logs = tables["logs"] = tables["logs"].astype({"click": float}).assign(x=1.0)
    logs.loc[7, column] = value
    return tables | {"propensity": "p", "context": ["x"]}


@pytest.mark.parametrize(("column", "value"), [("p", 1e-160), ("click", -1e200), ("x", 1e300)])
def test_a_number_that_would_overflow(column, value):
    with pytest.raises(ValueError, match=rf"'{column}': 1 row has .* the limit .* row 8,"):
        om.evaluate(**with_one(column, value))


@pytest.mark.parametrize(
    ("column", "value"), [("p", 1e-30), ("p", 1e-9), ("click", 1e30), ("click", -99999)]
)
def test_an_extreme_round_is_named(column, value):
    report = om.evaluate(**with_one(column, value))
    assert (
        f"in row 8 of logs is {value:.3g}"
        in report.policies["target"].warnings[0] + report.policies["target"].warnings[1]
    )
    assert np.isfinite(report.policies["target"].value)


def test_the_rewards_unit_does_not_matter():
    tables = make_shop(2000)[0]

    def at(unit):
        logs = tables["logs"].assign(click=lambda t: t["click"] * unit)
        return om.evaluate(**tables | {"logs": logs}, estimators="adaptive").policies["target"]

    for unit in (1e-20, 1e20):
        assert (at(unit).value / unit, at(unit).verdict) == (pytest.approx(at(1).value), "better")
    with pytest.raises(ValueError, match="the largest is 1e-170, in row"):
        at(1e-170)


def test_extreme_rounds_in_arrays():
    pytest.importorskip("obp")
    arrays = make_shop()[1] | {"pi_b": None, "pscore": np.full(600, 1 / 24)}
    arrays["reward"] = np.where(np.arange(600) == 7, 1e9, arrays["reward"])
    assert "The reward in row 7 is 1e+09" in om.IPS().estimate(**arrays).warnings[0]
    for name, value in [("reward", 1e200), ("pscore", 1e-200)]:
        with pytest.raises(ValueError, match=f"`{name}` must be .* but row 0 has"):
            om.IPS().estimate(**arrays | {name: np.full(600, value)})


def test_a_logging_table_with_next_to_no_probability():
    tables = make_shop()[0]
    logging = tables["logging"]
    logging.loc[[0, 1], "probability"] = [1e-200, logging["probability"][:2].sum()]
    with pytest.raises(ValueError, match=r"never shows there.* The first is row"):
        om.evaluate(**tables)


def test_no_thread_outlives_a_refusal():
    tables, before = make_shop()[0], set(threading.enumerate())
    rows = tables["logs"].to_csv(index=False)
    save({"logs/a.csv": rows + "1,2\n", "logs/b.csv": rows, "logs/c.csv": rows + "1,2\n"})
    with pytest.raises(ValueError, match="line 602 has 2 fields"):
        om.evaluate(**tables | {"logs": "logs"})
    assert set(threading.enumerate()) <= before
