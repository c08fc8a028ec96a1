"""A part of the log is sampled from all of its own rounds. Here a sample is made small."""

from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.engine import passes as visits
from obp_mips.engine.source import Share, Whole
from obp_mips.log import Log, Summary, rounds

N = 30_000
RNG = np.random.default_rng(0)
LOG = pd.DataFrame({"item_id": RNG.integers(6, size=N), "click": RNG.integers(2, size=N)})
LOG["device"] = RNG.choice(["phone", "desk", "tv"], N, p=[0.9, 0.085, 0.015])
ITEMS = pd.DataFrame({"item_id": range(6), "kind": [0, 1] * 3})
TARGET = pd.DataFrame({"item_id": [0], "probability": [1.0]})


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 1000)


def segments(logs):
    report = om.evaluate(logs, ITEMS, TARGET, "uniform", by="device", estimators="adaptive")
    return {name: segment.policies["target"] for name, segment in report.segments.items()}


def test_a_small_segment_is_fitted_on_all_its_rounds(tmp_path):
    whole, n_tv = segments(LOG), (LOG["device"] == "tv").sum()
    sizes = {name: len(policy.sample_weights) for name, policy in whole.items()}
    assert sizes == {"phone": 1000, "desk": 1000, "tv": n_tv}
    assert whole["tv"].estimator == "adaptive"
    for i, rows in enumerate(np.split(np.arange(N), [100, 20_000])):
        LOG.iloc[rows].to_parquet(tmp_path / f"{i}.parquet")
    for name, policy in segments(tmp_path).items():
        assert policy.value == pytest.approx(whole[name].value)


def test_many_values_share_a_bound_and_none_gets_less_than_its_slice(monkeypatch):
    monkeypatch.setattr(visits, "SEGMENT_SAMPLES", 1)
    sizes = {name: len(policy.sample_weights) for name, policy in segments(LOG).items()}
    assert sizes["desk"] == sizes["tv"] == 333 and 850 < sizes["phone"] < 950


@pytest.mark.parametrize("cuts", [[], [10], [5000, 5001, 25_000]])
@pytest.mark.parametrize("share", [0.02, 0.25])
def test_the_held_out_sample_is_full_and_the_same_in_parts(share, cuts):
    log = Log.checked(LOG["click"], LOG["item_id"], 6)
    held = np.flatnonzero(log.uniforms(0, "holdout") < share)
    parts = (log.take(slice(*ends)) for ends in zip([0, *cuts], [*cuts, N], strict=True))
    surveys = (Share(Whole(part), 0, share, 0).scan(Summary.of) for part in parts)
    sample = reduce(add, filter(None, surveys)).sample
    assert list(sample.number) == list(held[log.take(held).sample(1000)])
    assert len(sample) == min(1000, len(held))
