import multiprocessing
import time
from contextlib import ExitStack

import joblib
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

from obp_mips import MIPS, LearnedWeights, MarginalizedDoublyRobust
from obp_mips.numerics.threads import one_blas_thread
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


def test_the_callers_blas_threads_come_back_when_overlapping_calls_end():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = ExitStack(), ExitStack()
        first.enter_context(one_blas_thread)
        second.enter_context(one_blas_thread)
        first.close()
        assert counts() == {1}
        second.close()
        assert counts() == {2}


def test_no_two_threads_are_in_scikit_learn_at_once(monkeypatch):
    """It changes the process's warning filters there, which is not safe in threads."""
    monkeypatch.setattr("obp_mips.numerics.threads.n_threads", lambda: 4)
    inside, most = [], []

    def watched(method):
        def call(*args, **kwargs):
            inside.append(None)
            time.sleep(0.005)
            most.append(len(inside))
            result = method(*args, **kwargs)
            inside.pop()
            return result

        return call

    for cls in (Ridge, HistGradientBoostingRegressor):
        for name in ("fit", "predict"):
            monkeypatch.setattr(cls, name, watched(getattr(cls, name)))
    for model in (None, Ridge()):
        n_calls = len(most)
        MarginalizedDoublyRobust(reward_model=model).estimate(**random_log(n=600))
        assert len(most) > n_calls and max(most) == 1
