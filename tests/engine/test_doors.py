"""One engine: the same rounds give the same result, however they are passed in."""

import tempfile
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import obp_mips as om
from obp_mips.log import rounds

N_ROUNDS, N_ITEMS = 700, 18
FEATURES = pd.DataFrame({"kind": list("cab") * 6, "size": np.arange(N_ITEMS) // 9 + 0.5})
CLASSES = {
    "adaptive": om.AdaptiveMIPS,
    "mdr": om.MarginalizedDoublyRobust,
    "mips": om.MIPS,
    "snmips": om.SelfNormalizedMIPS,
    "mips_mse": lambda **options: om.MIPS(embedding_selection_method="mse", **options),
    "ips": lambda **_: om.IPS(),
    "snips": lambda **_: om.SelfNormalizedIPS(),
}


def make_log(seed, logging, direct_effect):
    rng = np.random.default_rng(seed)
    probs, target = rng.dirichlet(np.full(N_ITEMS, 3), 3), rng.dirichlet(np.full(N_ITEMS, 0.3), 3)
    slot, x = np.arange(N_ROUNDS) % 3, rng.normal(size=N_ROUNDS)
    item = (probs[slot].cumsum(axis=1) < rng.random((N_ROUNDS, 1))).sum(axis=1)
    own = direct_effect * rng.normal(size=N_ITEMS)[item]
    log = pd.DataFrame({"item_id": item, "slot": slot + 1, "x": x, "p": probs[slot, item]})
    log["click"] = rng.normal(item % 3 * x + slot + own)
    log["group"], log["device"] = rng.integers(200, size=N_ROUNDS), rng.integers(3, size=N_ROUNDS)
    if logging == "misstated":
        probs = probs[:, ::-1]
    return log, probs, target


def as_table(probs):
    slot, item = np.nonzero(probs)
    return pd.DataFrame({"slot": slot + 1, "item_id": item, "probability": probs[slot, item]})


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])  # Shrinking takes minutes.
@given(
    seed=st.integers(0, 1000),
    name=st.sampled_from(list(CLASSES)),
    logging=st.sampled_from(["stated", "misstated", "propensities", "nothing"]),
    clustered=st.booleans(),
    direct_effect=st.sampled_from([0, 3]),
    sampled=st.sampled_from([300, 10_000]),
    cuts=st.lists(st.integers(1, N_ROUNDS - 1), min_size=1, max_size=3, unique=True),
)
@example(0, "mdr", "stated", True, 3, 300, [100, 650])
@example(4, "adaptive", "stated", True, 3, 300, [250])
@example(5, "adaptive", "propensities", False, 0, 300, [9, 500])
@example(1, "mdr", "nothing", False, 0, 300, [333])
@example(2, "mips", "stated", False, 3, 300, [1, 2])
@example(3, "mips_mse", "propensities", True, 0, 300, [400])
def test_every_door_gives_one_result(seed, name, logging, clustered, direct_effect, sampled, cuts):
    if logging == "nothing" and name in ("ips", "snips"):
        logging = "propensities"
    if logging == "misstated" and name in ("adaptive", "mdr", "mips_mse"):
        logging = "stated"  # Only tables are checked for leaks, and a model heeds no leaked target.
    log, probs, target = make_log(seed, logging, direct_effect)
    slot, is_stated = log["slot"].to_numpy() - 1, logging.endswith("stated")
    arrays = {
        "reward": log["click"],
        "action": log["item_id"],
        "action_dist": target[slot],
        "pi_b": probs[slot] if is_stated else None,
        "pscore": None if logging == "nothing" else log["p"],
        "context": log[["x", "device"]],
        "position": slot,
        "cluster": log["group"] if clustered else None,
    }
    options = {
        "items": FEATURES.assign(item_id=range(N_ITEMS)),
        "target": as_table(target),
        "logging": as_table(probs) if is_stated else None,
        "propensity": None if logging == "nothing" else "p",
        "context": ["x", "device"],
        "position": "slot",
        "cluster": "group" if clustered else None,
        "estimators": [name],
    }
    log["device"] = np.take(["phone", "tablet", "desk"], log["device"])
    with (
        mock.patch.object(rounds, "SAMPLE_ROUNDS", sampled),
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="synchronous"),
    ):
        expected = CLASSES[name](weight_model=om.CatalogWeights(FEATURES)).estimate(**arrays)
        for i, part in enumerate(np.split(np.arange(N_ROUNDS), sorted(cuts))):
            rows = log.iloc[part]
            rows.to_csv(f"{folder}/{i}.csv") if i % 2 else rows.to_parquet(f"{folder}/{i}.parquet")
        for source in (log, folder, dd.from_pandas(log, npartitions=len(cuts) + 1)):
            policy = om.evaluate(source, **options).policies["target"]
            for key, value in vars(policy.estimates[name]).items():
                assert value == pytest.approx(getattr(expected, key), rel=1e-5)
            if logging == "misstated":  # Only tables can say where.
                assert "logging_mismatch" in set(policy.warning_codes) & set(expected.warning_codes)
            elif name == policy.estimator:
                assert policy.warnings == expected.warnings
                assert dict(policy.diagnostics) == pytest.approx(dict(expected.diagnostics), 1e-5)
