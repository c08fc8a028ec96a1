"""Every line of a text file is a row, a part of one, or the cause of an error."""

import pytest

from obp_mips.read.formats import file
from tests.saving import read, save

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.fixture(params=[2**23, 37], autouse=True)
def block_bytes(request, monkeypatch):
    monkeypatch.setattr(file, "BLOCK_BYTES", request.param)


def saved(odd, column=2, mark=",", end="\n"):
    """Twenty rows. Row i is on line i + 2, until a cell holds a line break."""
    rows = [["item_id", "click"], *([str(i), str(i % 2)] for i in range(20))]
    for i, row in enumerate(rows):
        row.insert(column, odd.get(i - 1, "shoes") if i else "query")
    save({"log": "".join(mark.join(row) + end for row in rows)})
    return "log"


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize(("mark", "end"), [(",", "\n"), ("\t", "\r\n"), (";", "\r")])
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ({5: '"wide fit'}, {}),
        ({19: '"wide fit'}, {}),
        ({5: '"', 9: "x"}, {}),
        ({5: 'tv 32"', 9: '"wide" fit'}, {}),
        ({5: '"wide', 6: '"fit', 9: '"tv" 32'}, {}),
        ({5: '"wide', 9: '"a b"'}, {9: "a b"}),
        ({5: '"two\nlines"', 6: '"1,2;3\t4"'}, {5: "two\nlines", 6: "1,2;3\t4"}),
        ({5: '"Warm\nsoft, light, cheap\n\nBuy"'}, {5: "Warm\nsoft, light, cheap\n\nBuy"}),
        ({5: '"15"", black"', 6: ' "padded" '}, {5: '15", black', 6: "padded"}),
        ({5: r'"15\", black"', 6: r'"32\""', 7: '"a"'}, {5: '15", black', 6: '32"', 7: "a"}),
        ({5: r'"[\"a\",\"b\"]"', 6: r"15\""}, {5: '["a","b"]', 6: '15"'}),
        ({5: '"C:\\"', 6: '"say \\"hi\\"\nagain"'}, {5: "C:\\", 6: 'say "hi"\nagain'}),
    ],
)
def test_read_right(written, meant, column, mark, end):
    rows, _ = read(saved(written, column, mark, end), ["item_id", "click", "query"])
    assert rows == [(str(i), str(i % 2), (written | meant).get(i, "shoes")) for i in range(20)]


def test_a_stray_quote_is_noted():
    assert "The first is on line 7" in read(saved({5: '"wide'}), ["item_id"])[1]
    assert read(saved({5: '"wide"'}))[1] == ""


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("mark", ",\t")
@pytest.mark.parametrize("last", [6, 7, 19])
def test_a_cell_that_swallows_rows_is_refused(column, mark, last):
    with pytest.raises(ValueError, match=f"quote on line 7 opens a cell .* to line {last + 2},"):
        read(saved({5: '"wide fit', last: 'tv 32"'}, column, mark), ["item_id"])


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("odd", [{5: '"red, big', 6: 'tv 12"'}, {5: '"red', 6: 'tv, 12"'}])
def test_swallowed_rows_with_commas_of_their_own(odd, column):
    with pytest.raises(ValueError, match="quote on line 7"):
        read(saved(odd, column))


def test_lines_of_numbers_in_prose():
    assert len(read(saved({5: '"Sizes\n8, 10, 12\n14, 16, 18"'}))[0]) == 20


def test_swallowed_rows_of_words_alone():
    save({"log": 'item_id,kind\na,bags\nb,"coats\nc,shoes"\n'})
    with pytest.raises(ValueError, match="quote on line 3"):
        read("log")


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({5: '"wide, fit'}, "line 7 has a quote that is not closed"),
        ({2: '"a\nb\nc"', 5: "wide, fit"}, "line 9 has 4 fields"),
        ({5: '"two\nlines'}, "line 8 has 1 fields.*quote on line 7 is not closed"),
    ],
)
def test_an_error_gives_the_line(odd, message):
    with pytest.raises(ValueError, match=message):
        read(saved(odd))


def test_joined_files_repeat_their_header():
    save({"log": "item_id,kind\n1,a\nitem_id,kind\n2,b"})
    assert read("log")[0] == [("1", "a"), ("2", "b")]


def test_rows_above_the_header_are_not_taken_for_a_title():
    save({"log": "1,a\nitem_id,kind\n2,b\n", "titled": "Items, 2024\nitem_id,kind\n2,b\n"})
    assert read("titled") == (
        [("2", "b")],
        "In titled, the header is line 2. What is above it was skipped.",
    )
    with pytest.raises(ValueError, match="line 1 looks like a row"):
        read("log")
