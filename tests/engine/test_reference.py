"""The default estimator gives the numbers of the dense reference that was written from its page."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import obp_mips as om
from obp_mips.estimators import ESTIMATORS, Weighted
from obp_mips.estimators.adaptive.estimator import FittedAdaptive
from tests import adaptive_reference as reference
from tests.reference import draw

N_USERS, N_ITEMS, SEEN = 25, 60, np.array([1, 0.7, 0.45])


class Spy:
    """It keeps each target's sample, for the random numbers and the coding of the columns."""

    def __init__(self):
        self.samples = {}

    def fit(self, sample):
        self.samples.setdefault(sample.target, sample)
        return Weighted()


class World:
    def __init__(self, seed, direct):
        self.rng = rng = np.random.default_rng(seed)
        self.tastes, self.vectors = rng.normal(size=(N_USERS, 3)), rng.normal(size=(N_ITEMS, 3))
        self.items = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 3})
        self.items = self.items.assign(
            size=rng.integers(2, size=N_ITEMS), price=rng.random(N_ITEMS)
        )
        self.appeal = direct * self.tastes @ self.vectors.T + self.items["kind"].to_numpy() - 2

    def policy(self, form, epsilon, user, slot=None):
        """As `evaluate` takes it, and as dense arrays. With slots, the k-th best is in slot k."""
        vectors = self.vectors + self.rng.normal(size=self.vectors.shape)
        scores = self.tastes @ vectors.T
        ranks = (-scores).argsort(axis=1).argsort(axis=1)
        shown = [ranks < 2] if slot is None else [ranks == k for k in range(len(SEEN))]
        probs = (1 - epsilon) * np.array(shown) / shown[0][0].sum() + epsilon / N_ITEMS
        dense = reference.Policy(probs[0 if slot is None else slot, user])
        dense.by_slot, rule = probs[:, user], {"top_k": 2 if slot is None else None}
        if form == "factors":
            users, items = (pd.DataFrame({"vector": list(v)}) for v in (self.tastes, vectors))
            dense.ranks, dense.scores = ranks[user], scores[user]
            tables = users.rename_axis("user"), items.rename_axis("item_id")
            return om.Factors(*tables, epsilon=epsilon, **rule), dense
        owner, item = np.nonzero(ranks < (2 if form == "table" else 9))
        table = pd.DataFrame({"user": owner, "item_id": item})
        if form == "table":
            return om.Ranked(table.assign(probability=0.5), epsilon=epsilon), dense
        dense.ranks, table["rank"] = np.where(ranks < 9, ranks, -1)[user], ranks[owner, item]
        return om.Ranked(table, epsilon=epsilon, **rule), dense

    def rewards(self, kind, chance):
        click = self.rng.random(len(chance)) < chance
        if kind == "ratings":
            return self.rng.normal(3 + 2 * chance, 0.5)
        return click * (self.rng.lognormal(size=len(chance)) if kind == "revenue" else 1.0)


def compare(world, log, policies, monkeypatch, is_known=True, given=(), **options):
    """The model's own result. What follows it is tested with the log alone, and with lists."""
    monkeypatch.setitem(ESTIMATORS, "spy", spy := Spy())
    monkeypatch.setattr(FittedAdaptive, "conclude", FittedAdaptive.by_model)
    monkeypatch.setattr("obp_mips.engine.conclude.for_lists", lambda found, *_: found)
    (logging, dense_logging), targets = policies.pop("logging"), policies
    log = log.assign(x=world.tastes[log["user"], 0], z=world.rng.exponential(size=len(log)))
    report = om.evaluate(
        *(log, world.items, {name: pair[0] for name, pair in targets.items()}),
        logging if is_known else None,
        **{"context": ["x", "z"], "estimators": ["adaptive", "spy"], "random_state": 7} | options,
    )
    sample = spy.samples["a"]
    rounds, features = sample.log, sample.weighting().bayes.catalog.features
    inputs = reference.Log(
        *(rounds.covariates(), log["item_id"].to_numpy(), log["click"].to_numpy(), features.codes),
        {dim: vectors.astype(float) for dim, vectors in features.vectors.items()},
        *(rounds.folds(4, 7), np.argsort(rounds.uniforms(7, "shuffle")), rounds.group),
        **dict(given),
    )
    stated = dense_logging if is_known else None
    model = reference.Regression(inputs, [dense for _, dense in targets.values()], stated)
    for name, (_, dense) in targets.items():
        policy, dense.draws = report.policies[name], sample.weightings[name].draws.actions
        fitted_weights = None if is_known else policy.sample_weights
        slow = reference.by_model(inputs, model, dense, stated, fitted_weights)
        assert astuple(policy.estimates["adaptive"]) == pytest.approx(slow, rel=1e-7)
        assert policy.has_direct_effect == (model.posterior[0] < 0.01)


@pytest.mark.parametrize("kind", ["clicks", "revenue", "ratings"])
@pytest.mark.parametrize(
    ("form", "logged_as", "epsilon", "direct", "n", "cluster"),
    [
        ("table", "stated", 1.0, 0, 700, None),
        ("ranks", "stated", 0.3, 1, 3000, "user"),
        ("ranks", "stated", 0.0, 1, 500, None),
        ("factors", "stated", 0.05, 0.5, 900, None),
        ("ranks", "propensities", 0.2, 1, 900, None),
        ("factors", "propensities", 0.8, 0, 600, "user"),
        ("table", "nothing", 0.5, 0.5, 600, None),
    ],
)
@pytest.mark.usefixtures("few_draws")
def test_single_slots(kind, form, logged_as, epsilon, direct, n, cluster, monkeypatch):
    world = World(n, direct)
    user = world.rng.integers(N_USERS, size=n)
    epsilons = {"logging": epsilon, "a": 0.0, "b": 0.1}
    policies = {name: world.policy(form, share, user) for name, share in epsilons.items()}
    item = draw(world.rng, probs := policies["logging"][1].probs)
    log = pd.DataFrame({"user": user, "item_id": item, "p": probs[np.arange(n), item]})
    log["click"] = world.rewards(kind, expit(world.appeal[user, item]))
    options = {"cluster": cluster, "is_known": logged_as == "stated"}
    if logged_as == "propensities":
        options |= {"propensity": "p", "given": {"propensity": log["p"].to_numpy()}}
    compare(world, log, policies, monkeypatch, **options)


@pytest.mark.parametrize(
    ("kind", "seen"), [("clicks", SEEN), ("revenue", SEEN), ("ratings", np.ones(3))]
)
def test_pooled_lists(kind, seen, monkeypatch):
    world, (request, slot) = World(1, 0.7), np.divmod(np.arange(1800), 3)
    user, examination = world.rng.integers(N_USERS, size=600)[request], seen / seen.mean()
    epsilons = {"logging": 0.4, "a": 0.0, "b": 0.1}
    policies = {name: world.policy("ranks", share, user, slot) for name, share in epsilons.items()}
    item = draw(world.rng, policies["logging"][1].probs)
    log = pd.DataFrame({"user": user, "item_id": item, "request": request, "slot": slot + 1})
    log["click"] = world.rewards(kind, expit(world.appeal[user, item]) * seen[slot])
    for _, dense in policies.values():
        dense.probs = np.tensordot(examination / 3, dense.by_slot, 1)
    options = {"position": "slot", "request": "request", "slot_weights": seen}
    compare(world, log, policies, monkeypatch, given={"examination": examination[slot]}, **options)
