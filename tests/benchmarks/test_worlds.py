import numpy as np
import pytest

from benchmarks.accuracy import movielens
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


def test_both_movielens_layouts_give_the_same_case(tmp_path):
    rng, genres = np.random.default_rng(0), list("abcdefg")
    member = rng.random((12, 7)) < np.linspace(0.95, 0.2, 7)
    ratings = "".join(f"{u}\t{i}\t{rng.integers(1, 6)}\t0\n" for u in range(9) for i in range(12))
    grouplens, recbole = tmp_path / "grouplens", tmp_path / "recbole"
    files = {
        grouplens / "u.data": ratings,
        grouplens / "u.item": "".join(
            f"{i}|t|01-Jan-{1940 + 5 * i}||u|" + "|".join(map(str, row * 1)) + "\n"
            for i, row in enumerate(member)
        ),
        recbole / "ml-100k.inter": "u\ti\tr\tt\n" + ratings,
        recbole / "ml-100k.item": "id\trelease_year:token\tclass:token_seq\n"
        + "".join(
            f"{i}\t{1940 + 5 * i}\t{' '.join(np.compress(row, genres))}\n"
            for i, row in enumerate(member)
        ),
    }
    for path, text in files.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    first, second = (movielens.load(str(folder)) for folder in (grouplens, recbole))
    assert (first.features == second.features).all()
    assert first.log(50, 0, 0)[2] == second.log(50, 0, 0)[2]
