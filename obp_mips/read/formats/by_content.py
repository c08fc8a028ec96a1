"""Which library reads a file: by its first bytes, and never by its name."""

from __future__ import annotations

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from ..limits import check_held
from ..spool import Spool
from ..table import Part
from .columnar import Opener, read_arrow, read_parquet
from .delimited import read_delimited
from .file import File, whole_lines
from .json_lines import is_one_document, read_json_lines
from .workbook import read_workbook

READABLE = "CSV, TSV, JSON Lines, Parquet, Arrow or xlsx"
START_BYTES = 2**16
_COLUMNAR = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")
#: For the message: what a file is, if it starts so.
_NOT_TABLES = {
    rb"ORC[^\w ,;\t|-]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook of the old xls kind, or with a password",
    rb"SQLite format 3": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle, which can run code and is never opened",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"\x1f\x8b": "compressed twice",
    rb"%PDF": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer, in place of the file itself",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "an HTML or XML document",
    rb'\s*\[\s*([\[{\]]|"[^\n]*\]\s*$)': "a JSON array, and not JSON Lines",
}


class NotATable(ValueError):
    """Raised for a file of another kind, such as a folder of tables may well hold beside them."""

    def __init__(self, file: File, kind: str) -> None:
        super().__init__(f"{file.name} is {kind}. A table must be {READABLE}")


@dataclass(frozen=True)
class Formats:
    """The options of reading, and where what is read is kept."""

    encoding: str | None
    decimal: str | None
    spool: Spool
    notes: list[str]

    def read(self, file: File, expected: Sequence[str]) -> list[Part]:
        """Read a file that should have one of the `expected` columns. If empty, it has no parts."""
        with file.opened() as stream:
            if file.member is None and (start := stream.peek(6)).startswith(_COLUMNAR):
                parts = self._columnar(file, start, partial(pa.OSFile, bytes(file.path)))
            else:
                parts = self._of_blocks(file, file.blocks(stream), expected)
        return [replace(part, decimal=self.decimal) for part in parts] if self.decimal else parts

    def _columnar(self, file: File, start: bytes, opened: Opener) -> list[Part]:
        read = read_parquet if start.startswith(b"PAR1") else read_arrow
        return list(read(file, opened, self.spool))

    def _of_blocks(
        self, file: File, blocks: Iterable[bytes], expected: Sequence[str]
    ) -> list[Part]:
        start = b""
        for block in blocks:
            start += block
            if len(start) >= START_BYTES:
                break
        blocks = itertools.chain([start], blocks)
        if start.startswith(_COLUMNAR):
            return self._columnar(file, start, partial(pa.BufferReader, _joined(file, blocks)))
        if start.startswith(b"PK\x03\x04"):
            content = _joined(file, blocks).to_pybytes()
            if b"xl/workbook.xml" not in content:
                raise NotATable(file, "a document, or a zip archive inside another")
            return read_workbook(file.name, content, expected, self.decimal, self.notes)
        for pattern, kind in _NOT_TABLES.items():
            if re.match(pattern, start[:1024].removeprefix(codecs.BOM_UTF8)):
                raise NotATable(file, kind)
        lines = whole_lines(file.name, start, blocks, self.encoding, self.notes)
        return self._of_text(file, lines, expected)

    def _of_text(self, file: File, lines: Iterator[str], expected: Sequence[str]) -> list[Part]:
        text = next(lines, "") + next(lines, "")
        if re.match(r"[^\n]*[\x00-\x08]", text[:1024]):
            raise NotATable(file, "binary data of an unknown kind")
        lines = itertools.chain([text], lines)
        if not re.match(r'\s*\{\s*["}]', text):
            return list(read_delimited(file.name, lines, expected, self.spool, self.notes))
        if is_one_document(text):
            raise NotATable(file, "one JSON document, and not JSON Lines")
        return read_json_lines(file.name, lines, self.spool)


def _joined(file: File, blocks: Iterable[bytes]) -> pa.Buffer:
    """Join blocks in memory that Arrow owns: its threads must hold no Python object at exit."""
    buffer = pa.BufferOutputStream()
    for block in blocks:
        check_held(file.name, buffer.tell())
        buffer.write(block)
    return buffer.getvalue()
