import numpy as np
import pytest

from obp_mips import MIPS, SharedPolicy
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


def as_function(log):
    table = log["p_e_a"]
    return {**log, "p_e_a": lambda x, e: table[:, e, np.arange(3)].transpose(1, 0, 2)}


MISFITS = {
    "categories shifted": lambda log: {"action_embed": (log["action_embed"] + 1) % 4},
    "actions in another order": lambda log: {"p_e_a": log["p_e_a"][::-1]},
    "dimensions swapped": lambda log: {"action_embed": log["action_embed"][:, [1, 0, 2]]},
    "a stale table": lambda log: {"p_e_a": log["p_e_a"] ** 3 / (log["p_e_a"] ** 3).sum(1)[:, None]},
}


@pytest.mark.parametrize("form", [dict, as_function])
@pytest.mark.parametrize("misfit", MISFITS)
def test_embeddings_that_do_not_fit_p_e_a(misfit, form):
    log, _ = paper_log(n=3000)
    assert warned(MIPS().estimate(**form(log | MISFITS[misfit](log))), "does not fit `p_e_a`")


@pytest.mark.parametrize("seed", range(8))
def test_embeddings_that_fit_raise_no_alarm(seed):
    log, _ = paper_log(seed, 1500, 10 * 2**seed, p_e_a_param_std=seed / 2)
    assert not any(warned(MIPS().estimate(**form(log)), "`p_e_a`") for form in (dict, as_function))


@pytest.mark.parametrize("n_actions", [2, 40])
@pytest.mark.parametrize("known", [False, True])
def test_an_embedding_set_by_the_action_and_the_context_together(n_actions, known):
    """Neither alone says anything of it."""
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=(3000, 3)), rng.integers(n_actions, size=3000)
    embed = ((x[:, 1] > 0) == action % 2) * 1
    policy = SharedPolicy(np.full(n_actions, 1 / n_actions))
    p_e_a = np.full((n_actions, 2, 1), 0.5) if known else None
    found = MIPS().estimate(embed, action, embed[:, None], policy, policy, x, p_e_a)
    assert warned(found, "dimension 0 depends on the context")
