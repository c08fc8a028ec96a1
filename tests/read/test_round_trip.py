"""Any table, in any form and split, reads back equal; and a changed byte does no silent harm."""

import tempfile
from pathlib import Path
from unittest import mock

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from obp_mips.read.formats import file
from tests.saving import COMPRESSIONS, FORMATS, read, save

NAMES = ["item_id", "kind", "title", "click"]
WORDS = ["a", "ß", "7", "007", "1.10", "NA", "N", " ", ",", ";", "|", "\t", '"', "'", "\n", "{"]
TITLES = st.lists(st.sampled_from(WORDS), max_size=5).map(lambda words: "".join(words).strip())
ROWS = st.lists(
    st.tuples(st.integers(0, 10**14), st.sampled_from(["a b", "x/y"]), TITLES, st.integers(0, 1)),
    min_size=1,
    max_size=12,
)
FORMS = st.tuples(st.sampled_from(list(FORMATS)), st.sampled_from(["", "", *COMPRESSIONS])).map(
    lambda form: (form[0], "") if form[0] == "xlsx" else form
)


def as_table(rows):
    return pa.table([list(column) for column in zip(*rows, strict=True)], NAMES)


def as_read(rows):
    return [tuple(str(cell) or None for cell in row) for row in rows]


def content(table, form):
    return COMPRESSIONS[form[1]](FORMATS[form[0]](table))


@settings(max_examples=100)
@given(st.lists(st.tuples(ROWS, FORMS, st.booleans()), min_size=1, max_size=3), st.integers(5, 300))
def test_a_table_reads_back_equal(parts, block_bytes):
    with tempfile.TemporaryDirectory() as top, mock.patch.object(file, "BLOCK_BYTES", block_bytes):
        expected = []
        for i, (rows, form, is_partitioned) in enumerate(parts):
            table, folder = as_table(rows), f"{top}/{i}"
            if is_partitioned:
                rows = [(row[0], "x/y", *row[2:]) for row in rows]
                table, folder = table.drop_columns("kind"), f"{folder}/kind=x%2Fy"
            save({f"{folder}/part.{''.join(form)}": content(table, form)})
            expected += as_read(rows)
        files = sorted(str(path) for path in Path(top).rglob("part.*"))
        for source in [top, f"{top}/**/part.*", files]:
            assert read(source, NAMES)[0] == expected


@settings(max_examples=300)
@given(
    ROWS, FORMS, st.floats(0, 1), st.sampled_from(b'"\n\r,;\t\\0a\x00\xff') | st.integers(0, 255)
)
def test_a_changed_byte_does_no_silent_harm(rows, form, where, byte):
    changed = bytearray(content(as_table(rows), form))
    changed[round(where * (len(changed) - 1))] = byte
    with tempfile.TemporaryDirectory() as top:
        save({f"{top}/table": changed})
        try:
            found = read(f"{top}/table", NAMES)[0]
        except ValueError as error:
            assert f"{top}/table" in str(error)
            assert str(error).isprintable()
            return
    expected = as_read(rows)
    if not found:  # Its only row has joined the header, and `evaluate` refuses an empty table.
        assert len(rows) == 1
        return
    assert len(found) == len(expected)
    is_text = not form[1] and form[0].endswith(("sv", "txt", "jsonl"))
    if is_text or form[1] in (".gz", ".bz2", ".xz", ".zip"):  # These have checksums.
        assert sum(a != b for a, b in zip(found, expected, strict=True)) <= is_text
