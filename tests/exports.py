"""A shop's week as its tracker exports it, and the ways in which such exports are damaged.

Users come in sessions, by day more than by night, and production shows each their own few items
again and again. A clean export may hold orders that never came from the recommender.
"""

import uuid

import numpy as np
import pandas as pd

import obp_mips as om

N_USERS, N_ITEMS, N_SLOTS = 400, 60, 3
START, HOUR = pd.Timestamp("2024-03-04"), pd.Timedelta("1h")
ITEMS = pd.DataFrame({"item_id": range(N_ITEMS), "kind": np.arange(N_ITEMS) % 4})
POPULAR = pd.DataFrame({"item_id": range(N_SLOTS), "rank": range(1, N_SLOTS + 1)})
SHARED = {
    "user": ["user_id"],
    "session": ["user_id", "session_id"],
    "request": ["user_id", "session_id", "request_id", "position"],
}


def seconds(values):
    return pd.to_timedelta(np.rint(1000 * values), "ms")


def make_export(seed, shared="request", n_sessions=900, organic=0.0, mean_delay=60):
    """The log, and its orders. A share `organic` of those came from elsewhere."""
    rng = np.random.default_rng(seed)
    hour = (rng.integers(7, size=n_sessions) * 24 + rng.normal(14, 4, n_sessions) % 24) * 3600
    session = np.repeat(np.arange(n_sessions), rng.geometric(0.5, n_sessions))
    time = hour[session] + pd.Series(rng.exponential(90, len(session))).groupby(session).cumsum()
    user = rng.integers(N_USERS, size=n_sessions)[session]
    taste = rng.normal(size=(N_USERS, N_ITEMS))
    shown = np.argsort(-2 * taste[user] - rng.gumbel(size=(len(user), N_ITEMS)))[:, :N_SLOTS]
    requests = pd.DataFrame({"timestamp": START + seconds(time), "user_id": user})
    requests["session_id"] = [f"s{number}" for number in session]
    requests["request_id"] = [str(uuid.UUID(bytes=rng.bytes(16))) for _ in user]
    log = requests.loc[requests.index.repeat(N_SLOTS)].reset_index(drop=True)
    log = log.assign(position=np.tile(np.arange(N_SLOTS) + 1, len(user)), item_id=shown.ravel())

    orders = log[rng.random(len(log)) < 0.1 + 0.05 * (log["item_id"] % 4)]
    later = seconds(1 + rng.exponential(mean_delay, len(orders)))
    orders = orders.assign(timestamp=orders["timestamp"] + later)
    # Half of the others are placed during a session, and half at any time by any customer.
    others = requests.sample(
        round(len(orders) * organic / (1 - organic)), replace=True, random_state=rng
    )
    is_apart = rng.random(len(others)) < 0.5
    others = others.assign(
        timestamp=others["timestamp"] + seconds(rng.normal(0, np.where(is_apart, 86_400, 200))),
        user_id=np.where(is_apart, rng.integers(2 * N_USERS, size=len(others)), others["user_id"]),
        session_id=others["session_id"].mask(is_apart, "other"),
        request_id=None,
        item_id=rng.integers(N_ITEMS, size=len(others)),
    )
    orders = pd.concat([orders, others] if len(others) else [orders]).sort_values("timestamp")
    orders = orders[["timestamp", *SHARED[shared], "item_id"]].reset_index(drop=True)
    return log, orders.assign(order_id=orders.index + 5000, price=10.0 + orders["item_id"])


def run(log, orders, within="30min", value="price", **options):
    options = {"request": "request_id", "position": "position", "estimators": "snmips"} | options
    events = {"revenue": om.Events(orders, within, value)}
    return om.evaluate(log, ITEMS, {"new": POPULAR}, "uniform", events=events, **options)


def changed(table, rows, column, change):
    if column not in table:
        return table
    cells = table[column].astype(object)
    return table.assign(**{column: cells.mask(rows, change(table[column]))}).infer_objects()


def _of_orders(column, change):
    return lambda log, orders, pick: (log, changed(orders, pick(orders), column, change))


def _again(table, pick, **changes):
    return pd.concat([table, table[pick(table)].assign(**changes)], ignore_index=True)


def _later(seconds):
    return lambda table: table["timestamp"] + pd.Timedelta(seconds=seconds)


def _lacking(orders, first_hour, last_hour):
    return orders[~orders["timestamp"].between(START + first_hour * HOUR, START + last_hour * HOUR)]


def _with_views(log, orders, pick):
    views = log[pick(log)].assign(order_id=lambda rows: rows.index + 10**6, price=20.0)
    return log, pd.concat([orders.assign(what="buy"), views[list(orders)].assign(what="view")])


def _in_yen(log, orders, pick):
    rows = pick(orders)
    price = orders["price"] * np.where(rows, 150, 1)
    return log, orders.assign(price=price, unit=np.where(rows, "JPY", "USD"))


#: Each takes the log, the orders, and a function that picks some of a table's rows.
DAMAGES = {
    "no user": _of_orders("user_id", lambda cells: None),
    "user with a prefix": _of_orders("user_id", lambda cells: "u" + cells.astype(str)),
    "no session": _of_orders("session_id", lambda cells: None),
    "renewed session": _of_orders("session_id", lambda cells: cells + "b"),
    "no request": _of_orders("request_id", lambda cells: None),
    "request in capitals": _of_orders("request_id", lambda cells: cells.str.upper()),
    "request without dashes": _of_orders("request_id", lambda cells: cells.str.replace("-", "")),
    "no position": _of_orders("position", lambda cells: None),
    "position from 0": _of_orders("position", lambda cells: cells - 1),
    "no item": _of_orders("item_id", lambda cells: None),
    "variant": _of_orders("item_id", lambda cells: cells.astype(str) + "-XL"),
    "variant's own number": _of_orders("item_id", lambda cells: cells + 9000),
    "slow clock": _of_orders("timestamp", lambda cells: cells - HOUR / 10),
    "zone to the west": _of_orders("timestamp", lambda cells: cells - 5 * HOUR),
    "zone to the east": _of_orders("timestamp", lambda cells: cells + 5.5 * HOUR),
    "order sent again": lambda log, orders, pick: (log, _again(orders, pick, timestamp=_later(40))),
    "order in a second load": lambda log, orders, pick: (
        log,
        _again(orders.assign(load=1), pick, load=2),
    ),
    "round sent again": lambda log, orders, pick: (_again(log, pick, timestamp=_later(1)), orders),
    "late start": lambda log, orders, _: (log, _lacking(orders, -99, 40)),
    "early end": lambda log, orders, _: (log, _lacking(orders, 130, 999)),
    "outage": lambda log, orders, _: (log, _lacking(orders, 58, 68)),
    "hours only": lambda log, orders, _: (
        log.assign(timestamp=log["timestamp"].dt.floor("h")),
        orders,
    ),
    "views too": _with_views,
    "yen": _in_yen,
}


def damaged(name, log, orders, share, seed):
    rng = np.random.default_rng(seed)
    return DAMAGES[name](log, orders, lambda table: rng.random(len(table)) < share)
