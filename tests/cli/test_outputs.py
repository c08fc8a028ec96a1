"""Outputs are checked before the run, written whole, and hold users' text as text."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.cli import main, run

pytestmark = pytest.mark.usefixtures("in_folder")
IDS = ["=1+1", "+x", "@cell", "-3", "plain", "other"]
COMMAND = (
    "evaluate log.csv --items items.csv --target new.csv --logging old.csv --request request "
    "--position slot --estimators snips"
)


@pytest.fixture(autouse=True)
def files(in_folder):
    """Production always shows the first three items. The candidate wants one that it never has."""
    log = pd.DataFrame({"request": np.arange(300) // 3, "slot": np.arange(300) % 3 + 1})
    log = log.assign(item_id=IDS[:3] * 100, click=np.random.default_rng(0).integers(2, size=300))
    tables = {"log": log, "items": pd.DataFrame({"item_id": IDS})}
    tables["old"] = pd.DataFrame({"item_id": IDS, "rank": range(6)})
    tables["new"] = pd.DataFrame({"item_id": IDS, "rank": [1, 0, 5, 2, 3, 4]})
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)


def test_an_id_like_a_formula_is_text_and_reads_back():
    assert main([*COMMAND.split(), "--within-log", "out"]) == 0
    written = pd.read_csv("out/new-within-log.csv")
    assert written["item_id"].tolist() == ["'+x", "'=1+1", "'@cell"]
    again, meant = (
        om.evaluate(
            "log.csv", "items.csv", {"new": lists}, "old.csv", position="slot", estimators="ips"
        )
        for lists in ("out/new-within-log.csv", written.assign(item_id=["+x", "=1+1", "@cell"]))
    )
    assert again.policies["new"].value == meant.policies["new"].value > 0


@pytest.mark.parametrize("flag", ["--html log.csv/page.html", "--within-log log.csv/out"])
def test_an_output_that_cannot_be_written_stops_the_run_first(flag, monkeypatch, capsys):
    monkeypatch.setattr(run, "_evaluate", lambda given: pytest.fail("It ran"))
    assert main([*COMMAND.split(), *flag.split()]) == 2
    assert flag.split()[0] in capsys.readouterr().err


def test_a_full_disk_leaves_no_part_of_a_table(monkeypatch):
    def fill_the_disk(path, text, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    assert main([*COMMAND.split(), "--within-log", "out"]) == 2
    assert not list(Path("out").iterdir())


def test_a_page_keeps_its_mode_and_its_link():
    Path("real.html").touch(0o600)
    Path("link.html").symlink_to("real.html")
    assert main([*COMMAND.split(), "--html", "link.html"]) == 0
    assert Path("link.html").is_symlink() and "<html" in Path("real.html").read_text()
    assert Path("real.html").stat().st_mode & 0o777 == 0o600


# The join never ends, and outgrows DuckDB's memory, so that it uses the disk.
LONG_JOIN = """
import sys
from obp_mips import cli, database
from obp_mips.prepare.events import attribution
database.MEMORY, database.LONG = "50MB", 0
def forever(connection, *_):
    connection.execute("CREATE TEMP TABLE t AS SELECT hash(range) FROM range(20000000)").fetchall()
    print("joining", file=sys.__stdout__, flush=True)
    while True:
        connection.execute("SELECT sum(hash(range)) FROM range(200000000)").fetchall()
attribution.Join.load = forever
sys.exit(cli.command())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It sends POSIX signals.")
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_join_ends_the_run_tidily(sent):
    Path("tmp").mkdir()
    pd.DataFrame({"request": [1], "item_id": IDS[:1]}).to_csv("clicks.csv", index=False)
    words = [sys.executable, "-c", LONG_JOIN, *COMMAND.split(), "--events", "clicks.csv"]
    with subprocess.Popen(
        words,
        env=os.environ | {"TMPDIR": os.path.abspath("tmp")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert process.stdout.readline() == b"joining\n" and list(Path("tmp").iterdir())
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.3)
        process.send_signal(sent)
        try:
            _, error = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, error) == (128 + sent, b"") and not list(Path("tmp").iterdir())
