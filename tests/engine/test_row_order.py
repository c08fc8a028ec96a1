"""No sample follows a pattern in the order of the rows."""

import numpy as np
import pytest

import obp_mips as om
from obp_mips.log import Log, rounds
from obp_mips.numerics import sampling


@pytest.mark.parametrize("period", [2, 3, 4, 5, 12])
def test_samples_and_folds_hold_every_phase_alike(period):
    log = Log.checked(np.zeros(60_000), np.zeros(60_000), 1)
    folds = log.folds(4, seed=1)
    for rows in (log.sample(60_000 // period), np.flatnonzero(folds == 2)):
        assert np.bincount(rows % period) == pytest.approx(len(rows) / period, rel=0.15)
        assert np.mean(rows) == pytest.approx(30_000, rel=0.03)
    assert list(np.bincount(folds)) == [15_000] * 4


def test_a_sample_is_the_lowest_hashes_wherever_it_starts():
    numbers = np.arange(500, 200_000)
    lowest = np.sort(np.argsort(sampling.uniforms(numbers, 0, "sample"))[:700])
    for form in (numbers, range(500, 200_000)):
        assert list(sampling.sample(form, 700)) == list(lowest)


@pytest.mark.parametrize("n_slots", [2, 3])
@pytest.mark.parametrize("estimator", [om.MIPS(), om.MarginalizedDoublyRobust()])
def test_a_log_in_slot_order(monkeypatch, estimator, n_slots):
    """Each slot favours one kind of item, and only the slot bears on the reward."""
    monkeypatch.setattr(rounds, "SAMPLE_ROUNDS", 4000)
    rng, kind, slot = np.random.default_rng(1), np.arange(12) % n_slots, np.arange(12_000) % n_slots
    logging = 1 + 5.0 * (kind == np.arange(n_slots)[:, None])
    cdf = (logging / logging.sum(axis=1, keepdims=True)).cumsum(axis=1)
    action = (cdf[slot] < rng.random((12_000, 1))).sum(axis=1)
    target = om.SharedPolicy((kind == 0) / (kind == 0).sum())
    reward = rng.normal(slot == 0, 0.2)
    found = estimator.estimate(reward, action, kind[action, None], None, target, position=slot)
    assert found.value == pytest.approx(1 / n_slots, abs=0.02)
