"""What a policy shows in each round, against every list that it could have made."""

import itertools

import numpy as np
import pandas as pd
import pytest

import obp_mips as om
from obp_mips.options import Options
from obp_mips.policies.pair import Pair
from obp_mips.policies.without_replacement import slot_probabilities
from obp_mips.weights.catalog import CatalogWeighting
from obp_mips.workflows.job import Job
from tests import pools
from tests.pools import ITEMS, N_ITEMS, N_SLOTS, POPULARITY, SCORE, STOCKED, shown
from tests.weeks import scored, vectors

REQUESTS = pools.make_requests(12)
LOG = pools.by_slot(REQUESTS)
POPULAR = pd.DataFrame({"item_id": range(N_ITEMS), "score": POPULARITY})
FACTORS = vectors("user_id", pools.USERS), vectors("item_id", pools.VECTORS)
BOUGHT = pd.DataFrame({"user_id": [0, 1, 2, 2], "item_id": [3, 0, 7, 4]})
RULES = [
    {},
    {"top_k": 3, "epsilon": 0.2},
    {"temperature": 0.7, "epsilon": 0.1},
    {"epsilon": 1, "explore_slots": [2], "distinct": True},
    {"epsilon": 0.3, "explore_slots": [1, 3]},
    {"epsilon": 0.3, "distinct": True},
    {"top_k": 4, "distinct": True, "epsilon": 0.5, "explore_slots": [2, 3]},
    {"temperature": 0.5, "distinct": True},
    {"temperature": 2, "top_k": 4, "distinct": True, "epsilon": 0.4, "explore_slots": [3]},
]


def opened(policy, items=ITEMS, log=LOG, **options):
    """The policy as it was read, the decoded log, and the catalogue."""
    given = Options(
        log, items, logging="uniform", position="position", request="request", **options
    )
    prepared = Job.checked(given).prepare({"new": policy})
    rounds = prepared.rounds
    return prepared.inputs.targets["new"].policy, rounds.scan(lambda log: log), prepared.catalog


def dense(policy, **options):
    policy, log, _ = opened(policy, **options)
    return policy.at(log, "new").block(slice(None))


def offer_of(request, has_pool=True, has_stock=False, skips=False):
    offer = set(request.pool if has_pool else range(N_ITEMS))
    offer &= set(pools.in_stock(request.d) if has_stock else offer)
    return sorted(offer - set(BOUGHT["item_id"][(BOUGHT["user_id"] == request.user_id) & skips]))


def expected(score=SCORE, limits=(), **rule):
    each = (shown(score[r.user_id], offer_of(r, *limits), **rule) for r in REQUESTS.itertuples())
    return np.vstack(list(each))


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize(
    "limits",
    [(True, False, False), (True, True, True), (False, True, True), (False, False, False)],
    ids=str,
)
def test_lists_and_factors_show_what_enumeration_gives(rule, limits):
    has_pool, has_stock, skips = limits
    given = rule | {"skip": BOUGHT if skips else None}
    options = {"items": STOCKED if has_stock else ITEMS, "pool": "pool" if has_pool else None}
    truth = expected(SCORE, limits, **rule)
    for policy in (om.Ranked(scored(SCORE), **given), om.Factors(*FACTORS, **given)):
        policy, log, _ = opened(policy, **options)
        rows, shares = policy.at(log, "new"), {1: 0.5, 2: 0.3, 3: 0.2}
        np.testing.assert_allclose(rows.block(slice(0, len(log))), truth, atol=1e-6)
        np.testing.assert_allclose(rows.mass, truth.sum(axis=0), atol=1e-5)
        mixed = np.einsum("k,rka->ra", list(shares.values()), truth.reshape(-1, N_SLOTS, N_ITEMS))
        every = np.tile(np.arange(N_ITEMS), (len(log), 1))
        pooled = policy.pooled(shares).at(log, "new").probabilities(every)
        np.testing.assert_allclose(pooled, np.repeat(mixed, N_SLOTS, axis=0), atol=1e-6)


