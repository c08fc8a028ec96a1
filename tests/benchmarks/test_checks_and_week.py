"""The figures of `benchmarks.checks`, and the exact lifts of `benchmarks.week`."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.checks.run import summary
from benchmarks.week.world import World


def test_the_summary_of_four_cases():
    rows = pd.DataFrame(
        {
            "truth": [2, 2, 0.5, 1.1],
            "verdict": ["better", "cannot tell", "better", "better"],
            "leak": ["none", "trained", "unchecked", "none"],
        }
    ).assign(logged=1, lower=0, upper=0.5, least=-1, most=0.5, form="stated")
    found = summary(rows, ["form"]).loc["stated"]
    assert list(found[["right", "wrong", "accused"]]) == pytest.approx([1 / 3, 1 / 4, 1 / 4])
    assert list(found[["interval_covers", "ranges_cover", "clear"]]) == [1 / 4, 2 / 4, 3]


@pytest.mark.parametrize("lift", [-0.05, 0, 0.2])
def test_a_candidate_has_just_the_lift_that_was_asked_for(lift):
    appeal, visits = np.tile(np.linspace(0.14, 0.26, 50), (4, 1)), np.full(4, 0.25)
    world = SimpleNamespace(appeal=appeal, shop=SimpleNamespace(visits=visits), logged=0.2)
    table = World.with_lift(world, lift, 0)
    assert table["probability"].min() >= 0 and table["probability"].sum() == pytest.approx(1)
    assert table["probability"] @ appeal[0, table["item_id"]] == pytest.approx(0.2 * (1 + lift))
