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
    """Raise unless `path`, and any folders it needs, can be written, so that no run is lost."""
    resolved = path.resolve()
    folder = next(parent for parent in resolved.parents if parent.exists())
    probe = _temporary_file(folder)
    try:
        if resolved.exists():
            resolved.open("ab").close()
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"{flag} must be writable, but {printable(path)} is not: {error.strerror}"
        ) from None


def write_whole(texts: Mapping[Path, str]) -> None:
    """Write drafts of all the files, then move them in. An old file keeps its mode and symlinks."""
    drafts = {path: _temporary_file(path.parent) for path in map(Path.resolve, texts)}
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


def _temporary_file(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.tmp"


def as_csv(table: pd.DataFrame) -> str:
    """Write CSV, with an apostrophe before text that a spreadsheet would run. Ids still match."""
    header = _escape_formulas(table.columns.to_series()).tolist()
    return table.apply(_escape_formulas).to_csv(index=False, header=header)


def _escape_formulas(cells: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(cells) or cells.dtype.kind in "mM":
        return cells
    is_formula = cells.astype(str).str.match(FORMULA) & pd.to_numeric(cells, "coerce").isna()
    return cells.astype(object).mask(is_formula, "'" + cells.astype(str))
