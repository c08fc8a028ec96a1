"""Intervals that hold however often a growing log is judged again.

An asymptotic confidence sequence (Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas, 2021) puts

    z(n) = sqrt(2 (1 + 1 / (n rho^2)) log(sqrt(1 + n rho^2) / alpha))

in place of the normal quantile. n counts rounds, since the number of users stalls when they return.
"""

from __future__ import annotations

import math

from scipy.special import ndtr

#: At an alpha of 0.05, z is least, 3.04, at about 16,000 rounds. It stays below 4 from 1,400 rounds
#: to 44 million.
RHO_SQUARED = 5e-4


def level_at(n_rounds: float, alpha: float) -> float:
    """Return the alpha at which an ordinary interval is as wide as the sequence."""
    scaled = n_rounds * RHO_SQUARED
    z = math.sqrt(2 * (1 + 1 / scaled) * math.log(math.sqrt(1 + scaled) / alpha))
    return max(2 * float(ndtr(-z)), 1e-12)
