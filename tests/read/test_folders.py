"""A folder, a glob or a list of files is one table."""

import glob
import gzip
import os
from pathlib import Path

import pandas as pd
import pytest

from obp_mips import evaluate
from obp_mips.cli import main
from tests.saving import read, save, zipped
from tests.shop import figures, make_shop

pytestmark = pytest.mark.usefixtures("in_folder")

ONE, TWO, BOTH = "item_id\n1\n", "item_id\n2\n", [("1",), ("2",)]


@pytest.mark.parametrize("pattern", ["", "/*", "/*/*", "/**", "/**/*", "/day=*/*.csv"])
@pytest.mark.parametrize(
    "expand", [str, lambda pattern: sorted(glob.glob(pattern, recursive=True))]
)
def test_partitions_below_what_is_given(pattern, expand):
    top = "run=1/log"
    save({f"{top}/day=a%20b/x.csv": ONE, f"{top}/day=__HIVE_DEFAULT_PARTITION__/x.csv": TWO})
    save({f"{top}/_SUCCESS": "", f"{top}/_temporary/0/x.txt": ONE, f"{top}/_committed_7": "{}"})
    source = expand(top + pattern)
    assert sorted(read(source)[0], key=str) == [("1", "a b"), ("2", None)]


@pytest.mark.parametrize("source", ["run=1/day=3", "run=1/day=3/x.csv", ["run=1/day=3/x.csv"]])
def test_the_only_partition_gives_its_column_if_that_is_named(source):
    save({"run=1/day=3/x.csv": ONE})
    assert read(source)[0] == [("1",)]
    assert read(source, ["day"])[0] == [("3",)]


def test_nothing_comes_from_above_the_folder():
    save({"run=1/day=3/x.csv": ONE})
    with pytest.raises(ValueError, match="no column 'run'"):
        read("run=1/day=3", ["run"])


def test_a_policys_key_in_the_logs_folders():
    tables, options = make_shop()[0], {"estimators": ["snmips"]}
    clean = figures(evaluate(**tables, **options))
    for name in ("logs", "target"):
        for slot, part in tables[name].groupby("slot"):
            save(
                {
                    f"{name}/slot={slot}/0.jsonl": part.drop(columns="slot").to_json(
                        orient="records", lines=True
                    )
                }
            )
    found = evaluate(**tables | {"logs": "logs", "target": {"target": "target"}}, **options)
    assert figures(found) == pytest.approx(clean)


def test_columns_may_differ_in_order_and_spelling_and_in_those_not_used():
    save({"t/a.csv": "item_id,kind\n1,a\n", "t/b.csv": "Kind,extra,itemId\nb,0,2\n"})
    assert read("t", ["item_id", "kind"])[0] == [("1", "a"), ("2", "b")]
    with pytest.raises(ValueError, match=r"t/a.csv has no column 'extra'.* t/b.csv has that"):
        read("t")


def test_empty_parts():
    empty = {"a.csv": "", "b.csv.gz": gzip.compress(b""), "c.csv": '""\n', "d.csv": "other\n"}
    save({f"t/{name}": content for name, content in empty.items()})
    pd.DataFrame().to_parquet("t/e.parquet")
    save(
        {
            "t/part-0.c000": pd.DataFrame({"item_id": [1]}).to_parquet(),
            "t/part-1.json": '{"item_id": 2}',
        }
    )
    assert read("t") == (BOTH, "")
    with pytest.raises(ValueError, match="is empty"):
        read("t/a.csv")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_file_reached_twice_counts_once(link):
    save({"t/b.csv": ONE, "t/c.csv": TWO})
    link(Path("t/b.csv").resolve(), "t/a.csv")
    for source in ("t", ["t", "t/c.csv"], ["t/b.csv", "./t/../t/b.csv", "t/*.csv"]):
        rows, notes = read(source)
        assert rows == BOTH
        assert "was reached twice, and read once" in notes


def test_linked_folders_are_followed_once():
    save({"t/day=1/x.csv": ONE, "elsewhere/x.csv": TWO})
    for link, folder in {"current": "day=1", "day=2": "../elsewhere", "loop": "."}.items():
        os.symlink(folder, f"t/{link}")
    assert read("t")[0] == [("1", "1"), ("2", "2")]
    os.symlink("gone.csv", "t/day=1/y.csv")
    with pytest.raises(ValueError, match="broken link"):
        read("t")


@pytest.mark.parametrize("name", ["README.md", "x.csv.bak", "_x.csv", "manifest.json"])
def test_a_file_that_is_left_out_is_noted(name):
    save({"t/x.csv": ONE, f"t/{name}": '{"rows": 1}' if "json" in name else TWO})
    rows, notes = read("t")
    assert rows == [("1",)]
    assert f"t/{name} was not read" in notes


def test_what_may_be_a_copy_is_noted_and_a_hole_is_refused():
    save({"t/x.csv": ONE, "t/x.csv.gz": gzip.compress(ONE.encode())})
    assert "differ only in their ending" in read("t")[1]
    save({"t/y.orc": b"ORC\n\x03"})
    with pytest.raises(ValueError, match="is an ORC file"):
        read("t")


def test_a_zipped_lake_table_is_refused():
    save({"t.zip": zipped({"t/old.csv": ONE, "t/_delta_log/0.json": "{}"})})
    with pytest.raises(ValueError, match="is a Delta"):
        read("t.zip")


def test_a_zip_archive_is_a_folder():
    files = {"day=1/x.csv": ONE, "day=2/x.csv": TWO, "__MACOSX/._x.csv": "\0", "notes.md": "Hi"}
    save({"t.zip": zipped(files)})
    rows, notes = read("t.zip")
    assert rows == [("1", "1"), ("2", "2")]
    assert "t.zip/notes.md was not read" in notes


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/x", "Hudi"),
    ],
)
@pytest.mark.parametrize(
    "source",
    [".", "t", "t/data/day=1", "t/**/*.csv", ["t/data/day=1/old.csv", "t/data/day=1/new.csv"]],
)
def test_a_lake_table_is_refused_by_name(marker, kind, source):
    save({"t/data/day=1/old.csv": ONE, "t/data/day=1/new.csv": ONE, f"t/{marker}": "{}"})
    with pytest.raises(ValueError, match=f"is an? {kind}"):
        read(source)
    assert read("t/data/day=1/new.csv")[0] == [("1",)]


@pytest.mark.parametrize("content", [None, "item_id,click\n1,x\n", "a\n", b"PAR1"])
def test_a_files_name_cannot_drive_the_terminal(content, capsys):
    name = "log\x1b[2J\n\u202e.csv"
    save({"items.csv": ONE} | ({name: content} if content else {}))
    assert main(["evaluate", name, "--items=items.csv", "--target=uniform"]) == 2
    error = capsys.readouterr().err
    assert r"log\x1b[2J\n\u202e.csv" in error
    assert error[:-1].isprintable()
