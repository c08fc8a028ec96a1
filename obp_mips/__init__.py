"""Off-policy evaluation for large action spaces, as a plugin for Open Bandit Pipeline.

Names load on first use, because importing OBP takes seconds and `evaluate` does without it.
"""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .host import require_one_distribution
from .moved import MovedModules
from .version import __version__

if TYPE_CHECKING:
    from .dataset.open_bandit import OpenBanditEmbeddingDataset
    from .dataset.synthetic import SyntheticEmbeddingDataset, epsilon_greedy_policy
    from .diagnostics.weights import ReliabilityWarning
    from .engine.result import Estimate
    from .ope.adaptive import AdaptiveMIPS
    from .ope.doubly_robust import MarginalizedDoublyRobust, OffCEM
    from .ope.evaluation import EmbeddingOffPolicyEvaluation
    from .ope.ips import IPS, SelfNormalizedIPS
    from .ope.learner import EmbeddingPolicyLearner
    from .ope.mips import (
        MIPS,
        MarginalizedInverseProbabilityWeighting,
        SelfNormalizedMarginalizedInverseProbabilityWeighting,
        SelfNormalizedMIPS,
    )
    from .ope.registry import register
    from .policies.recommenders import Factors, Ranked, Retrained
    from .policies.shared import SharedPolicy
    from .policies.softmax import SoftmaxPolicy
    from .policies.top_k import TopKPolicy
    from .prepare.events.options import Events
    from .report.report import Report
    from .weights.catalog import CatalogWeights
    from .weights.classifier import ClassifierWeights
    from .weights.clusters import ClusterWeights
    from .weights.density_ratio import DensityRatioWeights
    from .weights.fitted import FittedWeights
    from .weights.known import KnownWeights
    from .weights.learned import LearnedWeights
    from .workflows.evaluate import evaluate
    from .workflows.learn import learn

# First, so that a folder of stale bytecode under an old name cannot stand in.
sys.meta_path.insert(0, MovedModules())

_MODULES = {
    "OpenBanditEmbeddingDataset": "dataset.open_bandit",
    "SyntheticEmbeddingDataset": "dataset.synthetic",
    "epsilon_greedy_policy": "dataset.synthetic",
    "Estimate": "engine.result",
    "ReliabilityWarning": "diagnostics.weights",
    "AdaptiveMIPS": "ope.adaptive",
    "MarginalizedDoublyRobust": "ope.doubly_robust",
    "OffCEM": "ope.doubly_robust",
    "EmbeddingOffPolicyEvaluation": "ope.evaluation",
    "IPS": "ope.ips",
    "SelfNormalizedIPS": "ope.ips",
    "MIPS": "ope.mips",
    "MarginalizedInverseProbabilityWeighting": "ope.mips",
    "SelfNormalizedMarginalizedInverseProbabilityWeighting": "ope.mips",
    "SelfNormalizedMIPS": "ope.mips",
    "EmbeddingPolicyLearner": "ope.learner",
    "register": "ope.registry",
    "Events": "prepare.events.options",
    "Factors": "policies.recommenders",
    "Ranked": "policies.recommenders",
    "Retrained": "policies.recommenders",
    "SharedPolicy": "policies.shared",
    "SoftmaxPolicy": "policies.softmax",
    "TopKPolicy": "policies.top_k",
    "Report": "report.report",
    "evaluate": "workflows.evaluate",
    "learn": "workflows.learn",
    "CatalogWeights": "weights.catalog",
    "ClassifierWeights": "weights.classifier",
    "ClusterWeights": "weights.clusters",
    "DensityRatioWeights": "weights.density_ratio",
    "FittedWeights": "weights.fitted",
    "KnownWeights": "weights.known",
    "LearnedWeights": "weights.learned",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_one_distribution()
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    """In the light install, only the names that load, because `help` fetches each."""
    if find_spec("obp") and find_spec("torch"):
        return __all__
    names = []
    for name in __all__:
        with suppress(ImportError):
            __getattr__(name)
            names.append(name)
    return names
