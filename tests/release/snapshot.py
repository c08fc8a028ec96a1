"""What a release promises, as plain values. Only public names and commands are used here.

To record a release, copy this folder's code into that release's checkout, and run there:
`python -m tests.release.snapshot tests/release/NAME`. Never record over an existing one.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pickle
import re
import sqlite3
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import obp_mips as om
from benchmarks.__main__ import main as run_benchmarks
from obp_mips.cli import main as run_command
from tests.release import production

STORED_RUN = ["catalogue", "--jobs", "1"]
BENCHMARKS = ["recommenders.run", "questions.__main__", "learning.__main__", "learning.nulls"]
BENCHMARKS += ["constants.run", "growth.run", "production.run", "serving.run"]
JOB = """\
logs = "logs.csv"
items = "items.csv"
users = "users.csv"
reward = ["click", "spend"]
position = "slot"
request = "request"
by = "device"
estimators = ["snips", "snmips"]
min-lift = "5%"
slot_weights = [1, 0.6]
alpha = 0.1
json = true

[logging]
table = "production.csv"
epsilon = 0.6

[target.new]
table = "new.csv"
epsilon = 0.1

[target.anything]
table = "uniform"
"""


def signature(function):
    return [
        [p.name, p.kind.name, repr(p.default) if p.default is not p.empty else None]
        for p in inspect.signature(function).parameters.values()
        if p.name != "reward_noise_distribution"  # Only one of the hosts has it.
    ]


def signatures():
    """Each public callable, and each method that this package gives a public class."""
    found = {}
    for name in om.__all__:
        public = getattr(om, name)
        if name != "ReliabilityWarning":
            found[name] = signature(public)
        for key, method in inspect.getmembers(public, inspect.isfunction):
            is_inner = key.startswith("_") or key in ("at", "bind")
            if method.__module__.startswith("obp_mips") and not is_inner:
                found[f"{name}.{key}"] = signature(method)
    return found


def flags():
    def of(main, *arguments):
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([*arguments, "--help"])
        return sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", out.getvalue())))

    return {
        "obp-mips": of(run_command),
        "obp-mips check": of(run_command, "check"),
        "obp-mips demo": of(run_command, "demo"),
        "obp-mips evaluate": of(run_command, "evaluate"),
        "obp-mips learn": of(run_command, "learn"),
        "benchmarks": of(run_benchmarks),
    } | {name: of(importlib.import_module(f"benchmarks.{name}").main) for name in BENCHMARKS}


def warning_codes():
    """Those that the source can raise."""
    files = Path(om.__file__).parent.rglob("*.py")
    source = "".join(path.read_text("utf-8") for path in files)
    return sorted(set(re.findall(r'Alert\(\s*"(\w+)"', source)))


def world():
    return om.SyntheticEmbeddingDataset(12, 2, "continuous", beta=-0.5, n_cat_per_dim=3)


def arrays():
    log = world().obtain_batch_bandit_feedback(400)
    return log | {"action_dist": om.epsilon_greedy_policy(log["expected_reward"], 0.2)}


def estimators():
    """Those that fit nothing, and what each must not be passed."""
    log = arrays()
    catalog = om.CatalogWeights(log["action_context"])
    return {
        "ips": (om.IPS(), ()),
        "ips on pscore": (om.IPS(), ("pi_b",)),
        "snips": (om.SelfNormalizedIPS(), ()),
        "mips": (om.MIPS(), ()),
        "mipw": (om.MarginalizedInverseProbabilityWeighting(12), ()),
        "snmips": (om.SelfNormalizedMIPS(weight_model=om.KnownWeights(log["p_e_a"])), ()),
        "greedy": (om.MIPS(embedding_selection_method="greedy"), ()),
        "exact": (om.SelfNormalizedMIPS(None, None, "exact", 2, 0.1), ()),
        "catalog": (om.MIPS(weight_model=catalog), ("action_embed", "p_e_a")),
    }


def described():
    """Inputs as a program may have stored them."""
    return [
        om.Ranked("new.csv", top_k=3, epsilon=0.1, skip="clicked"),
        om.Factors("users.parquet", "items.parquet", temperature=0.5),
        om.Events("orders.csv", "7d", "price"),
    ]


def figures(estimator, withheld):
    found = estimator.estimate(**arrays() | dict.fromkeys(withheld))
    return [found.value, found.lower, found.upper, found.std_error, *found.selected_dims]


def reports():
    rng, ids = np.random.default_rng(0), np.arange(30)
    items = pd.DataFrame({"item_id": ids, "kind": ids % 3, "size": ids // 15})
    slot, probs = rng.integers(2, size=900), rng.dirichlet(np.full(30, 5), 2)
    item = (probs[slot].cumsum(axis=1) < rng.random((900, 1))).sum(axis=1)
    click = rng.binomial(1, 0.1 + 0.2 * (item % 3))
    logs = pd.DataFrame({"item_id": item, "slot": slot, "click": click, "p": probs[slot, item]})
    logs["user"] = rng.integers(300, size=900)
    logging = pd.DataFrame(
        {"slot": np.repeat([0, 1], 30), "item_id": np.tile(ids, 2), "probability": probs.ravel()}
    )
    target = {"a": pd.DataFrame({"item_id": [2, 5, 7], "probability": 1 / 3}), "b": "uniform"}
    plain = ["mips", "snmips", "ips", "snips"]
    options = {
        "default": {"logging": logging},
        "stated": {"logging": logging, "estimators": plain},
        "clustered": {"logging": logging, "estimators": plain, "cluster": "user"},
        "propensities": {"propensity": "p", "position": "slot", "estimators": plain},
        "neither": {"estimators": plain[:2]},
    }
    return {name: om.evaluate(logs, items, target, **given) for name, given in options.items()}


def table_values(found):
    values = {}
    for name, report in found.items():
        for policy in report.policies.values() if name != "default" else ():
            intervals = [*policy.estimates.values(), policy.lift, report.comparisons[0].difference]
            values.setdefault(name, []).extend(x for i in intervals for x in (i.value, i.std_error))
    return values


def shop():
    """The tables of `JOB`: lists of two slots, with two rewards and two kinds of user."""
    rng, user = np.random.default_rng(1), np.repeat(range(20), 2)
    lists = {
        name: pd.DataFrame({"user": user, "item_id": (user * step + [0, 5] * 20) % 12})
        for name, step in (("production", 1), ("new", 3))
    }
    rows = 2 * rng.integers(20, size=1500).repeat(2) + [0, 1] * 1500
    logs = lists["production"].iloc[rows].assign(request=np.arange(3000) // 2, slot=rows % 2 + 1)
    logs["item_id"] = np.where(rng.random(3000) < 0.6, rng.integers(12, size=3000), logs["item_id"])
    logs["click"] = rng.binomial(1, (0.1 + 0.15 * (logs["item_id"] % 3)) * 0.6 ** (rows % 2))
    return {name: table.assign(rank=[1, 2] * 20) for name, table in lists.items()} | {
        "logs": logs.assign(spend=logs["click"] * rng.integers(1, 9, 3000)),
        "items": pd.DataFrame({"item_id": range(12), "kind": np.arange(12) % 3}),
        "users": pd.DataFrame({"user": range(20), "device": ["phone", "desk"] * 10}),
    }


def run_job(text, tables):
    """The JSON that the command prints."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, table in tables.items():
            table.to_csv(f"{scratch}/{name}.csv", index=False)
        Path(scratch, "job.toml").write_text(text)
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert run_command(["evaluate", "--config", f"{scratch}/job.toml"]) == 0
    return out.getvalue().replace(f"{scratch}/", "")


