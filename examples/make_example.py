"""Write both examples' tables, and print each policy's true click rate.

`ranked/` has a recommender's lists. This folder has probability tables, in a shop whose features
explain its clicks.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from obp_mips.demo.shop import make_shop

N_ITEMS, N_ROUNDS, N_USERS = 2000, 12_000, 3000
CATEGORIES = ["bags", "coats", "shirts", "shoes", "socks"]
SEGMENTS = ["new", "regular", "student"]


def write_ranked(folder: Path) -> None:
    shop = make_shop()
    folder.mkdir(exist_ok=True)
    for name, table in {"logs": shop.logs, "items": shop.items, **shop.lists}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, rate in shop.click_rates.items():
        print(f"{name:<12}{rate:.4f}")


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
    write_probabilities(Path(__file__).parent)
