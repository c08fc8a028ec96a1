import numpy as np
import pytest

from obp_mips import MIPS
from tests.reference import paper_log, warned, without


def fitted(log):
    return MIPS().estimate(**without(log, "p_e_a"))


@pytest.mark.parametrize("seed", range(8))
def test_a_sound_world_raises_no_alarm(seed):
    assert not warned(fitted(paper_log(seed, 3000, 300)[0]), "FittedWeights assumes")


def test_dependent_dimensions_are_found():
    log, _ = paper_log(n=3000, n_actions=300)
    log["action_embed"][::4, 2] = log["action_embed"][::4, 0]
    assert warned(fitted(log), "dimensions 0 and 2 depend on each other")


@pytest.mark.parametrize("trigger", [lambda x: x > 1, lambda x: np.abs(x) > 1.3])
def test_dependence_on_the_context_is_found(trigger):
    log, _ = paper_log(n=3000, n_actions=300)
    log["action_embed"][trigger(log["context"][:, 0]), 1] = 0
    assert warned(fitted(log), "dimension 1 depends on the context")


def test_actions_never_logged_are_reported_only_where_they_matter():
    log, _ = paper_log(n=300, n_actions=1000)
    assert warned(fitted(log), "never logged")
    assert not warned(MIPS().estimate(**log), "never logged")


def test_an_amount_stored_as_integers_is_reported():
    log, _ = paper_log()
    amount = np.random.default_rng(0).normal(log["action"])[:, None]
    assert warned(fitted({**log, "action_embed": np.rint(1e4 * amount)}), "seldom shows one twice")
    assert not warned(fitted({**log, "action_embed": amount}), "seldom shows one twice")
