"""A small shop as tables, with the arrays that they stand for."""

import numpy as np
import pandas as pd

N_ITEMS = 24


def make_shop(n=600, seed=0):
    """The logging policy depends on the slot, which is 1 or 3, and so does the reward."""
    rng = np.random.default_rng(seed)
    ids = np.array([f"{3 * i + 1:03d}" for i in range(N_ITEMS)])
    colour, size = np.arange(N_ITEMS) % 3, np.arange(N_ITEMS) % 2
    items = pd.DataFrame(
        {"item_id": ids, "colour": np.array(["rosé", "blue", None])[colour], "size": size + 0.5}
    )
    logging = np.where(colour == np.array([[0], [1]]), 4, 1) / 48
    good = np.where(colour == 2, 1 / 8, 0) * np.ones((2, 1))
    rate = 0.1 + 0.4 * (colour == 2) + np.array([[0.3], [0]])
    slot = rng.integers(2, size=n)
    action = (logging[slot].cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    logs = pd.DataFrame(
        {
            "item_id": ids[action],
            "slot": 2 * slot + 1,
            "click": rng.binomial(1, rate[slot, action]),
            "p": logging[slot, action],
        }
    )

    def table(probs):
        key, item = np.nonzero(probs)
        return pd.DataFrame(
            {"slot": 2 * key + 1, "item_id": ids[item], "probability": probs[key, item]}
        )

    tables = {"logs": logs, "items": items, "target": table(good), "logging": table(logging)}
    arrays = {
        "reward": logs["click"],
        "action": action,
        "pi_b": logging[slot],
        "action_dist": good[slot],
    }
    return tables, arrays, np.c_[colour, size], (good * rate).sum(axis=1).mean()


def figures(report):
    """Every estimate and interval in a report, as one list."""
    found = [c.difference for c in report.comparisons]
    for policy in report.policies.values():
        found += [*policy.estimates.values(), policy.lift]
    return [number for interval in found for number in vars(interval).values()]


def write_csvs(folder, tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in tables}
