"""Files that are written whole or not at all, and that keep users' text as text."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ..validation import FORMULA, printable


def check_writable(path: Path, flag: str) -> None:
    """Before a long run, so that it is not lost. Any folders that `path` needs must be makeable."""
    real = path.resolve()
    folder = next(parent for parent in real.parents if parent.exists())
    probe = folder / f".{uuid.uuid4().hex}.tmp"
    try:
        if real.exists():
            real.open("ab").close()
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"{flag} must be writable, but {printable(path)} is not: {error.strerror}"
        ) from None


def write_whole(texts: Mapping[Path, str]) -> None:
    """No file is touched until all are written. An old one keeps its mode and its links."""
    drafts = {
        path.resolve(): path.resolve().with_name(f".{uuid.uuid4().hex}.tmp") for path in texts
    }
    try:
        for (path, draft), text in zip(drafts.items(), texts.values(), strict=True):
            draft.touch()
            if path.exists():
                shutil.copymode(path, draft)
            draft.write_text(text, encoding="utf-8", errors="replace", newline="")
        for path, draft in drafts.items():
            os.replace(draft, path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run gets an apostrophe. Ids still match with it."""

    def inert(cells: pd.Series) -> pd.Series:
        if pd.api.types.is_numeric_dtype(cells) or cells.dtype.kind in "mM":
            return cells
        is_live = cells.astype(str).str.match(FORMULA) & pd.to_numeric(cells, "coerce").isna()
        return cells.astype(object).mask(is_live, "'" + cells.astype(str))

    return table.apply(inert).to_csv(index=False, header=inert(table.columns.to_series()).tolist())
