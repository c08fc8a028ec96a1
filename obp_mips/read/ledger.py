"""What became of each row and each column of the tables that a run was given."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..alerts import Alert
from ..validation import UNUSED, USED, Outcome


@dataclass
class Ledger:
    """The tables of one run share it.

    Attributes
    ----------
    rows
        By table: the outcomes of its rows, which sum to the rows that were read.
    columns
        By table: what each column was taken for.
    remarks
        What the first screen must show, though it may well be right.
    """

    rows: dict[str, list[Outcome]] = field(default_factory=dict)
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)

    def account(self, table: str, n_used: int, others: Iterable[Outcome] = ()) -> None:
        self.rows[table] = [Outcome(USED, int(n_used)), *(one for one in others if one.rows)]

    def unused_columns(self, table: str) -> list[str]:
        return [name for name, role in self.columns[table].items() if role == UNUSED]
