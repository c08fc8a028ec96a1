"""What became of each row and each column of the tables that a run was given."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..alerts import Alert
from ..outcomes import UNUSED, USED, Outcome


@dataclass
class Ledger:
    """A record of rows, columns and notes that all the tables of one run share.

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
        """Record how many rows of a table were used, and what became of the others."""
        self.rows[table] = [Outcome(USED, int(n_used)), *(other for other in others if other.rows)]

    def unused_columns(self, table: str) -> list[str]:
        return [name for name, role in self.columns[table].items() if role == UNUSED]
