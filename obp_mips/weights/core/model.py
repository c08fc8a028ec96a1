"""What a weight model is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from ...log import Log, Summary
from ...policies.pair import Draws, Pair
from .weighting import Weighting


class WeightModel(ABC):
    """A way to get the marginal importance weight w(x, e) = p(e|x, target) / p(e|x, logging).

    No step changes a model: each returns what the next one works on.
    """

    needs_logging: ClassVar[bool] = True
    needs_summary: ClassVar[bool] = False

    @property
    def works_in_parts(self) -> bool:
        """Whether any batch can be weighted alone. If not, the model gets the whole log."""
        return False

    def checked(self, log: Log) -> WeightModel:
        """Check the model's own arrays against a whole log, and encode them."""
        return self

    def fit(self, survey: Summary) -> WeightModel:
        """Return a model for one target policy. The engine calls this only if `needs_summary`.

        `survey` is the log's summary, under the name that the argument was released with.
        """
        return self

    @abstractmethod
    def bind(self, pair: Pair, draws: Draws) -> Weighting:
        """Apply the model to one batch of rounds, with its target and logging policies."""
