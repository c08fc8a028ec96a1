import numpy as np
import pytest

from obp_mips.learning import examples
from obp_mips.log import Log, Summary
from obp_mips.weights.catalog import CatalogWeights


@pytest.mark.parametrize("most", [10**6, 4000])
def test_without_propensities_the_objectives_weights_undo_the_logging(most, monkeypatch):
    """Logging shows item 1 where x is high. Under uniform logging, each item has the mean x."""
    monkeypatch.setattr(examples, "MAX_ROUNDS", most)
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    action = 1 * (rng.random(20_000) < 1 / (1 + np.exp(-x)))
    whole = Log.checked(rng.random(20_000) < 0.05 + 0.2 * (x > 0), action, 2, context=x[:, None])
    log, counts = examples.Stratified.of(whole).weighted()
    model = CatalogWeights([[0], [1]]).checked(log)
    given = examples.Examples(log, counts, None, Summary.of(whole), model, 0)
    weights = given.uniform_weights(model) * counts
    for rows in (log.action == 0, log.action == 1):
        assert abs(np.average(log.context[rows, 0], weights=counts[rows])) > 0.35
        assert abs(np.average(log.context[rows, 0], weights=weights[rows])) < 0.05
