import pandas as pd
import pytest

from benchmarks.randomized.__main__ import main
from tests.randomized import write_open_bandit, write_tax_plans


def test_both_sets_recover_what_the_other_part_earned(tmp_path):
    write_open_bandit(tmp_path)
    write_tax_plans(tmp_path)
    flags = f"--data {tmp_path} --people 100 --logs 2 --store {tmp_path}/rows --out {tmp_path}"
    main(flags.split())
    arms = pd.read_csv(tmp_path / "open-bandit.csv").query("estimator == 'adaptive'")
    assert list(arms["verdict"]) == ["better", "worse"]
    assert list(arms["lift"]) == pytest.approx([7 / 5.5 - 1, 5.5 / 7 - 1], abs=0.06)
    plans = pd.read_csv(tmp_path / "tax-plans.csv", index_col="estimator").loc["adaptive"]
    assert plans["coverage"] > 0.8 and plans["right"] > 0.4
