"""A file's bytes, whatever they are compressed with.

Reading is done by the calling thread, and Arrow's own threads are given only memory that Arrow
owns. One that still held a Python object when the interpreter exits would abort the process.
"""

from __future__ import annotations

import codecs
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa

from .limits import check_expansion, check_held

BLOCK_BYTES = 2**23
_CODECS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (OSError, EOFError, RuntimeError, UnicodeError, pa.ArrowException)
_DAMAGE_IN_ARCHIVES = (zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class File:
    """A file, or the `member` of a zip archive. `name` is safe to print."""

    name: str
    path: Path
    is_held: bool  # In memory, so that what it expands to has a limit.
    encoding: str | None = None
    member: str | None = None

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (*_DAMAGE, *_DAMAGE_IN_ARCHIVES) as error:
            hint = " It may be damaged" * (not isinstance(error, PermissionError | UnicodeError))
            raise ValueError(
                f"{self.name} cannot be read: {str(error).strip()!r:.200}.{hint}"
            ) from None

    @contextmanager
    def _stored(self) -> Iterator[Any]:
        with self.reading(), ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member is not None:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            yield stream

    @cached_property
    def _codec(self) -> str | None:
        with self._stored() as stream:
            start = stream.read(10)
        return next((codec for codec, magic in _CODECS.items() if re.match(magic, start)), None)

    @property
    def is_plain(self) -> bool:
        return self.member is None and self._codec is None

    def blocks(self, size: int) -> Iterator[bytes]:
        with self._stored() as stream, ExitStack() as stack:
            if self._codec == "xz":
                yield from _xz_blocks(stream, size)
                return
            if self._codec:
                stream = stack.enter_context(pa.input_stream(stream, compression=self._codec))
            while block := stream.read(size):
                yield block

    def check_size(self) -> None:
        """Before any parsing, so that the limit is met at the speed of decompression."""
        if self.is_held and not self.is_plain:
            stored = self.path.stat().st_size
            for total in accumulate(map(len, self.blocks(BLOCK_BYTES))):
                check_expansion(self.name, total, stored)

    def start(self) -> bytes:
        return next(self.blocks(1024), b"")

    def text(self, size: int | None = None) -> Iterator[bytes]:
        """Blocks with no byte-order mark. A stated or wide encoding is turned into UTF-8."""
        encoding = self.encoding or _wide_encoding(self.start())
        blocks = self.blocks(size or BLOCK_BYTES)
        if encoding:
            blocks = (text.encode() for text in codecs.iterdecode(blocks, encoding))
        with self.reading():
            yield next(blocks, b"").removeprefix(codecs.BOM_UTF8)
            yield from blocks

    def seekable(self) -> pa.NativeFile:
        if self.is_plain:
            return pa.OSFile(bytes(self.path))
        whole = pa.BufferOutputStream()
        for block in self.blocks(BLOCK_BYTES):
            check_held(self.name, whole.tell())
            whole.write(block)
        return pa.BufferReader(whole.getvalue())


def _xz_blocks(stream: Any, size: int) -> Iterator[bytes]:
    """`lzma.open` takes padding, or a damaged stream after the first, for the end of the file."""
    data, block = b"", bytearray()
    while data or (data := stream.read(2**16)):
        if not (data := data.lstrip(b"\0")):
            continue
        xz = lzma.LZMADecompressor(lzma.FORMAT_XZ)
        while not xz.eof:
            if xz.needs_input and not data and not (data := stream.read(2**16)):
                raise EOFError("it ends too soon")
            block += xz.decompress(data, size - len(block))
            data = b""
            if len(block) == size:
                yield bytes(block)
                block.clear()
        data = xz.unused_data
    if block:
        yield bytes(block)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
