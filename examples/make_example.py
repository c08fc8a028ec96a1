"""Write the examples' tables, and print each policy's true click rate.

`ranked/` has a recommender's lists, `slots/` a log of whole lists with revenue, `tastes/` a log to
learn from, and `weeks/` one with times. This folder has probability tables, in a shop whose
features explain its clicks.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from ranked_shop import make_shop

N_ITEMS, N_ROUNDS, N_USERS = 2000, 12_000, 3000
CATEGORIES = ["bags", "coats", "shirts", "shoes", "socks"]
SEGMENTS = ["new", "regular", "student"]
DEVICES = ["phone", "desktop"]


def write_ranked(folder: Path) -> None:
    shop = make_shop()
    folder.mkdir(exist_ok=True)
    for name, table in {"logs": shop.logs, "items": shop.items, **shop.lists}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, rate in shop.click_rates.items():
        print(f"{name:<12}{rate:.4f}")


def write_slots(folder: Path) -> None:
    """One row per list of three. The new ranker knows the tastes of phone users alone."""
    rng, n_users, n_items, n_lists = np.random.default_rng(0), 300, 40, 20_000
    price, device = rng.lognormal(3.2, 0.5, n_items).round(), rng.choice(DEVICES, n_users)
    taste = rng.normal(0, 0.3, n_items) + rng.normal(0, 0.4, (n_users, n_items))
    rate, seen = 0.07 * np.exp(taste), np.array([1, 0.7, 0.5])
    scores = {
        "production": taste + rng.normal(0, 0.9, rate.shape),
        "new_ranker": taste
        + rng.normal(0, np.where(device == "phone", 0.2, 1.2)[:, None], rate.shape),
        "premium": taste + 1.5 * np.log(price) + rng.normal(0, 0.9, rate.shape),
    }
    best = {name: np.argsort(-score, axis=1)[:, :10] for name, score in scores.items()}
    user = rng.integers(n_users, size=n_lists)
    anything = rng.integers(n_items, size=(n_lists, 3))
    item = np.where(rng.random(anything.shape) < 0.4, anything, best["production"][user, :3])
    click = 1 * (rng.random(item.shape) < seen * rate[user[:, None], item])
    revenue = (click * (rng.random(item.shape) < 0.3) * price[item]).astype(int)
    lists = {"item_id": item, "click": click, "revenue": revenue}
    joined = {name: ["|".join(map(str, row)) for row in cells] for name, cells in lists.items()}
    tables = {
        "logs": pd.DataFrame({"user_id": user, **joined}),
        "users": pd.DataFrame({"user_id": range(n_users), "device": device}),
        "items": pd.DataFrame({"item_id": range(n_items), "price": price.astype(int)}),
    }
    owner, place = np.divmod(np.arange(n_users * 10), 10)
    for name, top in best.items():
        tables[name] = pd.DataFrame({"user_id": owner, "item_id": top.ravel(), "rank": place + 1})
        clicks = np.take_along_axis(rate, top[:, :3], 1) * seen
        worth = 0.3 * clicks * price[top[:, :3]]
        print(f"{name:<12}{clicks.mean():.4f}, revenue {worth.mean():.3f}, with no exploration")
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


def write_tastes(folder: Path) -> None:
    """Each segment has a favourite category, and only the young care for a sale."""
    rng, n_users, n_items, n_rounds = np.random.default_rng(0), 2000, 300, 30_000
    segment, age = rng.integers(len(SEGMENTS), size=n_users), rng.integers(18, 70, n_users)
    category, on_sale = rng.integers(len(CATEGORIES), size=n_items), rng.random(n_items) < 0.3
    favourite = category == np.array([2, 1, 3])[segment, None]
    rate = 0.05 * np.where(favourite, 2.5, 1) * np.where(on_sale, (75 - age[:, None]) / 30, 1)
    user, item = (rng.integers(n, size=n_rounds) for n in (n_users, n_items))
    tables = {
        "logs": {"user_id": user, "item_id": item, "click": rng.binomial(1, rate[user, item])},
        "users": {"user_id": range(n_users), "segment": np.take(SEGMENTS, segment), "age": age},
        "items": {
            "item_id": range(n_items),
            "category": np.take(CATEGORIES, category),
            "on_sale": on_sale,
        },
    }
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    print(f"random      {rate.mean():.4f}\nthe best    {rate.max(axis=1).mean():.4f}")


def rates_of_weeks() -> np.ndarray:
    """By user and item. Each user likes one of 8 styles, which no table names."""
    rng = np.random.default_rng(0)
    is_liked = rng.integers(8, size=(300, 1)) == rng.integers(8, size=200)
    return np.where(is_liked, 0.3, 0.02) * rng.uniform(0.6, 1.4, 200)


def write_weeks(folder: Path) -> None:
    """Production is retrained each Monday. The candidate learned from the first two weeks."""
    rng, rate, n_rounds = np.random.default_rng(1), rates_of_weeks(), 24_000
    mondays = pd.date_range("2024-03-04", periods=4, freq="7D")
    scores = rate + rng.normal(0, 0.25, rate.shape) + rng.normal(0, 0.15, (4, *rate.shape))

    def lists(score: np.ndarray, length: int) -> pd.DataFrame:
        user, rank = np.divmod(np.arange(len(rate) * length), length)
        item = np.argsort(-score)[:, :length].ravel()
        return pd.DataFrame({"user_id": user, "item_id": item, "rank": rank + 1})

    minute, user = (
        np.sort(rng.integers(28 * 1440, size=n_rounds)),
        rng.integers(len(rate), size=n_rounds),
    )
    week = minute // (7 * 1440)
    item = np.argsort(-scores)[week, user, rng.integers(10, size=n_rounds)]
    item = np.where(rng.random(n_rounds) < 0.5, rng.integers(200, size=n_rounds), item)
    time = (mondays[0] + pd.to_timedelta(minute, "min")).strftime("%Y-%m-%d %H:%M")
    click, early = rng.binomial(1, rate[user, item]), week < 2
    candidate = rate + rng.normal(0, 0.25, rate.shape)
    np.add.at(candidate, (user[early], item[early]), 0.5 * click[early])
    tables = {
        "logs": pd.DataFrame({"timestamp": time, "user_id": user, "item_id": item, "click": click}),
        "items": pd.DataFrame({"item_id": range(200), "category": rng.choice(CATEGORIES, 200)}),
        "production": pd.concat(
            lists(s, 10).assign(valid_from=day) for s, day in zip(scores, mondays, strict=True)
        ),
        "candidate": lists(candidate, 30),
    }
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    shown = tables["candidate"].query("rank <= 10")
    print(f"production  {rate[user, item][~early].mean():.4f}")
    print(f"candidate   {rate[shown['user_id'], shown['item_id']].mean():.4f}")


def write_shop(folder: Path) -> None:
    """Production ranks a pool of 12, shows four of it, and gives its third slot to a random one."""
    rng, n_users, n_items, n_requests = np.random.default_rng(3), 60, 50, 3000
    rate, seen = 0.5 * rng.beta(1, 3, (n_users, n_items)), np.array([1, 0.7, 0.55, 0.45])
    old, new = (np.round(rate + rng.normal(0, noise, rate.shape), 4) for noise in (0.25, 0.1))
    user, minute = (
        rng.integers(n_users, size=n_requests),
        np.sort(rng.integers(14 * 1440, size=n_requests)),
    )
    pool = np.argsort(rng.random((n_requests, n_items)))[:, :12]
    is_gone = (pool < 3) & (minute[:, None] >= 7 * 1440)  # Three items sell out after a week.

    def ranked(score: np.ndarray) -> np.ndarray:
        order = np.lexsort((pool, np.where(is_gone, np.inf, -score[user[:, None], pool])))
        return np.take_along_axis(pool, order, 1)

    n_free, shown = 9 - is_gone.sum(axis=1), ranked(old)[:, :4].copy()
    drawn = rng.integers(n_free)
    shown[:, 2] = ranked(old)[np.arange(n_requests), np.where(drawn, drawn + 3, 2)]
    request, slot = np.divmod(np.arange(shown.size), 4)
    time = pd.Timestamp("2024-03-04") + pd.to_timedelta(minute[request], "min")
    logs = {
        "timestamp": time.strftime("%Y-%m-%d %H:%M"),
        "request": request,
        "user_id": user[request],
    }
    logs |= {"position": slot + 1, "item_id": shown.ravel()}
    logs["click"] = rng.binomial(1, seen * rate[user[:, None], shown]).ravel()
    logs["propensity"] = np.where(slot == 2, 1 / n_free[request], 1).round(4)
    pairs = dict(zip(("user_id", "item_id"), np.divmod(np.arange(rate.size), n_items), strict=True))
    items = pd.DataFrame({"item_id": range(n_items), "category": rng.choice(CATEGORIES, n_items)})
    tables = {
        "logs": pd.DataFrame(logs),
        "pools": pd.DataFrame(
            {"request": range(n_requests), "retrieved": ["|".join(map(str, own)) for own in pool]}
        ),
        "items": items.assign(available_until=np.where(items["item_id"] < 3, "2024-03-11", "")),
        "production": pd.DataFrame(pairs).assign(score=old.ravel()),
        "candidate": pd.DataFrame(pairs).assign(score=new.ravel()),
    }
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, lists in (("production", shown), ("candidate", ranked(new)[:, :4])):
        print(f"{name:<12}{(seen * rate[user[:, None], lists]).mean():.4f}")


def write_plain(folder: Path) -> None:
    """Production shows its four best items, explores nothing, and is retrained after a week."""
    rng, n_users, n_items, n_requests = np.random.default_rng(4), 100, 30, 4000
    rate, seen = 0.8 * rng.beta(1, 3, (n_users, n_items)), np.array([1, 0.7, 0.5, 0.35])
    old = rate + rng.normal(0, 0.3, rate.shape)
    weeks = np.argsort(-old - rng.normal(0, 0.08, (2, *rate.shape)))[..., :4]
    new = np.argsort(-0.4 * old - rate)[:, :4]
    user, day = rng.integers(n_users, size=n_requests), np.sort(rng.integers(14, size=n_requests))
    shown, (request, slot) = weeks[day // 7, user], np.divmod(np.arange(4 * n_requests), 4)
    date = pd.Timestamp("2024-03-04") + pd.to_timedelta(day[request], "D")
    logs = {"date": date, "request": request, "user_id": user[request], "position": slot + 1}
    logs |= {
        "item_id": shown.ravel(),
        "click": rng.binomial(1, seen * rate[user[:, None], shown]).ravel(),
    }
    owner, rank = np.divmod(np.arange(new.size), 4)
    tables = {
        "logs": pd.DataFrame(logs),
        "items": pd.DataFrame(
            {"item_id": range(n_items), "category": rng.choice(CATEGORIES, n_items)}
        ),
        "candidate": pd.DataFrame({"user_id": owner, "item_id": new.ravel(), "rank": rank + 1}),
    }
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, lists in (("production", shown), ("candidate", new[user])):
        print(f"{name:<12}{(seen * rate[user[:, None], lists]).mean():.4f}")


def write_probabilities(folder: Path) -> None:
    rng = np.random.default_rng(0)
    category, on_sale = rng.integers(len(CATEGORIES), size=N_ITEMS), rng.random(N_ITEMS) < 0.3
    items = pd.DataFrame(
        {
            "item_id": [f"{7 * i + 1:05d}" for i in range(N_ITEMS)],
            "category": np.take(CATEGORIES, category),
            "on_sale": on_sale,
            "price": rng.lognormal(3.5, 0.6, N_ITEMS).round(2),
        }
    )
    # Each segment has a favourite category, and a sale helps. The price has no effect.
    favourite = category == np.array([2, 1, 3])[:, None]
    rate = 0.04 * np.where(favourite, 2.5, 1) * np.where(on_sale, 1.5, 1)

    segment_of, user = (
        rng.integers(len(SEGMENTS), size=N_USERS),
        rng.integers(N_USERS, size=N_ROUNDS),
    )
    segment, item = segment_of[user], rng.integers(N_ITEMS, size=N_ROUNDS)
    logs = {
        "user_id": user,
        "segment": np.take(SEGMENTS, segment),
        "item_id": items["item_id"].to_numpy()[item],
        "click": rng.binomial(1, rate[segment, item]),
    }
    items.to_csv(folder / "items.csv", index=False)
    pd.DataFrame(logs).to_csv(folder / "logs.csv", index=False)
    share = np.bincount(segment_of) / N_USERS
    print(f"logging   {share @ rate.mean(axis=1):.4f}")

    shown = np.array([rng.choice(np.flatnonzero(row), 50, replace=False) for row in favourite])
    personal = {
        "segment": np.repeat(SEGMENTS, 50),
        "item_id": items["item_id"].to_numpy()[shown.ravel()],
    }
    pd.DataFrame(personal).assign(probability=0.02).to_csv(folder / "personal.csv", index=False)
    print(f"personal  {share @ np.take_along_axis(rate, shown, axis=1).mean(axis=1):.4f}")

    cheapest = items.nsmallest(100, "price")
    cheapest[["item_id"]].assign(probability=0.01).to_csv(folder / "cheapest.csv", index=False)
    print(f"cheapest  {share @ rate[:, cheapest.index].mean(axis=1):.4f}")


if __name__ == "__main__":
    write_ranked(Path(__file__).parent / "ranked")
    write_slots(Path(__file__).parent / "slots")
    write_tastes(Path(__file__).parent / "tastes")
    write_weeks(Path(__file__).parent / "weeks")
    write_shop(Path(__file__).parent / "shop")
    write_plain(Path(__file__).parent / "plain")
    write_probabilities(Path(__file__).parent)
