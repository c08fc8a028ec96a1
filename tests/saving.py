"""Tables saved in every form that is read, and read back as rows of text."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from obp_mips.read.labels import as_text
from obp_mips.read.sources import Reader


def delimited(table, encoding="utf-8", **dialect):
    text = io.StringIO()
    rows = (row.values() for row in table.to_pylist())
    csv.writer(text, **dialect).writerows([table.column_names, *rows])
    return text.getvalue().encode(encoding)


def written(write):
    def save(table):
        stream = io.BytesIO()
        write(table, stream)
        return stream.getvalue()

    return save


def workbook(table, stream):
    book = openpyxl.Workbook()
    for row in [table.column_names, *(list(row.values()) for row in table.to_pylist())]:
        book.active.append(row)
    book.save(stream)


def arrow_stream(table, stream):
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table, 2)


def zipped(content, name="table"):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, own in (content if isinstance(content, dict) else {name: content}).items():
            archive.writestr(zipfile.ZipInfo(member), own, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


FORMATS = {
    "csv": delimited,
    "tsv": lambda t: delimited(t, delimiter="\t", lineterminator="\n"),
    "quoted.csv": lambda t: delimited(t, "utf-8-sig", delimiter=";", quoting=csv.QUOTE_ALL),
    "backslashed.csv": lambda t: delimited(
        t, quoting=csv.QUOTE_NONNUMERIC, doublequote=False, escapechar="\\"
    ),
    "wide.txt": lambda t: delimited(t, "utf-16", delimiter="|"),
    "jsonl": lambda t: "".join(json.dumps(row) + "\n" for row in t.to_pylist()).encode(),
    "parquet": written(lambda t, s: pq.write_table(t, s, 3, write_page_checksum=True)),
    "feather": written(pyarrow.feather.write_feather),
    "arrows": written(arrow_stream),
    "xlsx": written(workbook),
}
COMPRESSIONS = {
    "": bytes,
    ".gz": lambda content: gzip.compress(content, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    ".zip": zipped,
}


def save(files):
    """`files` has text or bytes, by path."""
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def read(source, names=None, reader=None):
    """The rows, and any notes."""
    reader = reader or Reader()
    table = reader.open(source, "table", ["item_id"])
    columns = (as_text(table.column(name)).to_pylist() for name in names or table.header.names)
    return list(zip(*columns, strict=True)), " ".join(dict.fromkeys(reader.ledger.notes))
