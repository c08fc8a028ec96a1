"""The default's tuned numbers, with what goes wrong without each. The steps are those of its page.

`python -m benchmarks.constants` switches each off in turn. Widths and scales are on the scale
of η, which for clicks is log-odds.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from ...rewards.linear import Linear


@dataclass(frozen=True)
class Constants:
    # 1. The model of the features.
    #: Any `Learner` can take its place.
    features: Linear = field(default_factory=Linear)

    # 2. The policies' opinions. Each is a column's scale, beside a liking of 1 for the top item.
    #: Being on a list at all says more than its lowest rank does.
    listed: float = 0.5
    #: A target's picks are mostly logged where production agreed, and those may be the better ones.
    alone: float = 0.6
    #: Items that a policy shows to many users are better or worse for everyone.
    audience: float = 1.0
    #: The best liking of any policy: it lets one policy's logged picks speak for another's.
    most: float = 1.0
    #: Scores tell apart the items below a list's end. In standard deviations, and in their arcsinh.
    score: float = 0.25
    flat_score: float = 1 / 3
    #: Standard deviations at which a score is cut, so that one outlier cannot set the slope.
    max_score: float = 6.0
    #: What a user liked before tells apart items that every policy takes to be alike.
    history: float = 1.0

    # 3. The regression on them.
    #: Prior variances of the level, and of a correction to the size of the features' effects.
    level_variance: float = 25.0
    stretch_variance: float = 0.03
    #: Of a term in their square. Effects may level off long before a rate nears 1.
    bend_variance: float = 0.001
    #: The prior standard deviations that are weighed, for each kind of opinion.
    scales: tuple[float, ...] = (0.1, 0.35, 1.1, 2.8)
    #: The prior log odds of a direct effect: with useless features, and with proven ones.
    most_odds: float = 2.0
    least_odds: float = -2.5
    #: The features' held-out log likelihood that lowers those by 1. Without it, good features
    #: settle nothing about items that were never logged.
    skill_per_odds: float = 7.0
    #: How far the same odds favour a large effect over a small one.
    tilt: float = 0.4
    #: The fit with opinions counts as this power of a direct effect's probability. At 0, a few
    #: lucky rounds outweigh features that explain the reward. At 1, faint opinions are lost.
    averaging: float = 0.6
    #: Rounds on which the effects' sizes and the features' importance are averaged. It bounds work.
    profiled_rounds: int = 4000

    # 4. The correction by features.
    #: The share of the log that its weights must be worth, and the features tried for them.
    min_feature_share: float = 0.05
    max_tried_dims: int = 6
    #: A feature with less of the model's variance only adds noise to the weights.
    min_importance: float = 0.02
    #: The correction counts half in the estimate when its square is this many times its variance.
    caution: float = 2.0
    #: The error that those weights leave in the model's value, which finer ones may mend.
    unmended: float = 0.04
    #: The opinions may have mended the same error already. 1 would suit a target whose items are
    #: few among those of their categories, and 0 opinions that cover the categories whole.
    overlap: float = 0.5

    # 5. The correction by items.
    #: Strata end where the log would hold this many rounds of a target that was all in the stratum.
    stratum_rounds: tuple[float, ...] = (1000, 100, 10)
    #: If fewer rounds have a reward, each counts for less. Otherwise a few heavy rounds share a
    #: stratum with many light ones, and drown them.
    usual_share: float = 0.05
    #: Events at which a stratum's spread counts as much as the log's. Fewer understate it.
    prior_events: float = 10.0
    #: Of Student's prior. Its tails let enough rounds overrule a model that is sure and wrong.
    freedom: float = 4.0

    # 6. The estimate.
    #: Of the odds that scale a width. At 1, proven features settle nothing about unlogged items.
    odds_power: float = 2.0
    #: The least width of a prior. No model is exact.
    narrowest: float = 0.02
    #: The estimate's prior has this share of the largest direct effect as its width.
    likely_effect: float = 0.1

    # The interval. Its prior is wider, to allow for the bias that the estimate accepts.
    #: Times the regression's error, and times its square: a large error is mostly the prior's.
    error: float = 0.6
    error_squared: float = 1.2
    #: Times the largest direct effect; less for one below `large_effect`, which is modelled well.
    effect: float = 0.3
    large_effect: float = 1.5
    #: Where none is found, a direct effect may still be fainter than the least of `scales`.
    faint: float = 0.08
    #: Of the modelled lift: the share that may be wrong either way; and the share that may have
    #: been missed, since the model shrinks every effect.
    wrong_share: float = 0.15
    missed_share: float = 0.3
    #: For an amount: items differ in what an order is worth, which few orders cannot rule out.
    amount_width: float = 0.15
    #: The width for items never shown, if a round can show under `min_breadth` of the catalogue.
    #: Such a log cannot reveal a direct effect, so it is no evidence against one. It also holds
    #: if there is one: the items that were shown say little of those that a policy never shows.
    widest: float = 2.5
    min_breadth: float = 0.5
    #: How much wider the interval with no model may be, to be added; and if that costs no verdict.
    log_width: float = 1.25
    costless_width: float = 2.0

    # What the report says of it.
    #: A target is thinly logged if over `max_thin_mass` is in strata of under `min_rounds`.
    min_rounds: float = 5.0
    max_thin_mass: float = 0.2
    #: Its value is then a model's guess, if the prior is wider than this.
    guess_width: float = 0.4
    #: The log odds from which a direct effect is reported.
    clear_odds: float = 5.0

    # A planned log.
    #: About the regression's error with no rounds. A plan for a shorter log goes no higher.
    prior_error: float = 0.4
