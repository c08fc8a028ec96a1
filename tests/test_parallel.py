import multiprocessing

import joblib
import pytest

from obp_mips import MIPS, LearnedWeights, MarginalizedDoublyRobust
from tests.reference import random_log


def value():
    """Through the threaded kernels, gradient boosting and torch."""
    log = random_log(n=1000, n_actions=300)
    estimators = MarginalizedDoublyRobust(), MIPS(weight_model=LearnedWeights())
    return [estimator.estimate(**log).value for estimator in estimators]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_can_estimate_after_its_parent():
    expected = value()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(value).get(timeout=60) == expected


def test_threads_can_estimate_at_once():
    found = joblib.Parallel(4, prefer="threads")(joblib.delayed(value)() for _ in range(4))
    assert found == [value()] * 4
