from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.__main__ import EXPERIMENTS, main
from benchmarks.runner import run as runner
from benchmarks.runner.store import Store
from benchmarks.runner.summary import summarize
from obp_mips import OpenBanditEmbeddingDataset

SMALL = replace(EXPERIMENTS["noise"], quick=(0.5,), estimators=("IPS", "MIPS known"))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_quick_profile_runs_every_estimator(name, tmp_path):
    main([name, "--store", str(tmp_path / "rows.sqlite"), "--jobs", "1"])
    summary = pd.read_csv(tmp_path / "quick" / f"{name}.csv")
    assert set(summary["estimator"]) == set(EXPERIMENTS[name].estimators)
    assert np.isfinite(summary["mse"]).all()


def test_a_stopped_run_resumes_and_a_new_estimator_adds_only_its_rows(tmp_path, monkeypatch):
    calls = []

    def flaky(case):
        calls.append(case.seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return 0.0

    store = tmp_path / "rows.sqlite"
    first = runner.run(SMALL, store=store, jobs=1)
    monkeypatch.setitem(runner.ESTIMATORS, "new", flaky)
    wider = replace(SMALL, estimators=(*SMALL.estimators, "new"))
    with pytest.raises(KeyboardInterrupt):
        runner.run(wider, store=store, jobs=1)
    rows = runner.run(wider, store=store, jobs=1)
    assert calls == [0, 1, 2, 3, *range(3, 10)]
    pd.testing.assert_frame_equal(rows[: len(first)], first)  # Even the timings are the old ones.


def test_results_depend_on_the_seed_alone(tmp_path):
    one, two = (runner.run(SMALL, store=tmp_path / f"{j}.sqlite", jobs=j) for j in (1, 2))
    assert list(one["value"]) == pytest.approx(list(two["value"]))
    assert one["value"].is_unique


def test_an_appendix_pair_and_a_data_path_are_selectable(tmp_path):
    flags = ["--store", str(tmp_path / "rows.sqlite"), "--out", str(tmp_path), "--jobs", "1"]
    data = OpenBanditEmbeddingDataset("random", "all").data_path.parents[1]
    main(["selection", "--beta", "1", "--epsilon", "0.8", *flags])
    main(["open-bandit", "--data-path", str(data), *flags])
    made = {path.name for path in tmp_path.glob("*.png")}
    assert made == {"selection_beta1_epsilon0.8.png", "open-bandit-full.png"}


def test_the_summary_by_hand():
    rows = pd.DataFrame({"value": [1, 3, 10, 18], "truth": [0, 0, 14, 14], "world": [0, 0, 1, 1]})
    (found,) = summarize(
        rows.assign(label=1, estimator="a", seed=range(4), lower=None)
    ).itertuples()
    assert (found.mse, found.squared_bias, found.variance) == (10.5, 2, 8.5)
    assert found.geometric_mse == pytest.approx(np.sqrt(5 * 16))


def test_standardizing_changes_only_the_papers_world():
    points = replace(EXPERIMENTS["generator"], standardize=True).points("full")
    assert [point.setting.get("standardize") for point in points] == [True, False, None]


def test_rows_from_other_code_are_never_mixed_in(tmp_path, monkeypatch):
    path = tmp_path / "rows.sqlite"
    Store(path).add_all({"setting": "a", "seed": k, "estimator": "x", "value": 1} for k in (0, 1))
    monkeypatch.setattr("benchmarks.runner.store.code_fingerprint", lambda: "changed")
    assert Store(path).read("a").empty
    Store(path).add(setting="a", seed=1, estimator="x", value=2)
    assert Store(path).read("a")[["seed", "value"]].to_numpy().tolist() == [[1, 2]]
    monkeypatch.undo()
    assert Store(path).read("a")[["seed", "value"]].to_numpy().tolist() == [[0, 1]]
