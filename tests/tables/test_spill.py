"""A log is decoded once, and again only where there was no room to keep its rounds."""

import tempfile

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.tables import spill
from obp_mips.tables.layout import Layout
from tests.shop import figures

ITEMS = pd.DataFrame({"item_id": range(20), "kind": np.arange(20) % 4})
TARGET = pd.DataFrame({"item_id": [0, 1], "probability": 0.5})


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the report's figures, and how many rows were decoded."""
    rng, decoded, decode = np.random.default_rng(0), [], Layout.decode
    for k in range(4):
        log = {"item_id": rng.integers(20, size=500), "click": rng.integers(2, size=500)}
        log |= {"x": rng.normal(size=500), "device": rng.choice(["phone", "desk"], 500)}
        pd.DataFrame(log).to_csv(tmp_path / f"{k}.csv", index=False)
    monkeypatch.setattr(Layout, "decode", lambda *a: decoded.append(len(a[1])) or decode(*a))

    def run():
        decoded.clear()
        report = om.evaluate(tmp_path, ITEMS, TARGET, "uniform", context=["x", "device"])
        return figures(report), sum(decoded)

    return run


@pytest.mark.parametrize(("room", "least", "most"), [(0, 4000, 4000), (50_000, 2500, 3500)])
def test_with_less_room_the_result_is_the_same(run, room, least, most, monkeypatch):
    expected, n_decoded = run()
    assert n_decoded == 2000
    monkeypatch.setattr(spill, "usable_memory", lambda: 4 * room)
    found, n_decoded = run()
    assert found == expected and least <= n_decoded <= most


def test_no_temporary_folder_is_needed(run, tmp_path, monkeypatch):
    expected, _ = run()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert run() == (expected, 4000)


def test_a_constant_column_takes_no_room_and_stays_constant():
    kept = spill.Spill()
    place = kept.put(np.broadcast_to(7.0, 10**9))
    assert sum(size for _, size in place) < 1000
    column = kept.get(place)
    assert (len(column), column[-1], column.strides) == (10**9, 7, (0,))
