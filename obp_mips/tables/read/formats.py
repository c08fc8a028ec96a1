"""What a file is, by its first bytes and never by its name."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from pathlib import PurePosixPath

from .columnar import ArrowFile, open_parquet
from .delimited import open_delimited
from .file import File
from .folders import DELTA, HUDI, ICEBERG, lake_refusal
from .json_lines import JsonLines, is_json_lines
from .part import Part
from .workbook import open_workbook

READABLE = "CSV, TSV, JSON Lines, Parquet, Arrow or xlsx"
# Files that hold rows in a form that is not read. One in a folder would be a hole in its table.
_OTHER_DATA = {
    rb"ORC[^\w ,;\t|-]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"FEA1": "a Feather file of version 1",
    rb"PARE": "an encrypted Parquet file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook of the old xls kind, or with a password",
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK[\x00-\x7f]\x00": "a DuckDB database",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle, which can run code and is never opened",
    rb"RD[XA]\d\n|X\n\x00\x00": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60": "a SAS file",
    rb".{257}ustar[\x00 ]": "a tar archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!": "a RAR archive",
    rb"PK(\x03\x04|\x05\x06)": "a zip archive or a workbook inside another archive",
    rb"\xff\x06\x00\x00sNaPpY": "compressed with Snappy",
    rb"\x1f\x8b": "compressed twice",
    rb"version https://git-lfs": "a Git LFS pointer, in place of the file itself",
}
_NOT_DATA = {rb"%PDF": "a PDF document", rb"\x89PNG|\xff\xd8\xff|GIF8": "an image"}
_NOT_TABLES = {
    rb"\s*<(\?xml|!doctype|html|table)": "an HTML or XML document",
    rb'\s*\[\s*([\[{\]]|"[^\n]*\]\s*$)': "a JSON array, and not JSON Lines",
    rb"[^\r\n]*[\x00-\x08]": "binary data of an unknown kind",
}
_OTHER_ARCHIVES = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "content.xml": "an OpenDocument file",
    "[Content_Types].xml": "an Office document",
    "Index/Document.iwa": "a Numbers document",
}
_LAKES = {"/_delta_log/": DELTA, r"/\.hoodie/": HUDI, r"/metadata/.*\.metadata\.json": ICEBERG}


class NotATable(ValueError):
    """A file that a folder of tables may well hold beside them."""


def members(file: File) -> list[str] | None:
    """The files in a zip archive, or None if it is something else, such as a workbook."""
    if not file.is_plain or not file.start().startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    with file.reading(), zipfile.ZipFile(file.path) as archive:
        names = sorted(name for name in archive.namelist() if not name.endswith(("/", "\\")))
    if len(set(names)) < len(names):
        raise ValueError(f"{file.name} holds two files of one name")
    if "xl/workbook.xml" in names:
        return None
    for name, kind in _OTHER_ARCHIVES.items():
        if name in names:
            raise ValueError(_refusal(file, kind))
    for pattern, kind in _LAKES.items():
        if any(re.search(pattern, f"/{path_of(name)}") for name in names):
            raise ValueError(lake_refusal(file.name, kind))
    return names


def path_of(member: str) -> PurePosixPath:
    """Some programs on Windows write backslashes."""
    return PurePosixPath(member.replace("\\", "/"))


def open_file(file: File, expected: Sequence[str]) -> list[Part]:
    """An empty file has no parts."""
    file.check_size()
    start = file.start()
    if start.startswith(b"PAR1"):
        return open_parquet(file)
    if start.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return [ArrowFile(file)]
    if start.startswith(b"PK\x03\x04") and file.is_plain:
        return open_workbook(file, expected)
    _refuse(file, start, _OTHER_DATA, ValueError)
    _refuse(file, start, _NOT_DATA, NotATable)
    text = next(file.text(1024))
    _refuse(file, text, _NOT_TABLES, NotATable, re.IGNORECASE)
    if not re.match(rb'\s*\{\s*["}]', text):
        return open_delimited(file, expected)
    if not is_json_lines(file):
        raise NotATable(_refusal(file, "one JSON document, and not JSON Lines"))
    return [JsonLines(file)]


def _refuse(file: File, start: bytes, kinds: dict[bytes, str], error: type, flags: int = 0) -> None:
    for magic, kind in kinds.items():
        if re.match(magic, start, re.DOTALL | flags):
            raise error(_refusal(file, kind))


def _refusal(file: File, kind: str) -> str:
    return f"{file.name} is {kind}. A table must be {READABLE}"
