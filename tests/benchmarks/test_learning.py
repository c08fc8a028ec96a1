import pandas as pd
import pytest

from benchmarks.learning import cases, nulls
from benchmarks.learning.__main__ import ALS, BASELINE, BOOSTING, main, ratios


def test_ratios_by_hand():
    values = {
        "auto": 0.6,
        BASELINE: 0.3,
        "QLearner": 0.2,
        "IPWLearner": 0.4,
        ALS: 0.5,
        BOOSTING: 0.15,
    }
    rows = [
        {"setting": name, "logging": "any", "seed": 0, "estimator": k, "value": v, "best": 1.0}
        for name in ("jester", cases.SYNTHETIC)
        for k, v in values.items()
    ]
    assert list(ratios(pd.DataFrame(rows)).values()) == pytest.approx([2, 1.5, 1.2, 4, 0.4 / 0.6])


def test_the_commands_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cases, "N_ROUNDS", 2000)
    flags = ["categories", "--jobs=1", f"--store={tmp_path}/rows.sqlite"]
    main([*flags, "--logging", "uniform", "--methods", BASELINE, "greedy", "IPWLearner"])
    assert pd.read_csv(tmp_path / "rows.csv")["value"].between(0.03, 0.2).tolist() == [True] * 3
    monkeypatch.setattr(nulls, "N_ROUNDS", 2000)
    monkeypatch.setattr(nulls, "LOGGING", ["uniform"])
    nulls.main([*flags[:2], f"--store={tmp_path}/nulls.sqlite", "--seeds=1"])
    assert "holds 0 in 100.0% of 1 logs" in capsys.readouterr().out
