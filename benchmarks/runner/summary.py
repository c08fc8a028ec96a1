"""From rows to the published tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

N_RESAMPLES = 1000


def summarize(rows: pd.DataFrame) -> pd.DataFrame:
    """One row per setting and estimator.

    `mse` is over all logs, with a 95% bootstrap band. `squared_bias` and `variance` are taken
    within each world and add up to it. `geometric_mse` is the geometric mean of the worlds' MSEs.
    """
    rows = rows.assign(squared_error=(rows["value"] - rows["truth"]) ** 2)
    if "IPS" in set(rows["estimator"]):
        ips = rows[rows["estimator"] == "IPS"].set_index(["label", "seed"])["squared_error"]
        rows = rows.join(ips.rename("ips_squared_error"), on=["label", "seed"])
    groups = rows.groupby(["label", "estimator"], sort=False)
    return pd.DataFrame(
        {"setting": label, "estimator": name, **_figures(group)} for (label, name), group in groups
    )


def _figures(rows: pd.DataFrame) -> dict[str, float]:
    squared = rows["squared_error"].to_numpy()
    resampled = np.random.default_rng(0).choice(squared, (N_RESAMPLES, len(squared))).mean(axis=1)
    bias = (rows["value"] - rows["truth"]).groupby(rows["world"]).transform("mean")
    figures = {
        "logs": len(rows),
        "mse": squared.mean(),
        "mse_low": np.quantile(resampled, 0.025),
        "mse_high": np.quantile(resampled, 0.975),
        "squared_bias": (bias**2).mean(),
        "variance": squared.mean() - (bias**2).mean(),
        "geometric_mse": np.exp(np.log(rows.groupby("world")["squared_error"].mean()).mean()),
    }
    if "ips_squared_error" in rows:
        figures["beats_ips"] = (rows["squared_error"] < rows["ips_squared_error"]).mean()
    if rows["lower"].notna().all():
        covered = rows["truth"].between(rows["lower"], rows["upper"])
        figures["coverage"] = covered.mean()
        figures["warned"] = (rows["n_warnings"] > 0).mean()
        figures["silent_misses"] = (~covered & (rows["n_warnings"] == 0)).mean()
        half_width = (rows["upper"] - rows["lower"]) / 2
        figures["width_over_normal"] = half_width.mean() / rows["normal_half_width"].mean()
    return figures


def relative_errors(rows: pd.DataFrame) -> pd.DataFrame:
    """Each resample's squared error over that of IPS, with one column per estimator."""
    squared = rows.assign(error=(rows["value"] - rows["truth"]) ** 2)
    table = squared.pivot_table("error", ["label", "seed"], "estimator", sort=False)
    return table.div(table["IPS"], axis=0).drop(columns="IPS")
