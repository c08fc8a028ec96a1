"""The files that paths, folders and globs stand for: each once, with its partition's values."""

from __future__ import annotations

import glob
import itertools
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePath, PurePosixPath
from urllib.parse import unquote

from ...validation import printable
from .file import File

SUFFIXES = {".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".xlsx", ".parquet", ".pq", ".part"}
SUFFIXES |= {".arrow", ".arrows", ".feather", ".ipc", ".gz", ".bz2", ".xz", ".zst", ".zip"}
DELTA, HUDI, ICEBERG = "a Delta Lake table", "a Hudi table", "an Iceberg table"
_LAKES = {"/_delta_log/": DELTA, r"/\.hoodie/": HUDI, r"/metadata/.*\.metadata\.json": ICEBERG}
UNFINISHED = ("_temporary", ".spark-staging", ".hive-staging", ".ipynb_checkpoints")

Values = dict[str, str | None]


@dataclass(frozen=True)
class FoundFile:
    """A file, and the values of the `name=value` folders that it is in.

    `listed` comes from the folders below the path that was given. `unlisted` comes from the given
    folder itself or, for files, from those just above them, as a shell's glob may have matched
    only one partition. An unlisted column is used only if an option names it.
    """

    path: Path
    is_named: bool  # Whether a path or a glob matched it, and not just its folder.
    listed: Values
    unlisted: Values


def find_files(sources: Sequence[str | os.PathLike], notes: list[str]) -> list[list[FoundFile]]:
    """Return the files of each source. All are parts of one table, so none is listed twice."""
    paths = [Path(os.path.expanduser(source)) for source in sources]
    root = _common([_fixed_folder(path) for path in paths])
    above = list(itertools.takewhile(lambda name: "=" in name, reversed(root.parts)))
    if len(paths) == 1 and not paths[0].is_file():
        above = above[:1]
    unlisted = partition_values(above)
    lake_format = cache(_lake_format)
    first_paths: dict[object, Path] = {}  # By the identity of the file that they lead to.
    by_source = []
    for path in paths:
        found = []
        for file, is_named in _files_at(path, root, lake_format, notes, is_only=len(paths) == 1):
            status = file.stat()
            identity = (status.st_dev, status.st_ino) if status.st_ino else file.resolve()
            if identity not in first_paths:
                first_paths[identity] = file
                listed = partition_values(_absolute(file).parent.parts[len(root.parts) :])
                found.append(FoundFile(file, is_named, listed, unlisted))
            elif first_paths[identity] != file or len(paths) > 1:
                first = printable(first_paths[identity])
                notes.append(f"{first} was reached twice, and read once.")
        by_source.append(found)
    return by_source


def _files_at(
    path: Path,
    root: Path,
    lake_format: Callable[[Path], str | None],
    notes: list[str],
    is_only: bool,
) -> Iterator[tuple[Path, bool]]:
    """Yield each file that a path stands for, and whether it matched rather than its folder.

    A file that is the table's only source is read wherever it is, and whatever it is called.
    """
    matches = _matches(path)
    is_alone = is_only and matches == [path]
    for match in matches:
        if not is_alone or match.is_dir():
            _refuse_lakes(_absolute(match / "_"), lake_format)
        if not is_alone and is_marker(match.name) and match.suffix.lower() not in SUFFIXES:
            continue
        below_root = _absolute(match).parts[len(root.parts) :]
        if any(name.startswith(UNFINISHED) for name in below_root):  # A shell's `**` matches these.
            notes.append(f"{printable(match)} was not read: it is a job's temporary file.")
        elif match.is_dir():
            for file in _walk(match, notes, set()):
                _refuse_lakes(_absolute(file), lake_format)
                yield file, False
        else:
            yield match, True


def partition_values(folders: Iterable[str]) -> Values:
    """Return the columns and values that folders named `name=value` stand for."""
    pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name[1:])
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, v in pairs}


