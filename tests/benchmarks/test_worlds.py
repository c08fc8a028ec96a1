import numpy as np
import pytest

from benchmarks.accuracy.harder import World
from obp_mips import MIPS


@pytest.mark.parametrize(
    "family", ["nonlinear", "non-additive", "direct effect", "dependent", "contextual", "clicks"]
)
def test_the_logs_agree_with_the_true_value(family):
    world = World(family, n_actions=5, seed=100)
    log, target = world.log(100_000, 0)
    q = world.expected_reward(log["context"])
    error = log["reward"] - q[np.arange(100_000), log["action"]]
    assert abs(error.mean()) < 4 * error.std() / np.sqrt(100_000)
    if family != "direct effect":
        result = MIPS().estimate(**log, action_dist=target, alpha=0.001)
        assert result.lower < world.true_value < result.upper
