"""The estimators. Each meets the engine at `engine/protocol.py`, and `ESTIMATORS` names them."""

from ..engine.batch import ITEMS
from ..engine.protocol import Estimator
from .adaptive import Adaptive
from .doubly_robust import DoublyRobust
from .log_only import LogOnly
from .selected import Selected
from .weighted import Weighted

SNIPS = Weighted(ITEMS, normalized=True)
#: Reports show it beside the other estimators, wherever the log has probabilities.
LOG_ONLY = LogOnly()

#: By default, `evaluate` runs all of these that the log allows. The first gives the verdict.
ESTIMATORS: dict[str, Estimator] = {
    "adaptive": Adaptive(),
    "mdr": DoublyRobust(),
    "mips": Weighted(),
    "snmips": Weighted(normalized=True),
    "mips_mse": Selected(Weighted(), "mse"),
    "ips": Weighted(ITEMS),
    "snips": SNIPS,
    "log_only": LOG_ONLY,
}
