"""The accuracy targets, from the summary tables: `python -m benchmarks.targets [DIR]`."""

from __future__ import annotations

import sys
from pathlib import Path

import pandas as pd

from ..speed.measure import report


def main() -> None:
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "results"
    paths = sorted(folder.glob("*.csv"))
    tables = {p.stem: pd.read_csv(p, index_col=[0, 1], dtype={"setting": str}) for p in paths}

    def ratio(name: str, first: str, second: str, only: str = "", **target: float) -> None:
        """The geometric mean over worlds of the MSE of `first` over that of `second`."""
        mse = tables[name]["geometric_mse"].unstack() if name in tables else pd.DataFrame()
        for setting, row in mse.iterrows():
            if only in ("", setting):
                report(
                    f"{first} / {second}", row[first] / row[second], f"{name}: {setting}", **target
                )

    ratio("default", "MIPS fitted", "MIPS known", at_most=1.8)
    ratio("default", "MIPS known", "MDR known", at_least=5)
    ratio("default", "MIPS known", "MDR fitted", at_least=3)
    ratio("actions", "MIPS known", "MDR fitted", "5000", at_least=1)
    ratio("default", "SNIPS", "MIPS pscore only", at_least=5)
    ratio("default", "SNIPS", "MIPS no propensities", at_least=5)
    ratio("low-rank", "SNIPS", "MIPS learned", at_least=3)
    for size in ("800", "1600", "3200", "6400", "12800"):
        ratio("selection", "MIPS known", "MIPS known, mse", size, at_least=2)
    for name in ("harder", "entangled"):
        for weights in ("known", "fitted"):
            ratio(name, f"MDR {weights}", f"SNMIPS {weights}", at_most=1.25)
        plain = "MIPS fitted" if name == "entangled" else "MIPS known"
        ratio(name, f"{plain}, mse", plain, at_most=1.25)

    rows = pd.concat(tables).reindex(
        columns=["coverage", "warned", "silent_misses", "width_over_normal"]
    )
    # OBP's generator has no fixed truth for an interval to cover.
    rows = rows.dropna(subset="coverage").drop("generator", errors="ignore")
    for (name, _, estimator), row in rows.loc[["default", "twenty"]].iterrows():
        report(f"Coverage: {estimator}", row["coverage"], name, at_least=0.9)
        if name == "default":
            report(f"Warned: {estimator}", row["warned"], name, at_most=0.2)
        if name == "default" and "," not in estimator:
            report(f"Width over normal: {estimator}", row["width_over_normal"], name, at_most=1.5)
    worst = rows["silent_misses"].sort_values(ascending=False)
    print(f"Silent misses, over {len(worst)} pairs of a setting and an estimator. The worst:")
    for (name, setting, estimator), share in worst[: (worst > 0.1).sum() + 1].items():
        report(f"Silent misses: {estimator}", share, f"{name}: {setting}", at_most=0.1)
