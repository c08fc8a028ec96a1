"""What a warning is. docs/reference.md lists the codes."""

from __future__ import annotations

from typing import NamedTuple


class Alert(NamedTuple):
    """A stable `code`, and a `text` that gives the symptom, its consequence and the remedy.

    One with a `doubt` withholds the verdict, and that is the reason which the verdict gives.
    """

    code: str
    text: str
    doubt: str = ""
