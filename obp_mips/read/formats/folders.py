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
class Found:
    """`listed` comes from `name=value` folders below what was given.

    `unlisted` comes from the folder given itself or, for files, from those just above them, as a
    shell's glob may have matched only one partition. Such a column serves only if it is named.
    """

    path: Path
    is_named: bool  # And not just met in a folder.
    listed: Values
    unlisted: Values


def find_files(sources: Sequence[str | os.PathLike], notes: list[str]) -> list[list[Found]]:
    """The files of each source. All are parts of one table."""
    paths = [Path(os.path.expanduser(source)) for source in sources]
    root = _common([_fixed_folder(path) for path in paths])
    above = list(itertools.takewhile(lambda name: "=" in name, reversed(root.parts)))
    unlisted = values_of(above[: 1 if len(paths) == 1 and not paths[0].is_file() else None])
    seen, found, lake = dict[object, Path](), [], cache(_lake_format)
    for path in paths:
        matches, of_source = _matches(path), []
        is_alone = len(paths) == 1 and matches == [path]
        for match in matches:
            if not is_alone or match.is_dir():
                _refuse_lakes(Path(os.path.abspath(match / "_")), lake)
            if not is_alone and is_marker(match.name) and match.suffix.lower() not in SUFFIXES:
                continue
            inner = Path(os.path.abspath(match)).parts[len(root.parts) :]
            if any(name.startswith(UNFINISHED) for name in inner):  # A shell's `**` matches these.
                notes.append(f"{printable(match)} was not read: it is a job's temporary file.")
                continue
            for file in _walk(match, notes, set()) if match.is_dir() else [match]:
                whole, status = Path(os.path.abspath(file)), file.stat()
                if file != match:
                    _refuse_lakes(whole, lake)
                identity = (status.st_dev, status.st_ino) if status.st_ino else file.resolve()
                if identity not in seen:
                    seen[identity] = file
                    below = whole.parent.parts[len(root.parts) :]
                    of_source.append(Found(file, file == match, values_of(below), unlisted))
                elif seen[identity] != file or len(paths) > 1:
                    notes.append(f"{printable(seen[identity])} was reached twice, and read once.")
        found.append(of_source)
    return found


def values_of(folders: Iterable[str]) -> Values:
    pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name[1:])
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, v in pairs}


def is_marker(name: str) -> bool:
    """Hidden files, and those in which Spark, Hadoop or Office keep their own state."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def is_data(path: PurePath) -> bool:
    """Whether the name of a file in a folder says that it is a part of the table."""
    is_part = re.fullmatch(r"|\.c?\d+|\.(orc|avro|xls|lz4|zstd|snappy)", path.suffix.lower())
    return bool(is_part) or path.suffix.lower() in SUFFIXES


def _matches(path: Path) -> list[Path]:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{printable(path)} must be a file or a folder, and not a pipe")
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise ValueError(f"{printable(path)} is not a file or a folder, and no file matches it")
    # `**` also matches what is inside the folders that a walk leaves out.
    fixed = len(_fixed_folder(path).parts)
    inner = ((match, Path(os.path.abspath(match)).parts[fixed:-1]) for match in found)
    return [match for match, folders in inner if not any(map(is_marker, folders))]


def _fixed_folder(path: Path) -> Path:
    """The folder itself, that of a file, or the one in which a glob starts to match."""
    whole = Path(os.path.abspath(path))
    return whole if path.is_dir() else next(folder for folder in whole.parents if folder.is_dir())


def _common(folders: Sequence[Path]) -> Path:
    columns = zip(*(folder.parts for folder in folders), strict=False)
    return Path(*(names[0] for names in itertools.takewhile(lambda n: len(set(n)) == 1, columns)))


def _walk(folder: Path, notes: list[str], entered: set[Path]) -> Iterator[Path]:
    """Links are followed, and come last, so that a file is first met under its own name."""
    if (real := folder.resolve()) in entered:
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
            raise ValueError(lake_refusal(printable(folder), kind))


def lake_refusal(name: str, kind: str) -> str:
    return (
        f"{name} is {kind}. Its files may hold rows that were deleted or replaced, and only its "
        "own library knows which. Read it with that, and pass the result as a DataFrame or Parquet"
    )


def archive_members(file: File, notes: list[str]) -> list[str] | None:
    """The files in a zip archive, as in a folder. None for anything else, such as a workbook."""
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
            raise ValueError(lake_refusal(file.name, kind))
    kept = [name for name in names if not any(map(is_marker, path_of(name).parts))]
    tables = [name for name in names if path_of(name).suffix.lower() in SUFFIXES]
    marked = [n for n in tables if n not in kept and not is_marker(path_of(n).name.lstrip("_"))]
    if len(marked) == 1 and not set(tables) & set(kept):  # Nothing else can be the table.
        return kept + marked
    notes += [f"In {file.name}, {n!r} was not read: a name starts with '_' or '.'." for n in marked]
    return kept


def path_of(member: str) -> PurePosixPath:
    """Some programs on Windows write backslashes."""
    return PurePosixPath(member.replace("\\", "/"))


def stem_of(name: str) -> str:
    """Without the endings of formats and compressions."""
    while (pair := os.path.splitext(name))[1].lower() in SUFFIXES:
        name = pair[0]
    return name
