"""Step 5. A target's probability, split by how well the log covers it.

The log may hold many rounds of the items on which the two policies agree, and none of the others.
So the items are put in strata by their weight, and each stratum is judged on its own rounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...inference.sums import Gradient, Sums, combined
from ...rewards.link import Link
from .constants import Constants


def by_stratum(
    weight: np.ndarray, ends: Sequence[float], /, **columns: np.ndarray
) -> dict[str, np.ndarray]:
    """Each column once for each stratum, as "term 0" and so on, and 0 outside it."""
    stratum = np.searchsorted(ends, weight)
    masks = [stratum == k for k in range(len(ends) + 1)]
    return {f"{name} {k}": v * mask for name, v in columns.items() for k, mask in enumerate(masks)}


@dataclass(frozen=True)
class Stratum:
    """Levels are mean rewards, as the link's y."""

    mass: float
    level: float  # By the model.
    seen: float = 0.0  # As corrected by the stratum's own rounds.
    rounds: float = 0.0  # The effective number of those.
    size: float = 0.0  # That number over their dispersion.
    gradient: Gradient = field(default_factory=dict)  # Of the correction, in the reward's unit.
    is_reachable: bool = True  # False for the items that the logging policy never shows.

    def as_modelled(self, link: Link) -> Stratum:
        """With rounds that bear the model out, as those of a log that is only planned would."""
        if not link.is_logit:
            return replace(self, seen=self.level)
        seen = float(np.clip(self.level, 0, 1))
        return replace(self, seen=seen, size=self.rounds / link.dispersion)


def strata_of(sums: Sums, link: Link, c: Constants) -> list[Stratum]:
    numbers, direct = range(len(c.stratum_rounds) + 1), sums.mean("direct")
    is_known = "mass 0" in sums.names
    masses = np.array([sums.mean(f"mass {k}" if is_known else f"weight {k}") for k in numbers])
    levels = np.array([sums.mean(f"value {k}") for k in numbers]) / np.where(masses > 0, masses, 1)
    doubts = np.array(
        [
            sums.mean_product(f"weight {k}", f"weight {k}") * sums.thinning(f"weight {k}")
            for k in numbers
        ]
    )
    doubts *= 0 if is_known else 1 / sums.count
    if doubts.any():
        # The masses are means of weights. What their noise can explain of a shortfall is theirs.
        explained = min(1 - masses.sum(), 2 * math.sqrt(doubts.sum()))
        masses = np.maximum(masses + explained * doubts / doubts.sum(), 0)
        masses /= max(1.0, masses.sum())
    rest = 1 - masses.sum() if masses.sum() < 1 - 1e-9 else 0.0
    masses, levels = np.append(masses, rest), np.append(levels, direct)
    # The model's whole value is known. Whatever the levels miss of it goes to the least certain.
    if (doubts := np.append(doubts, rest**2) * (masses > 0)).any():
        levels += (direct - masses @ levels) * doubts / doubts.sum() / np.where(doubts, masses, 1)

    strata = []
    for k in np.flatnonzero(masses):
        stratum = Stratum(masses[k], link.scaled(levels[k]), is_reachable=k in numbers)
        has_rounds = k in numbers and sums.mean(f"weight {k}") > 0
        strata.append(with_rounds(stratum, sums, link, k, c) if has_rounds else stratum)
    return strata if sums.scale is None else [stratum.as_modelled(link) for stratum in strata]


def with_rounds(stratum: Stratum, sums: Sums, link: Link, k: int | str, c: Constants) -> Stratum:
    terms, weights = f"term {k}", f"weight {k}"
    term, weight = sums.mean(terms), sums.mean(weights)
    gradient = {terms: 1 / weight, weights: -term / weight**2}
    rounds = sums.count * weight**2 / sums.mean_product(weights, weights)
    rounds /= sums.design_effect(weights)
    seen, usual = stratum.level + term / weight / link.unit, link.dispersion
    if (earned := f"earned {k}") in sums.names:
        # The rewarded rounds of a thinned log are mostly all there, and the others are few. So
        # the known mass is a steadier divisor than their weights, and the model adds noise.
        plain = max(0.0, 1 - sums.thinning("reward") / sums.moments.usual_weight)
        seen += plain * (link.scaled(sums.mean(earned) / stratum.mass) - seen)
        gradient = combined((1 - plain, gradient), (plain, {earned: 1 / stratum.mass}))
        rounds *= 1 + plain * (stratum.mass / weight - 1)
    events = max(0.0, rounds - 1)
    if link.is_logit:
        seen = float(np.clip(seen, 0, 1))
        events *= min(1.0, link.variance(seen) / usual)
    else:
        usual = sums.covariance("residual", "residual") / link.unit**2
    usual *= sums.thinning()
    spread = (sums.std_error(gradient) / link.unit) ** 2 * rounds / (link.variance(seen) or 1)
    dispersion = max((events * spread + c.prior_events * usual) / (events + c.prior_events), 1e-12)
    return replace(stratum, seen=seen, rounds=rounds, size=rounds / dispersion, gradient=gradient)
