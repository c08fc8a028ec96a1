"""From rows to gains over self-normalized IPS, coverage and verdicts, with their uncertainty."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .interactions import SETS

CELL = ["setting", "form", "logging", "rounds"]
N_RESAMPLES = 1000
_SHARES = ["coverage", "right", "wrong", "worse", "rests_on_log", "relative_error"]


def _by_log(rows: pd.DataFrame, estimator: str) -> pd.DataFrame:
    """One row per log, of means over its candidates."""
    rows = rows.set_index([*CELL, "seed", "candidate"]).sort_index()
    ours, snips = (rows[rows["estimator"] == name] for name in (estimator, "snips"))
    said = ours["verdict"].map({"better": 1, "worse": -1, "cannot tell": 0})
    truth, sign = ours["truth"], np.sign(ours["truth"] - ours["logged"])
    figures = {
        "mse": (ours["value"] - truth) ** 2,
        "snips_mse": (snips["value"] - truth) ** 2,
        "coverage": truth.between(ours["lower"], ours["upper"]),
        "right": said == sign,
        "wrong": said == -sign,
        "worse": said == -1,
        "rests_on_log": ours["rests_on"] == "log",
        "relative_error": (ours["value"] / truth - 1).abs(),
    }
    return pd.DataFrame(figures).astype(float).groupby([*CELL, "seed"]).mean()


def by_cell(rows: pd.DataFrame, estimator: str) -> pd.DataFrame:
    groups = _by_log(rows, estimator).groupby(CELL)
    cells = groups.mean().assign(logs=groups.size())
    return cells.assign(gain=cells["snips_mse"] / cells["mse"]).reset_index()


def by_family(rows: pd.DataFrame, estimator: str) -> pd.DataFrame:
    """The real sets together, and each setting alone. The gain is a geometric mean over cells.

    The 95% bands resample the logs within each cell, so they hold the sets and candidates fixed.
    """
    logs, rng, found = _by_log(rows, estimator).reset_index(), np.random.default_rng(0), []
    logs = pd.concat(
        [
            logs[logs["setting"].isin(SETS)].assign(family="real"),
            logs.assign(family=logs["setting"]),
        ]
    )
    for (family, form), own in logs.groupby(["family", "form"], sort=False):
        cells = [cell[["snips_mse", "mse", *_SHARES]].to_numpy() for _, cell in own.groupby(CELL)]
        # By cell, resample and figure. The first resample is the cell itself.
        means = np.array(
            [
                np.vstack([c.mean(axis=0), rng.choice(c, (N_RESAMPLES, len(c))).mean(axis=1)])
                for c in cells
            ]
        )
        gains = means[:, :, 0] / means[:, :, 1]
        figures = {"gain": np.exp(np.log(gains).mean(axis=0))}
        figures |= dict(zip(_SHARES, means[:, :, 2:].mean(axis=0).T, strict=True))
        row = {"family": family, "form": form, "cells": len(cells), "logs": len(own)}
        row |= {"worst_gain": gains[:, 0].min(), "worst_coverage": means[:, 0, 2].min()}
        for name, values in figures.items():
            row[name] = values[0]
            if name in ("gain", "coverage", "right", "relative_error"):
                row[f"{name}_low"], row[f"{name}_high"] = np.quantile(values[1:], [0.025, 0.975])
        found.append(row)
    return pd.DataFrame(found)
