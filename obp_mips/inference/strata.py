"""A candidate's probability, split by how well the log covers it, and each part's posterior.

The log may hold many rounds of the items on which the two policies agree, and none of the others.
So the items are put in strata by their weight, and each stratum is judged on its own rounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv, ndtri

from ..rewards.link import Link
from .tally import DIRECT, N_COLUMNS, OUTCOME, Tally

# Strata end where the log would hold this many rounds of a candidate that was all in the stratum.
STRATUM_ROUNDS = (1000, 100, 10)
N_STRATA = len(STRATUM_ROUNDS) + 1
# A tally's further columns, each once per stratum: the residual times the item's weight, that
# weight, the candidate's probability, and its modelled reward.
TERMS, WEIGHTS, MASSES, VALUES = (N_COLUMNS + N_STRATA * i + np.arange(N_STRATA) for i in range(4))
PRIOR_FREEDOM = 4
PRIOR_EVENTS = 10  # A stratum's own spread counts as much as the log's once it has this many.
_GRID = np.sinh(ndtri((np.arange(400) + 0.5) / 400) * 1.1)


def stratum_of(weight: np.ndarray, n_rounds: int) -> np.ndarray:
    return np.searchsorted(n_rounds / np.array(STRATUM_ROUNDS), weight)


@dataclass(frozen=True)
class Stratum:
    """Levels are mean rewards, as the link's y.

    Attributes
    ----------
    level, seen
        By the model; and as corrected by the stratum's own rounds.
    rounds, size
        The effective number of those; and that over their dispersion.
    gradient
        Of `seen` less `level` in the tally's means, on the reward's scale.
    is_reachable
        False for the items that the logging policy never shows.
    """

    mass: float
    level: float
    seen: float = 0.0
    rounds: float = 0.0
    size: float = 0.0
    gradient: np.ndarray | None = None
    is_reachable: bool = True

    def shifted(self, shift: float, link: Link) -> Stratum:
        level = self.level + shift / link.unit
        return replace(self, level=max(level, self.level / 3) if link.is_logit else level)

    def as_modelled(self, link: Link) -> Stratum:
        """With rounds that bear the model out, as those of a log that is only planned would."""
        if not link.is_logit:
            return replace(self, seen=self.level)
        # A level that was estimated from weights may lie outside the range of a share.
        seen = float(np.clip(self.level, 0, 1))
        return replace(self, seen=seen, size=self.rounds / link.dispersion)

    def alone(self, link: Link, alpha: float) -> np.ndarray:
        """The level by the stratum's own rounds, and the ends of Jeffreys's interval."""
        if not self.size:
            return np.array([self.level, *((0, 1) if link.is_logit else (-np.inf, np.inf))])
        if not link.is_logit:
            return self.seen + ndtri([0.5, alpha / 2, 1 - alpha / 2]) / math.sqrt(self.size)
        hits, misses = self.seen * self.size + 0.5, (1 - self.seen) * self.size + 0.5
        ends = betaincinv(hits, misses, [alpha / 2, 1 - alpha / 2])
        ends = np.where([self.seen == 0, self.seen == 1], [0, 1], ends)
        return np.append(hits / (hits + misses), ends)

    def posterior(self, link: Link, alpha: float, width: float) -> np.ndarray:
        """The same under Student's prior about the model, of scale `width` on the link's scale."""
        centre, size = link.eta(self.level), self.size
        grid = centre + width * _GRID
        if size:
            padded = size + link.is_logit
            smoothed = (self.seen * size + 0.5 * link.is_logit) / padded
            own = link.eta(smoothed) + _GRID / math.sqrt(padded * link.variance(smoothed))
            grid = np.sort(np.append(grid, own))
        logs = size * link.log_likelihood(self.seen, grid)
        logs -= (PRIOR_FREEDOM + 1) / 2 * np.log1p(((grid - centre) / width) ** 2 / PRIOR_FREEDOM)
        shares = np.exp(logs - logs.max()) * np.gradient(grid)
        shares /= shares.sum()
        ends = link.mean(np.interp([alpha / 2, 1 - alpha / 2], shares.cumsum() - shares / 2, grid))
        return np.array([np.clip(shares @ link.mean(grid), *ends), *ends])


def strata_of(tally: Tally, link: Link, knows_logging: bool) -> list[Stratum]:
    mean = tally.moments.mean
    masses, variances = mean[MASSES], np.array([tally.mean_product(k, k) for k in WEIGHTS])
    if not knows_logging and variances.any():
        # The masses are means of weights. What their noise can explain of a shortfall is theirs.
        explained = min(1 - masses.sum(), 2 * math.sqrt(variances.sum() / tally.count))
        masses = np.maximum(masses + explained * variances / variances.sum(), 0)
        masses /= max(1.0, masses.sum())
    held = np.flatnonzero(masses > 0)
    levels = mean[VALUES[held]] / mean[MASSES[held]]
    rest, left = 1 - masses.sum(), tally.mean(DIRECT) - masses[held] @ levels
    if not knows_logging and variances[held].any():
        # So are the levels. The model's whole value is known, and corrects the noisiest most.
        spreads = np.append(variances[held] / tally.count, rest**2)
        typical = tally.mean(DIRECT) if rest > 1e-9 else 0.0
        gaps = (left - rest * typical) * spreads / spreads.sum()
        levels, left = levels + gaps[:-1] / masses[held], rest * typical + gaps[-1]
    found = []
    for k, level in zip(held, levels, strict=True):
        stratum = Stratum(masses[k], link.scaled(level))
        found.append(_with_rounds(stratum, tally, link, k) if mean[WEIGHTS[k]] > 0 else stratum)
    if rest > 1e-9:
        level = link.scaled(np.clip(left / rest, *tally.reward_range))
        found.append(Stratum(rest, level, is_reachable=False))
    return found


def _with_rounds(stratum: Stratum, tally: Tally, link: Link, k: int) -> Stratum:
    moments, term, weight = tally.moments, tally.mean(TERMS[k]), tally.mean(WEIGHTS[k])
    gradient = np.zeros(len(moments.mean))
    gradient[[TERMS[k], WEIGHTS[k]]] = 1 / weight, -term / weight**2
    rounds = tally.count * weight**2 / tally.mean_product(WEIGHTS[k], WEIGHTS[k])
    rounds /= moments.design_effect(WEIGHTS[k])
    seen, usual = stratum.level + term / weight / link.unit, link.dispersion
    events = max(0.0, rounds - 1)
    if link.is_logit:
        seen = float(np.clip(seen, 0, 1))
        events *= min(1.0, link.variance(seen) / usual)
    else:
        usual = tally.covariance(OUTCOME, OUTCOME) / link.unit**2
    own = (moments.std_error(gradient) / link.unit) ** 2 * rounds / (link.variance(seen) or 1)
    dispersion = max((events * own + PRIOR_EVENTS * usual) / (events + PRIOR_EVENTS), 1e-12)
    return replace(stratum, seen=seen, rounds=rounds, size=rounds / dispersion, gradient=gradient)