def learn():
    tables = shop()
    logging = om.Ranked(tables["production"], epsilon=0.6)
    given = {"users": tables["users"], "position": "slot", "objective": "greedy"}
    return om.learn(tables["logs"], tables["items"], logging, **given)


def key_paths(value, path=""):
    """Every key of some JSON, with the type of what it holds."""
    if isinstance(value, dict):
        return [found for k, v in value.items() for found in key_paths(v, f"{path}.{k}")]
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return key_paths(value[0], f"{path}[]")
    return [f"{path}: {type(value).__name__}"]


def attributes(report):
    def of(result):
        names = {field.name for field in dataclasses.fields(result)} | set(dir(result))
        return sorted(name for name in names if not name.startswith("_"))

    policy, estimate = report.policies["a"], om.MIPS().estimate(**arrays())
    results = {"Report": report, "policy": policy, "lift": policy.lift, "Estimate": estimate}
    results |= {"comparison": report.comparisons[0], "diagnostics": estimate.diagnostics}
    found = {name: [key for key in of(result) if key != "of"] for name, result in results.items()}
    return found | {"frame": list(report.to_frame()), "path": list(estimate.selection_path)}


def draws():
    def digest(feedback):
        numbers = {k: np.ravel(v) for k, v in feedback.items() if isinstance(v, np.ndarray | float)}
        return {k: float(v @ np.cos(np.arange(len(v)))) for k, v in numbers.items()}

    one = world()
    clicks = om.SyntheticEmbeddingDataset(9, 3, n_deficient_actions=2, n_unobserved_cat_dim=1)
    return {
        "first": digest(one.obtain_batch_bandit_feedback(50)),
        "second": digest(one.obtain_batch_bandit_feedback(50)),
        "named": digest(one.obtain_batch_bandit_feedback(50, random_state=3)),
        "catalog": digest(one.obtain_catalog_bandit_feedback(50, top_k=3, n_users=7)),
        "clicks": digest(clicks.obtain_batch_bandit_feedback(50)),
        "truth": {"value": one.true_policy_value(n_contexts=1000)},
    }


