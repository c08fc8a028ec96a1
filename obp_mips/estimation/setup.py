"""What is to be evaluated, before the log has been read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..policies import Policy
from ..weights.core.model import WeightModel
from .conclude import key_of
from .estimators import Recipe
from .fit import Weigher
from .score import Key, Scoring


@dataclass(frozen=True)
class Setup:
    """The target policies, and what is known of how the log was made."""

    targets: Mapping[str, Policy]
    logging: Policy | None
    model: WeightModel | None
    has_propensities: bool
    seed: int
    has_lists: bool = False
    slot_weights: Sequence[float] | None = None

    @property
    def has_ips(self) -> bool:
        return self.has_propensities or self.logging is not None

    @property
    def weigher(self) -> Weigher:
        return Weigher(
            self.targets, self.logging, dict.fromkeys(self.targets, self.model), self.seed
        )

    def fits(self, recipes: Mapping[str, Recipe]) -> bool:
        """Whether scoring must wait for a survey."""
        return (
            any(recipe.fits_rewards or recipe.selection for recipe in recipes.values())
            or (self.model is not None and self.model.needs_survey)
            or (self.has_lists and self.logging is not None)
        )

    def unfitted_scoring(self, recipes: Mapping[str, Recipe]) -> Scoring:
        plans = {
            name: [[key_of(name, recipe)] for recipe in recipes.values()] for name in self.targets
        }
        return Scoring(self.weigher, {}, *keys_of(plans))


def keys_of(plans: Mapping[str, Sequence[Sequence[Key]]]) -> tuple[list[Key], list[Key]]:
    """From each target's plan for each estimator: all the keys, and those to pair."""
    keys = [key for own in plans.values() for plan in own for key in plan]
    return list(dict.fromkeys(keys)), [own[0][0] for own in plans.values()] * (len(plans) > 1)
