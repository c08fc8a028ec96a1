"""The weights of ordinary IPS, on the same path as the marginal ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics.categories import Dims
from ...policies.support import deficient_mass
from .weighting import Weighting, divide


class ActionWeighting(Weighting):
    """w(x, a) = pi(a|x) / pi_0(a|x), with the denominator from `pi_b` or else from `pscore`."""

    @property
    def dims(self) -> Dims:
        return ()

    def unsupported_mass(self, dims: Dims) -> float:
        logging = self.pair.known_logging
        return 0.0 if logging is None else deficient_mass(self.pair.target, logging)

    def unchecked_weights(self, subsets: Sequence[Dims]) -> np.ndarray:
        pair = self.pair
        pscore = pair.logging.logged if pair.known_logging else pair.log.pscore
        if pscore is None:
            raise ValueError("`pi_b` or `pscore` must be given for IPS, but both are None")
        return divide(pair.target.logged.copy(), pscore)[None]