def is_marker(name: str) -> bool:
    """Whether a file is hidden, or is one in which Spark, Hadoop or Office keep their state."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def is_data(path: PurePath) -> bool:
    """Whether the name of a file in a folder says that it is a part of the table."""
    is_part = re.fullmatch(r"|\.c?\d+|\.(orc|avro|xls|lz4|zstd|snappy)", path.suffix.lower())
    return bool(is_part) or path.suffix.lower() in SUFFIXES


def _absolute(path: Path) -> Path:
    """Return the path from the root, without following links as `resolve` would."""
    return Path(os.path.abspath(path))


def _matches(path: Path) -> list[Path]:
    """Return the path itself if it exists, and else what it matches as a glob."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{printable(path)} must be a file or a folder, and not a pipe")
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise ValueError(f"{printable(path)} is not a file or a folder, and no file matches it")
    # `**` also matches what is inside the folders that a walk leaves out.
    n_fixed = len(_fixed_folder(path).parts)
    return [match for match in found if not any(map(is_marker, _absolute(match).parts[n_fixed:-1]))]


def _fixed_folder(path: Path) -> Path:
    """Return the folder itself, that of a file, or the one in which a glob starts to match."""
    if path.is_dir():
        return _absolute(path)
    return next(folder for folder in _absolute(path).parents if folder.is_dir())


def _common(folders: Sequence[Path]) -> Path:
    """Return the deepest folder that holds all of these."""
    columns = zip(*(folder.parts for folder in folders), strict=False)
    return Path(*(names[0] for names in itertools.takewhile(lambda n: len(set(n)) == 1, columns)))


def _walk(folder: Path, notes: list[str], entered: set[Path]) -> Iterator[Path]:
    """Yield the files below a folder. Links come last, so a file is first met by its own name."""
    real = folder.resolve()
    if real in entered:
        return
    entered.add(real)
    for path in sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path.name)):
        if is_marker(path.name):
            holds_rows = any(path.iterdir()) if path.is_dir() else path.suffix.lower() in SUFFIXES
            if path.name.startswith("_") and holds_rows:
                notes.append(f"{printable(path)} was not read: its name starts with '_'.")
        elif path.is_dir():
            yield from _walk(path, notes, entered)
        elif path.is_file():
            yield path
        elif is_data(path):
            raise ValueError(f"{printable(path)} is a broken link, or is not a file")


def _lake_format(folder: Path) -> str | None:
    if (folder / "_delta_log").is_dir():
        return DELTA
    if (folder / ".hoodie").is_dir():
        return HUDI
    is_iceberg = (folder / "data").is_dir() and any(folder.glob("metadata/*.metadata.json*"))
    return ICEBERG if is_iceberg else None


def _refuse_lakes(file: Path, lake_format: Callable[[Path], str | None]) -> None:
    for folder in file.parents:
        if kind := lake_format(folder):
            raise ValueError(_lake_refusal(printable(folder), kind))


def _lake_refusal(name: str, kind: str) -> str:
    return (
        f"{name} is {kind}. Its files may hold rows that were deleted or replaced, and only its "
        "own library knows which. Read it with that, and pass the result as a DataFrame or Parquet"
    )


def archive_members(file: File, notes: list[str]) -> list[str] | None:
    """Return the files to read in a zip archive; or None for anything else, such as a workbook."""
    with file.opened() as stream:
        if not stream.peek(4).startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        with zipfile.ZipFile(stream) as archive:
            names = sorted(name for name in archive.namelist() if not name.endswith(("/", "\\")))
    if {"xl/workbook.xml", "[Content_Types].xml", "content.xml"} & set(names):
        return None
    if len(set(names)) < len(names):
        raise ValueError(f"{file.name} holds two files of one name")
    for pattern, kind in _LAKES.items():
        if any(re.search(pattern, f"/{path_of(name)}") for name in names):
            raise ValueError(_lake_refusal(file.name, kind))
    kept = [name for name in names if not any(map(is_marker, path_of(name).parts))]
    tables = [name for name in names if path_of(name).suffix.lower() in SUFFIXES]
    marked = [n for n in tables if n not in kept and not is_marker(path_of(n).name.lstrip("_"))]
    if len(marked) == 1 and not set(tables) & set(kept):  # Nothing else can be the table.
        return kept + marked
    notes += [f"In {file.name}, {n!r} was not read: a name starts with '_' or '.'." for n in marked]
    return kept


def path_of(member: str) -> PurePosixPath:
    """Return an archive member's path. Some programs on Windows write backslashes in it."""
    return PurePosixPath(member.replace("\\", "/"))


def stem_of(name: str) -> str:
    """Return a file's name without the endings of formats and compressions."""
    stem, suffix = os.path.splitext(name)
    return stem_of(stem) if suffix.lower() in SUFFIXES else name
