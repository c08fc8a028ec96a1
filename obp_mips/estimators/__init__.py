"""The estimators. Each meets the engine at `estimation/seam.py`, and `ESTIMATORS` names them."""

from ..estimation.batch import ITEMS
from ..estimation.seam import Estimator
from .adaptive import Adaptive
from .doubly_robust import DoublyRobust
from .selected import Selected
from .weighted import Weighted

#: It checks the others, wherever the log has probabilities.
SNIPS = Weighted(ITEMS, normalized=True)

ESTIMATORS: dict[str, Estimator] = {
    "adaptive": Adaptive(),
    "mdr": DoublyRobust(),
    "mips": Weighted(),
    "snmips": Weighted(normalized=True),
    "mips_mse": Selected(Weighted(), "mse"),
    "ips": Weighted(ITEMS),
    "snips": SNIPS,
}
