"""Every form of a policy gives the result of its dense form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obp.ope import InverseProbabilityWeighting, SelfNormalizedInverseProbabilityWeighting
from scipy import sparse, special
from sklearn.naive_bayes import CategoricalNB

import obp_mips as om
from tests.reference import distributions, draw

N, A = 80, 12


def shared(rng):
    probs = distributions(rng, (1, A), 0.2)
    return om.SharedPolicy(probs[0]), np.repeat(probs, N, axis=0)


def segments(rng):
    probs, segment = distributions(rng, (3, A), 0.2), rng.integers(3, size=N)
    return om.SharedPolicy(probs, segment), probs[segment]


def top_k(rng):
    epsilon = rng.choice([0, 0.3])
    actions, probs = rng.random((N, A)).argsort(axis=1)[:, :5], distributions(rng, (N, 5), 0.1)
    dense = np.full((N, A), epsilon / A)
    dense[np.arange(N)[:, None], actions] += (1 - epsilon) * probs
    return om.TopKPolicy(actions, probs, A, epsilon), dense


def softmax(rng):
    contexts, items = rng.normal(size=(N, 3)), rng.normal(size=(A, 3))
    return om.SoftmaxPolicy(contexts, items, 2.0), special.softmax(contexts @ items.T / 2, axis=1)


def scipy_matrix(rng):
    dense = distributions(rng, (N, A), 0.5)
    return [sparse.csr_matrix, sparse.coo_array, sparse.csc_matrix][rng.integers(3)](dense), dense


def broadcast(rng):
    view = np.broadcast_to(distributions(rng, (1, A)), (N, A))
    return view, view.copy()


def column_major(rng):
    dense = distributions(rng, (N, A))
    return np.asfortranarray(dense), dense


FORMS = st.sampled_from([shared, segments, top_k, softmax, scipy_matrix, broadcast, column_major])
MODELS = {
    "known": lambda table, _: om.KnownWeights(table),
    "function": lambda table, _: om.KnownWeights(lambda x, e: table[:, e, range(4)].swapaxes(0, 1)),
    "catalog": lambda _, features: om.CatalogWeights(features),
    "fitted": lambda *_: om.FittedWeights(),
    "classifier": lambda *_: om.ClassifierWeights(CategoricalNB()),
    "density ratio": lambda *_: om.DensityRatioWeights(),
    "learned": lambda *_: om.LearnedWeights(),
}


def make_log(rng, target, logging):
    (compact_target, dense_target), (compact_logging, dense_logging) = target(rng), logging(rng)
    action, context = draw(rng, dense_logging), rng.normal(size=(N, 2))
    log = {"action": action, "context": context, "reward": rng.normal(action % 3 + context[:, 0])}
    return (
        {**log, "action_dist": compact_target, "pi_b": compact_logging},
        {**log, "action_dist": dense_target, "pi_b": dense_logging},
    )


def assert_same(found, expected):
    for name in ("value", "lower", "upper", "weights", "selected_dims"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-4, abs=1e-6)
    assert dict(found.diagnostics) == pytest.approx(dict(expected.diagnostics), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    target=FORMS,
    logging=FORMS,
    cls=st.sampled_from([om.MIPS, om.SelfNormalizedMIPS, om.MarginalizedDoublyRobust, om.OffCEM]),
    method=st.sampled_from([None, "greedy", "exact", "mse"]),
)
def test_any_pairing_gives_the_dense_result(model, seed, target, logging, cls, method):
    rng = np.random.default_rng(seed)
    compact, dense = make_log(rng, target, logging)
    table, features = distributions(rng, (A, 2, 4), 0.1), rng.integers(3, size=(A, 4))
    embed = features[dense["action"]] if model == "catalog" else draw(rng, table[dense["action"]])
    estimator = cls(None, None, method, 2, weight_model=MODELS[model](table, features))
    assert_same(*(estimator.estimate(**log, action_embed=embed) for log in (compact, dense)))


@given(seed=st.integers(0, 10**6), target=FORMS, logging=FORMS)
def test_ips_equals_obps_on_the_dense_form(seed, target, logging):
    compact, dense = make_log(np.random.default_rng(seed), target, logging)
    pscore = dense["pi_b"][np.arange(N), dense["action"]]
    theirs = {**dense, "action_dist": dense["action_dist"][:, :, None], "pscore": pscore}
    for ours, host in [
        (om.IPS(), InverseProbabilityWeighting()),
        (om.SelfNormalizedIPS(), SelfNormalizedInverseProbabilityWeighting()),
    ]:
        assert_same(ours.estimate(**compact), ours.estimate(**dense))
        by_pscore = ours.estimate(**{**compact, "pi_b": None}, pscore=pscore)
        assert by_pscore.value == pytest.approx(host.estimate_policy_value(**theirs))
        assert by_pscore.value == pytest.approx(ours.estimate(**compact).value)


def test_a_memory_mapped_array(tmp_path):
    _, dense = make_log(np.random.default_rng(0), softmax, segments)
    np.save(tmp_path / "target.npy", dense["action_dist"].astype(np.float32))
    mapped = {**dense, "action_dist": np.load(tmp_path / "target.npy", mmap_mode="r")}
    assert_same(om.IPS().estimate(**mapped), om.IPS().estimate(**dense))


def test_a_softmax_of_huge_logits_is_stable():
    target = om.SoftmaxPolicy(np.ones((2, 1)), [[1e5], [1e5 - np.log(3)], [-1e5]])
    result = om.IPS().estimate([1, 1], [0, 1], action_dist=target, pscore=[0.5, 0.5])
    assert result.weights == pytest.approx([1.5, 0.5])


def test_selection_computes_each_softmax_once(monkeypatch):
    from obp_mips.policies.softmax import FactorRows

    rng, blocks, block = np.random.default_rng(0), [], FactorRows.block
    monkeypatch.setattr(FactorRows, "block", lambda *a: blocks.append(1) or block(*a))
    model = om.CatalogWeights(rng.integers(2, size=(A, 4)))
    estimator = om.MIPS(embedding_selection_method="exact", weight_model=model)
    compact = {**make_log(rng, softmax, softmax)[0], "reward": np.ones(N)}
    assert len(estimator.estimate(**compact).selection_path) == 15
    assert len(blocks) == 2
