"""The default's tuned numbers. `python -m benchmarks.constants` shows what each is worth.

Scales and errors are on the scale of the link, which for clicks is log-odds.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from ...rewards.linear import Linear


@dataclass(frozen=True)
class Constants:
    #: The model of the features, whose prediction is the regression's offset.
    features: Linear = field(default_factory=Linear)
    #: How far off the model may be for a candidate, even with no sign of a direct effect. Less
    #: gives more verdicts where features explain the reward, and more wrong ones where they do not.
    error: float = 0.15
    #: The prior scales, among which the evidence chooses, are `error` times this to these powers.
    scale_factor: float = 3.0
    scale_powers: tuple[int, ...] = (-2, -1, 0, 1, 2)
    #: Each scale is (1 + the features' skill) to this power less likely than the one before.
    #: At 0, good features settle nothing about items that were never logged.
    skill_power: float = 1 / 3
    #: The effective number of clicks at which, at a scale of 1, the log counts as much as the
    #: model. Fewer would let a few heavy rounds decide.
    half_trust: float = 100.0
    #: The least effective sample size of the weights on features, as a share of the log.
    min_effective_share: float = 0.05
    #: How many times narrower the model's interval must be, to replace that of the log alone
    #: where it adds no verdict. At 1, it misses direct effects that the log nearly shows.
    min_narrowing: float = 2.0

    @property
    def scales(self) -> list[float]:
        return [self.error * self.scale_factor**power for power in self.scale_powers]
