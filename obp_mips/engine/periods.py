"""Whether a lift is the same in every day or week."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..alerts import Alert
from ..intervals.interval import weighted_mean
from ..intervals.sums import Sums, combined
from .conclude import Evaluation

LEVEL = 0.01
MIN_SIGNED_Z = 4.0


def with_disagreement(whole: Evaluation) -> Evaluation:
    """Cochran's test of each period's value less the whole's ratio times its logged value.

    So a weekend that doubles every policy's clicks is no disagreement. The values are plain
    weighted means, by item and by feature, since the periods' shared model would hide a change.
    """
    periods = whole.periods
    if len(periods) < 2 or whole.grave:
        return whole
    tests = []
    if whole.check is None or not whole.headline.has_direct_effect:
        tests.append(_test(whole.headline.sums, {k: p.headline.sums for k, p in periods.items()}))
    if whole.check is not None:
        by_items = {k: period.check.sums for k, period in periods.items() if period.check}
        tests.append(_test(whole.check.sums, by_items))
    p_value, low, high = min(tests)
    alert = Alert(
        "periods_disagree",
        f"The lift differs between periods by more than chance: it is lowest in that from {low} "
        f"and highest in that from {high}. The verdict is on their average, and an A/B test may "
        "give another. If a model goes stale or tastes have moved, judge the latest rounds "
        "(--start).",
    )
    return replace(whole, alerts=(*whole.alerts, alert)) if p_value < LEVEL / len(tests) else whole


def _test(whole: Sums, periods: Mapping[str, Sums]) -> tuple[float, str, str]:
    """The p-value, and the periods with the lowest and the highest lift."""
    logged, ratio = whole.mean("reward"), 1.0
    if abs(logged) > MIN_SIGNED_Z * whole.std_error({"reward": 1}):
        ratio = weighted_mean(whole, normalized=True)[0] / logged

    def gap(sums: Sums) -> tuple[float, float]:
        value, gradient = weighted_mean(sums, normalized=True)
        error = sums.std_error(combined((1, gradient), (-ratio, {"reward": 1})))
        return value - ratio * sums.mean("reward"), error**2

    gaps, pooled = {}, gap(whole)[1] * whole.count
    for label, sums in periods.items():
        value, variance = gap(sums)
        # A period that happens to lack its heavy rounds understates its own variance.
        if sums.mean("weight") > 0:
            variance = max(variance, pooled / sums.count)
            if 0 < variance < math.inf:
                gaps[label] = value, variance
    if len(gaps) < 2:
        return 1.0, "", ""
    labels = list(gaps)
    values, variances = np.array(list(gaps.values())).T
    z = (values - np.average(values, weights=1 / variances)) / np.sqrt(variances)
    return float(chdtrc(len(z) - 1, z @ z)), labels[z.argmin()], labels[z.argmax()]
