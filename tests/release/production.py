"""A small log of each kind that production gives, for a release's values. Public names only."""

import numpy as np
import pandas as pd

import obp_mips as om

N_USERS, N_ITEMS, N_ROUNDS, POOL_SIZE = 30, 12, 2400, 6
START = pd.Timestamp("2024-03-04")
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 3})
ESTIMATORS = ["ips", "snips", "mips", "snmips"]
JOB = """\
logs = "logs.csv"
items = "items.csv"
pool = "pools.csv"
request = "request"
position = "slot"
slot_weights = [1, 0.7]
estimators = ["snips", "ips", "mips"]
json = true

[events.click]
table = "clicks.csv"
within = "10min"

[logging]
table = "production.csv"
epsilon = 1
explore_slots = [2]
distinct = true

[target.new]
table = "new.csv"
"""


def scores(seed):
    return np.random.default_rng(seed).random((N_USERS, N_ITEMS))


def table(score):
    user, item = np.divmod(np.arange(score.size), N_ITEMS)
    return pd.DataFrame({"user_id": user, "item_id": item, "score": score.ravel()})


def ranked(seed, **rule):
    return om.Ranked(table(scores(seed)), top_k=1, **rule)


def rounds(rng):
    """One every eight minutes, for thirteen days."""
    time = START + pd.to_timedelta(8 * np.arange(N_ROUNDS), "min")
    return pd.DataFrame({"timestamp": time, "user_id": rng.integers(N_USERS, size=N_ROUNDS)})


def served(logs, score, rng):
    """The best item of each round's scores or, half of the time, a random one."""
    explores = rng.random(N_ROUNDS) < 0.5
    item = np.where(explores, rng.integers(N_ITEMS, size=N_ROUNDS), score.argmax(axis=1))
    return logs.assign(item_id=item, click=rng.binomial(1, 0.1 + 0.15 * (item % 3)))


def plain_log(rng):
    logs = rounds(rng)
    return served(logs, scores(0)[logs["user_id"]], rng)


def pooled_log(rng):
    """Two slots. The first has the best item of the pool, and the second any other."""
    requests = rounds(rng).assign(request=range(N_ROUNDS))
    pool = rng.random((N_ROUNDS, N_ITEMS)).argsort(axis=1)[:, :POOL_SIZE]
    best = np.take_along_axis(scores(0)[requests["user_id"]], pool, 1).argmax(axis=1)
    other = (best + rng.integers(1, POOL_SIZE, size=N_ROUNDS)) % POOL_SIZE
    item = np.take_along_axis(pool, np.column_stack([best, other]), 1).ravel()
    logs = requests.loc[requests.index.repeat(2)].assign(slot=[1, 2] * N_ROUNDS, item_id=item)
    logs["click"] = rng.binomial(1, (0.1 + 0.15 * (item % 3)) * np.tile([1, 0.7], N_ROUNDS))
    pools = pd.DataFrame({"request": np.arange(pool.size) // POOL_SIZE, "item_id": pool.ravel()})
    return logs.reset_index(drop=True), pools


def clicks_of(logs):
    clicks = logs.loc[logs["click"] == 1, ["timestamp", "user_id", "item_id"]]
    return clicks.assign(timestamp=clicks["timestamp"] + pd.Timedelta("1min"))


def pools(rng):
    logs, pool = pooled_log(rng)
    logging = om.Ranked(table(scores(0)), epsilon=1, explore_slots=[2], distinct=True)
    given = {"logs": logs, "pool": pool, "target": om.Ranked(table(scores(1))), "logging": logging}
    return given | {"request": "request", "position": "slot", "slot_weights": [1, 0.7]}


def events(rng):
    logs = plain_log(rng)
    orders = clicks_of(logs)[::2].assign(price=lambda rows: 5.0 + rows["item_id"])
    tables = {
        "click": om.Events(clicks_of(logs), "5min"),
        "sales": om.Events(orders, "1d", "price"),
    }
    return {"logs": logs.drop(columns="click"), "events": tables}


def versions(rng):
    logs, second = rounds(rng), START + pd.Timedelta("7d")
    is_later = (logs["timestamp"] >= second).to_numpy()[:, None]
    score = np.where(is_later, scores(2)[logs["user_id"]], scores(0)[logs["user_id"]])
    weeks = table(scores(0)).assign(valid_from=START), table(scores(2)).assign(valid_from=second)
    logging = om.Ranked(pd.concat(weeks), top_k=1, epsilon=0.5)
    return {"logs": served(logs, score, rng), "logging": logging}


def arms(rng):
    logs = rounds(rng)
    is_new = (logs["user_id"] % 2 == 1).to_numpy()
    score = np.where(is_new[:, None], scores(2)[logs["user_id"]], scores(0)[logs["user_id"]])
    logs = served(logs, score, rng).assign(arm=np.where(is_new, "new", "old"))
    logging = {"old": ranked(0, epsilon=0.5), "new": ranked(2, epsilon=0.5)}
    return {"logs": logs, "arm": "arm", "logging": logging}


def counts(rng):
    cells = plain_log(rng).groupby(["user_id", "item_id"])["click"]
    return {"logs": cells.agg(click="sum", shown="size").reset_index(), "count": "shown"}


def thinning(rng):
    logs = plain_log(rng)
    kept = logs[(logs["click"] == 1) | (rng.random(N_ROUNDS) < 0.25)]
    return {"logs": kept.assign(weight=4.0 - 3 * kept["click"]), "sample_weight": "weight"}


CASES = {case.__name__: case for case in (pools, events, versions, arms, counts, thinning)}


def arguments(name):
    usual = {"items": ITEMS, "target": ranked(1), "logging": ranked(0, epsilon=0.5)}
    return usual | {"estimators": ESTIMATORS} | CASES[name](np.random.default_rng(3))


def values(report):
    """By reward and estimator, the value and its standard error."""
    found = {"rounds": [report.n_rounds, report.n_left_out]}
    for reward, result in report.rewards.items():
        (policy,) = result.policies.values()
        intervals = {"logged": result.logged, "lift": policy.lift, **policy.estimates}
        found |= {f"{reward} {k}": [one.value, one.std_error] for k, one in intervals.items()}
    return found


def job_tables():
    """Those of `JOB`: pools, events and versions at once."""
    logs, pool = pooled_log(np.random.default_rng(4))
    return {
        "logs": logs.drop(columns="click"),
        "clicks": clicks_of(logs),
        "pools": pool,
        "items": ITEMS,
        "production": table(scores(0)).assign(valid_from=START),
        "new": table(scores(1)),
    }
