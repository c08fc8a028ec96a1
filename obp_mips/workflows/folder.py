"""Replacing some files of a folder together, or not at all."""

from __future__ import annotations

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HERE, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE.


@contextmanager
def draft_of(folder: Path) -> Iterator[Path]:
    """Files written to the draft replace their namesakes at the end. Any others stay."""
    folder = folder.resolve()
    is_beside = not folder.exists() or _can_be_swapped(folder)
    draft = (folder.parent if is_beside else folder) / f".{uuid.uuid4().hex}.tmp"
    draft.mkdir(parents=True)
    try:
        yield draft
        paths = list(draft.iterdir())
        for path in paths:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        if not folder.exists():
            draft.rename(folder)
        elif not (is_beside and _swapped(draft, folder)):
            _one_by_one(paths, draft / "old", folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _can_be_swapped(folder: Path) -> bool:
    is_free = not folder.is_mount() and os.access(folder.parent, os.W_OK) and folder != Path.cwd()
    return is_free and not any(path.is_dir() for path in folder.iterdir())


def _swapped(draft: Path, folder: Path) -> bool:
    """Try to exchange the folders in one step, which no kill can cut short. Only Linux can."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            for path in (path for path in folder.iterdir() if not (draft / path.name).exists()):
                os.link(path, draft / path.name, follow_symlinks=False)
            shutil.copymode(folder, draft)
            rename = ctypes.CDLL(None).renameat2
            return rename(_HERE, bytes(draft), _HERE, bytes(folder), _EXCHANGE) == 0
    return False


def _one_by_one(paths: list[Path], old: Path, folder: Path) -> None:
    """All old files go before any new one comes, so that the two are never read together."""
    old.mkdir()
    moves = [(folder / p.name, old / p.name) for p in paths if (folder / p.name).exists()]
    moves += [(path, folder / path.name) for path in paths]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        kept = old.parent.with_suffix(".kept")
        try:
            for source, target in reversed(done):
                shutil.move(target, source)
        except OSError as error:
            old.rename(kept)
            raise OSError(f"{folder} could not be restored. Its files are in {kept}") from error
        raise
