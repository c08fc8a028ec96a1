import numpy as np
import pytest

from obp_mips.numerics.categories import encode
from obp_mips.rewards.base import Inputs
from obp_mips.rewards.boosting import BoostedModel
from obp_mips.rewards.crossfit import Training
from obp_mips.rewards.linear import Linear, LinearModel

RNG = np.random.default_rng(0)
X, E, PRICE = RNG.normal(size=(3000, 2)), RNG.integers(3, size=(3000, 2)), RNG.normal(size=3000)
NOISE = RNG.normal(scale=0.5, size=3000)


@pytest.mark.parametrize(
    ("mean", "kind", "tolerance"),
    [
        (1e3 + X[:, 0] * E[:, 0] - E[:, 1] + X[:, 1] * PRICE, LinearModel, 0.01),
        (2.0 * (E[:, 0] == E[:, 1]) + np.abs(X[:, 0]), BoostedModel, 0.08),
    ],
)
def test_the_better_model_is_chosen_and_fits(mean, kind, tolerance):
    inputs, folds = (
        Inputs(X, encode(np.c_[E, PRICE], "e")),
        np.arange(3000) % 4,
    )
    training = Training(inputs, mean + NOISE, folds, 0)
    fit = training.boosted_if_better(training.fit(Linear()))
    assert all(isinstance(predictor, kind) for predictor in fit.predictors)
    assert np.mean((fit(X, folds)(inputs.embedding) - mean) ** 2) < tolerance


def test_a_dimension_of_pure_noise_is_shrunk_away():
    inputs = Inputs(X, encode(np.arange(3000)[:, None] % 300, "e"))
    assert Linear()(inputs, NOISE)(X)(inputs.embedding).var() < 0.02 * NOISE.var()
