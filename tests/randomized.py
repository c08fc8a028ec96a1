"""Generated stand-ins for the public randomized sets, in their layouts."""

import numpy as np
import pandas as pd


def write_open_bandit(folder):
    """The second arm prefers the better items, and earns about a third more."""
    rng, (position, item) = np.random.default_rng(0), np.divmod(np.arange(30), 10)
    rate, folder = 0.01 * (1 + item), folder / "open-bandit"
    folder.mkdir()
    for name, chance in (("random_men.csv", 0.1 + 0 * item), ("bts_men.csv.gz", (1 + item) / 55)):
        shown = rng.multinomial(4000, chance[:10], 3).ravel()
        counts = {"impressions": shown, "clicks": rng.binomial(shown, rate)}
        cells = {"item_id": item, "position": position + 1, "propensity": chance}
        pd.DataFrame(cells | counts).to_csv(folder / name, index=False)


def write_tax_plans(folder):
    """People prefer a low rate for the lowest incomes."""
    rng, person = np.random.default_rng(0), np.arange(8000) // 16
    rates = rng.choice([5, 25, 45], (8000, 6))
    rates[:, 5] = rng.choice([15, 45], 8000)
    choices = pd.DataFrame(
        {f"taxrate{k + 1}": [f"any: {r}%" for r in rates[:, k]] for k in range(6)}
    )
    choices = choices.assign(
        chose_plan=rng.binomial(1, 0.75 - rates[:, 0] / 100),
        partyid=np.array(["one", "other"])[person % 2],
        inequality_aversion=person % 3 // 2,
        taxes_harm_economy=person % 5 // 3,
        ID=person,
    )
    (folder / "tax-plans").mkdir()
    choices.to_csv(folder / "tax-plans" / "choices.csv.gz", index=False)
