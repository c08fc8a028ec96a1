"""The package in containers, with a damaged cache, and beside settings that are not its own."""

import os
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips import machine
from obp_mips.numerics.compiling import kernel
from obp_mips.workflows import folder

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/box",
            {
                "pod/cpu.max": "150000 100000",
                "pod/box/cpu.max": "max 100000",
                "pod/memory.max": "5000",
                "memory.max": "max",
            },
        ),
        (
            "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1",
            {
                "cpu/cpu.cfs_quota_us": "150000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/docker/memory.limit_in_bytes": "5000",
            }
            | {"cpu/docker/cpu.cfs_quota_us": "-1", "cpu/docker/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_the_limits_of_control_groups(membership, files, monkeypatch):
    for name, text in (files | {"own": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", Path("own"))
    monkeypatch.setattr(machine, "MOUNT", Path())
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.usable_cores(), machine.usable_memory()) == (2, 5000)


def twice(x):
    return 2 * x


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_an_empty_cache_file_is_mended_and_a_full_disk_costs_only_time(ending, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path("cache").resolve()))
    with mock.patch("numba.core.caching.IndexDataCacheFile.save", side_effect=OSError(28, "full")):
        assert kernel(twice)(2) == 4
    kernel(twice)(2)
    next(Path("cache").rglob(f"*.{ending}")).write_bytes(b"")
    assert kernel(twice)(2) == (again := kernel(twice))(2) == 4 and again.compiled.stats.cache_hits


def test_torch_in_any_state():
    torch, rng = pytest.importorskip("torch"), np.random.default_rng(0)
    log = pd.DataFrame({"item_id": rng.integers(5, size=900), "x": rng.integers(2, size=900)})
    log["click"] = 1 * (log["item_id"] == log["x"])

    def learned():
        items = pd.DataFrame({"item_id": range(5)})
        return om.learn(log, items, "uniform", context=["x"], objective="likelihood").recommend()

    expected = learned()
    try:
        torch.set_default_dtype(torch.float64)
        with torch.inference_mode():
            pd.testing.assert_frame_equal(learned(), expected)
            assert torch.is_inference_mode_enabled()
    finally:
        torch.set_default_dtype(torch.float32)


def contents():
    return {path.name: path.read_text() for path in Path("out").iterdir()}


@pytest.mark.parametrize("can_swap", [True, False])
@pytest.mark.parametrize("failing", range(5))
def test_a_folder_is_replaced_whole_or_not_at_all(can_swap, failing, monkeypatch):
    Path("out").mkdir()
    for name in ("a", "b", "theirs"):
        Path("out", name).write_text("old")
    old, calls, replace = contents(), iter(range(9)), Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *pair: 1 / 0 if next(calls) == failing else replace(*pair)
    )
    if not can_swap:
        monkeypatch.setattr(folder, "_swapped", lambda *_: False)
    try:
        with folder.draft_of(Path("out")) as draft:
            for name in "ab":
                (draft / name).write_text("new")
    except ZeroDivisionError:
        assert contents() == old
    else:
        assert contents() == old | {"a": "new", "b": "new"} and (can_swap or failing == 4)
    assert os.listdir() == ["out"]
