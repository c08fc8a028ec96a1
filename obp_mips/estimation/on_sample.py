"""The value of one more policy, from the sample that a run already holds."""

from __future__ import annotations

from dataclasses import replace

from ..inference.interval import Interval
from ..inference.tally import WEIGHT
from ..policies import Policy
from .conclude import conclude, key_of
from .engine import Engine
from .estimators import RECIPES
from .lists import for_lists
from .score import Scorer


def value_on_sample(engine: Engine, policy: Policy, alpha: float) -> Interval:
    """By weights alone. What they cannot reach may earn any reward in the log's range."""
    setup, survey = replace(engine.setup, targets={"": policy}), engine.survey
    scorer = Scorer(setup.weigher.fitted(survey)(survey.sample), {})
    recipe = RECIPES["snips" if setup.has_ips else "snmips"]
    key = key_of("", recipe)
    tally = scorer.terms(key).tally()
    found = conclude(key, tally, recipe, scorer, alpha)
    own = (for_lists(found, engine.lists, alpha, 1, None) if engine.lists else found).interval
    unreached = scorer.unsupported_mass(key)
    if setup.logging is None:  # Propensities cannot say what else a round could have shown.
        unreached = max(unreached, 1 - tally.mean(WEIGHT) - 2 * tally.std_error(WEIGHT))
    for reward in tally.reward_range:
        own = own.allowing_for(unreached * (reward - own.value))
    return own