@pytest.mark.parametrize("pool", ["pool", None])
def test_draws_and_weights_on_features_follow_the_probabilities(pool):
    rule = {"epsilon": 0.6, "distinct": True}
    policy, log, catalog = opened(om.Ranked(scored(SCORE), **rule, skip=BOUGHT), STOCKED, pool=pool)
    rows, truth = policy.at(log, "new"), expected(SCORE, (pool, True, True), **rule)
    drawn = rows.sample(np.tile((np.arange(20_000) + 0.5) / 20_000, (len(log), 1)))
    shares = np.array([np.bincount(own, minlength=N_ITEMS) for own in drawn]) / 20_000
    np.testing.assert_allclose(shares, truth, atol=0.01)
    assert not shares[truth == 0].any()
    weighting = CatalogWeighting(Pair(log, rows, rows), None, catalog)
    is_alike = np.arange(N_ITEMS) % 3 == log.action[:, None] % 3
    marginal = weighting.marginals(rows, rows, weighting.logged(), [(0,)])[0][0]
    np.testing.assert_allclose(marginal, (truth * is_alike).sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("spread", [0.01, 1, 5, 40, 1000])
@pytest.mark.parametrize(("n_items", "n_slots"), [(2, 2), (3, 5), (8, 5), (14, 14)])
def test_a_softmax_without_replacement_is_within_its_stated_error(spread, n_items, n_slots):
    logits = np.sort(np.random.default_rng(n_items).normal(size=n_items) * spread)[::-1].copy()
    truth, reached = np.zeros((n_items, n_slots)), {frozenset(): 1.0}
    for slot in range(min(n_items, n_slots)):
        before, reached = reached, {}
        for taken, chance in before.items():
            left = [a for a in range(n_items) if a not in taken]
            odds = np.exp(logits[left] - logits[left[0]])
            for item, p in zip(left, chance * odds / odds.sum(), strict=True):
                truth[item, slot] += p
                reached[taken | {item}] = reached.get(taken | {item}, 0) + p
    probs = slot_probabilities(np.array([0, n_items]), logits, n_slots)
    np.testing.assert_allclose(probs, truth, rtol=0, atol=1e-10)


def test_a_long_softmax_fills_each_slot_once():
    logits = np.sort(np.random.default_rng(0).normal(size=300) * 2)[::-1].copy()
    probs = slot_probabilities(np.array([0, 300]), logits, 50)
    np.testing.assert_allclose(probs.sum(axis=0), 1, atol=1e-9)


def test_a_candidate_with_its_own_retrieval_keeps_only_to_the_stock():
    policy = om.Factors(*FACTORS, beyond_pool=True)
    np.testing.assert_allclose(
        dense(policy, items=STOCKED, pool="pool"), expected(SCORE, (False, True))
    )


def test_factors_look_past_their_first_ranks_if_those_are_out_of_stock(monkeypatch):
    monkeypatch.setattr("obp_mips.prepare.policies.factors.FACTOR_DEPTH", 3)
    np.testing.assert_allclose(
        dense(om.Factors(*FACTORS), items=STOCKED), expected(SCORE, (False, True))
    )


def test_equal_scores_in_a_pool_go_by_the_item_table():
    users, items = vectors("user_id", np.ones((6, 2))), vectors("item_id", np.ones((N_ITEMS, 2)))
    by_number = np.tile(-np.arange(N_ITEMS), (6, 1))
    np.testing.assert_allclose(dense(om.Factors(users, items), pool="pool"), expected(by_number))


def test_probabilities_are_rescaled_within_the_pool():
    table = POPULAR.assign(probability=np.exp(POPULARITY) / np.exp(POPULARITY).sum()).drop(
        columns="score"
    )
    truth = expected(np.tile(POPULARITY, (6, 1)), temperature=1)
    np.testing.assert_allclose(dense(table, pool="pool"), truth, atol=1e-9)


# Users 0 and 1 have no list, and the others' hold two items.
SHORT = np.where((np.sort(SCORE)[:, [-2]] <= SCORE) & (np.arange(6)[:, None] > 1), SCORE, -np.inf)
FILLED = np.where(np.isfinite(SHORT), SHORT + 100, POPULARITY)


@pytest.mark.parametrize(
    "rule", [{}, {"top_k": 4}, {"epsilon": 0.5, "explore_slots": [1, 2], "distinct": True}], ids=str
)
@pytest.mark.parametrize("pool", ["pool", None])
def test_a_fallback_serves_strangers_and_fills_short_lists(rule, pool):
    policy = om.Ranked(scored(SHORT), fallback=POPULAR, **rule)
    np.testing.assert_allclose(
        dense(policy, pool=pool), expected(FILLED, (pool,), **rule), atol=1e-12
    )


def test_a_fallback_keeps_a_rule_of_its_own_and_may_have_its_own_fallback():
    nobody = pd.DataFrame({"user_id": [77], "item_id": [0], "rank": [1]})
    fallback = om.Ranked(nobody, fallback=om.Ranked(POPULAR, top_k=2))
    policy = om.Factors(FACTORS[0][2:], FACTORS[1], fallback=fallback)
    is_known = LOG[["user_id"]].to_numpy() > 1
    truth = np.where(is_known, expected(), expected(np.tile(POPULARITY, (6, 1)), top_k=2))
    assert 0 < is_known.mean() < 1
    np.testing.assert_allclose(dense(policy, pool="pool"), truth)


@pytest.mark.parametrize("zero", [0, 0.0], ids=repr)
def test_a_fallback_explores_though_its_policy_does_not(zero):
    fallback = om.Ranked(POPULAR, epsilon=0.5)
    policy = om.Factors(FACTORS[0][2:], FACTORS[1], epsilon=zero, fallback=fallback)
    is_known = LOG[["user_id"]].to_numpy() > 1
    truth = np.where(is_known, expected(), expected(np.tile(POPULARITY, (6, 1)), epsilon=0.5))
    np.testing.assert_allclose(dense(policy, pool="pool"), truth)


def test_a_uniform_fallback_draws_among_the_items_that_are_left():
    probs = dense(om.Ranked(scored(SHORT), fallback="uniform", distinct=True), pool="pool")
    for request, own in zip(
        REQUESTS.itertuples(), probs.reshape(-1, N_SLOTS, N_ITEMS), strict=True
    ):
        score = SHORT[request.user_id]
        listed = sorted((a for a in request.pool if np.isfinite(score[a])), key=lambda a: -score[a])
        free = np.isin(range(N_ITEMS), np.setdiff1d(request.pool, listed))
        truth = itertools.chain(np.eye(N_ITEMS)[listed], itertools.repeat(free / free.sum()))
        np.testing.assert_allclose(own, list(itertools.islice(truth, N_SLOTS)), atol=1e-12)


def test_a_retrained_policy_has_the_fallback_of_each_version():
    def train(past):
        latest = POPULAR.assign(score=np.roll(POPULARITY, past["d"].max() // 2))
        return om.Ranked(scored(SHORT), fallback=latest)

    log = pools.by_slot(requests := pools.make_requests(60))
    probs = dense(om.Retrained(train, "2d"), log=log, pool="pool")
    truth = [
        shown(
            np.where(
                np.isfinite(own := SHORT[r.user_id]), own + 100, np.roll(POPULARITY, r.d // 2 - 1)
            ),
            r.pool,
        )
        for r in requests[requests["d"] >= 2].itertuples()
    ]
    np.testing.assert_allclose(probs, np.vstack(truth))