def record(folder):
    folder.mkdir()
    found = reports()
    served = {name: om.evaluate(**production.arguments(name)) for name in production.CASES}
    promised = {
        "signatures": signatures(),
        "flags": flags(),
        "json": key_paths(json.loads(found["default"].to_json())),
        "attributes": attributes(found["default"]),
        "array values": {name: figures(*pair) for name, pair in estimators().items()},
        "table values": table_values(found),
        "draws": draws(),
        "warning codes": warning_codes(),
        "production values": {name: production.values(one) for name, one in served.items()},
        "production json": {
            name: key_paths(one.to_dict()["policies"]) for name, one in served.items()
        },
    }
    text = re.sub(r"\n {3,}|\n  (?=[]}])", "", json.dumps(promised, indent=1))
    (folder / "promised.json").write_text(text + "\n")

    fitting = [om.MarginalizedDoublyRobust(), om.OffCEM(weight_model=om.FittedWeights())]
    fitting += [om.AdaptiveMIPS()]
    fitting += [om.MIPS(weight_model=m) for m in (om.DensityRatioWeights(), om.LearnedWeights())]
    policies = [om.SharedPolicy(np.full(12, 1 / 12))]
    policies += [om.TopKPolicy(np.zeros((400, 1), int), np.ones((400, 1)), 12, epsilon=1.0)]
    policies += [om.SoftmaxPolicy(np.zeros((400, 1)), np.ones((12, 1)))]
    stored = {"plain": estimators(), "fitting": fitting, "uniform policies": policies}
    stored["described"] = described()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))

    (folder / "job.toml").write_text(JOB)
    (folder / "report.json").write_text(json.dumps(json.loads(run_job(JOB, shop()))) + "\n")
    (folder / "production.toml").write_text(production.JOB)
    report = json.loads(run_job(production.JOB, production.job_tables()))
    (folder / "production.json").write_text(json.dumps(report | {"rewards": {}}) + "\n")
    learned = learn()
    learned.save(folder / "learned", top_k=3)
    results = {"report": learned.report, "estimate": om.AdaptiveMIPS().estimate(**arrays())}
    results["arms"] = om.evaluate(**production.arguments("arms") | {"estimators": None})
    (folder / "results.pickle").write_bytes(pickle.dumps(results, protocol=4))

    with tempfile.TemporaryDirectory() as scratch:
        run_benchmarks([*STORED_RUN, "--store", f"{scratch}/rows.sqlite"])
        with contextlib.closing(sqlite3.connect(f"{scratch}/rows.sqlite")) as database:
            (folder / "rows.sql").write_text("\n".join(database.iterdump()) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
