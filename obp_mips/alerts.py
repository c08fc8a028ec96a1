"""What a warning is. docs/reference.md lists the codes."""

from __future__ import annotations

import math
from typing import NamedTuple


class Alert(NamedTuple):
    """A stable `code`, and a `text` that gives the symptom, its consequence and the remedy.

    One with a `doubt` is of a fault that could move the lift. `verdicts/rule.py` turns it into
    a range, which is open unless the `error` is finite.

    Attributes
    ----------
    doubt, remedy
        The fault as a clause, and a sentence on what would settle it.
    error
        The share by which the weights may be off.
    shifts
        Amounts by which the lift moves if the fault is corrected in one way or another.
    """

    code: str
    text: str
    doubt: str = ""
    remedy: str = ""
    error: float = math.inf
    shifts: tuple[float, ...] = ()
