"""A file is read, or refused, by what it holds."""

import gzip
import io
import pickle
import sqlite3
import tarfile
from contextlib import closing
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from obp_mips import evaluate
from obp_mips.cli import main
from tests.saving import COMPRESSIONS, FORMATS, read, save, zipped
from tests.shop import figures, make_shop

pytestmark = pytest.mark.usefixtures("in_folder")

OPTIONS = {"estimators": ["snmips", "ips"], "propensity": "p"}
FRAME = pd.DataFrame({"item_id": [1, 2], "kind": ["a", "b"]})


@pytest.mark.parametrize(
    ("form", "compression"),
    [*((form, "") for form in FORMATS), *(("csv", c) for c in COMPRESSIONS)],
)
def test_every_table_in_every_form(form, compression):
    tables = make_shop()[0]
    for name, table in tables.items():
        save({name: COMPRESSIONS[compression](FORMATS[form](pa.table(table)))})
    found = evaluate(**{name: name for name in tables}, **OPTIONS)
    assert figures(found) == pytest.approx(figures(evaluate(**tables, **OPTIONS)))


@pytest.mark.parametrize("compression", list(COMPRESSIONS)[1:])
def test_a_compressed_file_that_was_cut_short(compression):
    whole = COMPRESSIONS[compression](
        ("item_id\n" + "".join(f"{i}\n" for i in range(999))).encode()
    )
    save({"cut": whole[:-9]})
    with pytest.raises(ValueError, match="cut cannot be read"):
        read("cut")


@pytest.mark.parametrize("compression", [".gz", ".bz2", ".xz", ".zst"])
def test_compressed_files_that_were_joined(compression):
    save({"both": b"".join(map(COMPRESSIONS[compression], [b"item_id\n1\n", b"2\n"]))})
    assert read("both")[0] == [("1",), ("2",)]


def database():
    with closing(sqlite3.connect("table")) as connection:
        FRAME.to_sql("items", connection)


def archive():
    with tarfile.open("table", "w:gz") as tar:
        tar.addfile(tarfile.TarInfo("items.csv"))


def array():
    with open("table", "wb") as stream:
        np.save(stream, np.eye(2))


@pytest.mark.parametrize(
    ("write", "kind"),
    [
        (database, "an SQLite database"),
        (archive, "a tar archive"),
        (array, "binary data"),
        (lambda: FRAME.to_orc("table"), "an ORC file"),
        (lambda: FRAME.to_stata("table", version=118), "binary data"),
        (lambda: FRAME.to_html("table"), "an HTML or XML document"),
        (lambda: FRAME.to_json("table"), "one JSON document"),
        (lambda: FRAME.to_json("table", indent=1), "one JSON document"),
        (lambda: FRAME.to_json("table", orient="records"), "a JSON array"),
        (lambda: save({"table": pickle.dumps(FRAME)}), "a Python pickle"),
        (lambda: save({"table": b"\xd0\xcf\x11\xe0\xa1\xb1"}), "an Excel workbook of the old"),
        (lambda: save({"table": zipped({"content.xml": ""})}), "a document"),
        (lambda: save({"table": gzip.compress(gzip.compress(b"a"))}), "compressed twice"),
        (lambda: save({"table": b"%PDF-1.7\n"}), "a PDF document"),
        (lambda: save({"table": bytes(range(1, 256))}), "binary data"),
    ],
)
def test_anything_else_is_refused_by_what_it_is(write, kind):
    write()
    with pytest.raises(ValueError, match=f"table is {kind}.*A table must be CSV"):
        read("table")


@pytest.mark.parametrize("text", ["7,0\n8,1\n", "7\tbags\n8\tcoats\n", "a,bags\nb,bags\n", "7,1"])
def test_no_header(text):
    save({"table": text})
    with pytest.raises(ValueError, match="table has no header: line 1 holds values"):
        read("table")


def test_json_keeps_its_labels_and_gives_its_lines():
    lines = [
        '{"item_id": 18446744073709551617, "day": "2024-01-01T00:00"}',
        "",
        '{"day": 7, "item_id": 9007199254740993, "late": {"a": 1}}',
    ]
    save({"table": "\r\n".join(lines), "cut": "\n".join(lines)[:-1]})
    assert read("table")[0] == [
        ("18446744073709551617", "2024-01-01T00:00", None),
        ("9007199254740993", "7", '{"a": 1}'),
    ]
    with pytest.raises(ValueError, match="line 3 is not one JSON object"):
        read("cut")


def test_a_workbook_as_people_keep_one():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Items")
    for row in [["Items"], [], ["Item ID", "since"], [1, datetime(2024, 1, 31)], [], ["007", 0.5]]:
        sheet.append(row)
    book.save(stream)
    save({"table": stream.getvalue()})
    rows, notes = read("table")
    assert rows == [("1", "2024-01-31"), ("007", "0.5")]
    assert "only 'Items' was read" in notes
    book.copy_worksheet(sheet)
    book.save("twice")
    with pytest.raises(ValueError, match=r"several sheets: \['Items', 'Items Copy'\]"):
        read("twice")


@pytest.mark.parametrize("name", ["itemId", "ItemID", "ITEM-ID", "item.id"])
def test_spellings_of_a_name(name):
    assert read(FRAME.rename(columns={"item_id": name}), ["item_id"])[0] == [("1",), ("2",)]


def test_names_that_only_look_alike():
    frame = pd.DataFrame({"f1_1": [1], "f11": [2], "Age": [3], "age": [4]})
    assert read(frame, ["F11", "f1 1", "Age", "age"])[0] == [("2", "1", "3", "4")]
    with pytest.raises(ValueError, match="2 columns named 'AGE'"):
        read(frame, ["AGE"])


def test_each_table_names_its_own_id(capsys):
    tables, ids = make_shop()[0], {"logs": "sku", "items": "id", "target": "product"}
    clean = evaluate(**tables, **OPTIONS)
    for name, table in tables.items():
        table.rename(columns={"item_id": ids.get(name, "sku")}).to_csv(name, index=False)
    files = {name: name for name in tables}
    assert figures(evaluate(**files, action=ids, **OPTIONS)) == pytest.approx(figures(clean))
    flags = "--items items --target target --logging logging --estimators snmips"
    flags += " --action sku --items-id id --target-id product"
    assert main(["evaluate", "logs", *flags.split()]) == 0
    assert f"{clean.policies['target'].value:.3f}" in capsys.readouterr().out
    with pytest.raises(ValueError, match=r"A key of `action` must be one of .* 'item'"):
        evaluate(**files, action={"item": "id"})
