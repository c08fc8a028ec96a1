"""A file's bytes or text, whatever it is compressed with, from one pass over it."""

from __future__ import annotations

import codecs
import io
import json
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ..limits import check_cell, check_expansion

BLOCK_BYTES = 2**23
_CODECS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
}
_DAMAGE = (OSError, EOFError, RuntimeError, UnicodeError, pa.ArrowException)
_DAMAGE_IN_ARCHIVES = (zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class File:
    """A file, or the `member` of a zip archive. `name` is safe to print.

    `version` is its size, time and inode when it was found. If its table `is_held` in memory, it
    may expand only so far.
    """

    name: str = field(compare=False)
    path: Path
    version: tuple[int, ...]
    is_held: bool = field(compare=False)
    member: str | None = None

    @staticmethod
    def version_of(path: Path) -> tuple[int, ...]:
        status = path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ino

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Name the file in any error of reading, and check at the end that it has not changed."""
        try:
            try:
                yield
            finally:
                if self.version_of(self.path) != self.version:
                    raise ValueError(f"{self.name} changed while it was being read. Run again")
        except (*_DAMAGE, *_DAMAGE_IN_ARCHIVES) as error:
            if "TMPDIR" in str(error):
                raise
            hint = "" if isinstance(error, PermissionError | UnicodeError) else " It may be damaged"
            cause = f"{str(error).strip()!r:.200}"
            raise ValueError(f"{self.name} cannot be read: {cause}.{hint}") from None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Open the bytes as they are stored, in a stream that can `peek`."""
        with self.reading(), ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member is not None:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            yield stream

    def blocks(self, stream: Any) -> Iterator[bytes]:
        """Yield the stream's bytes in blocks, decompressed if its first bytes show a codec."""
        start = stream.peek(10)
        codec = next((codec for codec, magic in _CODECS.items() if re.match(magic, start)), None)
        if codec not in (None, "xz"):
            stream = pa.input_stream(stream, compression=codec)
        blocks = _xz(stream) if codec == "xz" else iter(lambda: stream.read(BLOCK_BYTES), b"")
        n_bytes = 0
        for block in blocks:
            n_bytes += len(block)
            if self.is_held:
                check_expansion(self.name, n_bytes, stored=self.version[0])
            yield block


def _xz(stream: IO[bytes]) -> Iterator[bytes]:
    """Decompress xz. `lzma.open` would take padding, or a later damaged stream, for the end."""
    data = b""
    while data or (data := stream.read(2**20)):
        xz = lzma.LZMADecompressor(lzma.FORMAT_XZ)
        data = data.lstrip(b"\0")
        while data and not xz.eof:
            yield xz.decompress(data, BLOCK_BYTES)
            while not (xz.eof or xz.needs_input):
                yield xz.decompress(b"", BLOCK_BYTES)
            data = xz.unused_data if xz.eof else stream.read(2**20)
            if not data and not xz.eof:
                raise EOFError("it ends too soon")


def whole_lines(
    name: str, start: bytes, blocks: Iterable[bytes], encoding: str | None, notes: list[str]
) -> Iterator[str]:
    """Decode bytes into blocks of text that each end in a line feed. `start` is the first bytes.

    No library tells Windows-1252 from UTF-8 by a byte that is far down a long file, so the bytes
    that are not UTF-8 are looked up one by one: see `benchmarks/readers.py`.
    """
    codec = encoding or json.detect_encoding(start)
    if codec == "utf-8" and encoding is None:  # UTF-16 shows only from its first ASCII character.
        codec = json.detect_encoding(start[start.find(b"\n") & ~1 :])
    errors = "surrogateescape" if encoding is None and codec.startswith("utf-8") else "strict"
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    rest = ""
    for text in codecs.iterdecode(blocks, codec, errors):
        if not text.isascii():
            text, n_bytes = re.subn("[\udc80-\udcff]", _in_code_page, text.removeprefix("\ufeff"))
            if n_bytes:
                notes.append(f"{name} is not UTF-8, and was read as Windows-1252.")
        lines, end, rest = (rest + newlines.decode(text)).rpartition("\n")
        check_cell(f"{name}: a line", len(rest))
        if end:
            yield lines + end
    if rest:
        yield rest + "\n"


def _in_code_page(escaped: re.Match[str]) -> str:
    byte = ord(escaped[0]) - 0xDC00
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
