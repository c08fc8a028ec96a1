"""Distinct labels stay distinct, and equal keys match whatever their types."""

import uuid
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from obp_mips import evaluate
from obp_mips.prepare.items.catalogue import read_items
from obp_mips.read.labels import hashed
from obp_mips.read.sources import Reader
from obp_mips.read.vocabulary import Vocabulary
from tests.saving import save
from tests.shop import figures, make_shop

pytestmark = pytest.mark.usefixtures("in_folder")

PLAIN = {"estimators": ["snmips"]}
LONG = [1500000000000000001, 1500000000000000002, 1500000000000000003]
LABELS = [
    (LONG, []),
    ([f"{n}00000" for n in LONG], []),
    (["N", "F", "T"], []),
    (["NA", "None", ""], []),
    (["yes", "Y", "null"], []),
    (["1.1", "1.10", "1.100"], ["kind"]),
    (["7", "007", "7.0"], ["kind"]),
    (["1e3", "1000", "1,000"], ["kind"]),
]


def items_of(text):
    save({"items": text})
    table = Reader().open("items", "items", ["item_id"])
    return read_items(table, None), table.ledger.notes


@pytest.mark.parametrize(("labels", "categorical"), LABELS)
@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_a_features_labels(labels, categorical, write):
    tables = make_shop()[0]
    clean, items = evaluate(**tables, **PLAIN), tables.pop("items").drop(columns="colour")
    getattr(items.assign(kind=labels * 8), write)("items")
    found = evaluate(**tables, items="items", categorical=categorical, **PLAIN)
    assert figures(found) == pytest.approx(figures(clean))


@pytest.mark.parametrize(("labels", "categorical"), LABELS)
@pytest.mark.parametrize("in_users", [False, True])
def test_the_contexts_labels(labels, categorical, in_users):
    """With no logging policy, the weights rest on the context."""
    tables = make_shop()[0] | {"logging": None, "target": "uniform"}
    kind = tables["logs"]["slot"] // 2 * (1 + np.arange(600) % 2)
    tables["logs"]["kind"] = np.take(["a", "b", "c"], kind)
    clean = evaluate(**tables, context=["kind"], **PLAIN)
    logs, options = tables.pop("logs").assign(kind=np.take(labels, kind)), {"context": ["kind"]}
    if in_users:
        pd.DataFrame({"user": range(3), "kind": labels}).to_csv("users", index=False)
        logs, options = logs.drop(columns="kind").assign(user=kind), {"users": "users"}
    logs.to_csv("logs", index=False)
    found = evaluate("logs", **tables, **options, categorical=categorical, **PLAIN)
    assert figures(found) == pytest.approx(figures(clean))


def test_numbers_that_may_be_labels_are_noted():
    items, notes = items_of("item_id,version,brandId\n1,1.1,7\n2,1.10,007\n3,1.2,7\n")
    assert [len(set(column)) for column in items.columns.values()] == [2, 2]
    assert "'1.1' and '1.10' were read as one number" in notes[0]


MOMENT = datetime(2024, 1, 31, 9, 30)
SPELLINGS = {
    "days": [
        *(
            pa.array([datetime(2024, 1, 31), datetime(2024, 2, 1)], pa.timestamp(u))
            for u in ["s", "ns"]
        ),
        *(pa.array([date(2024, 1, 31), date(2024, 2, 1)], t) for t in [pa.date32(), pa.date64()]),
        ["2024-01-31", "2024-02-01"],
        ["2024-01-31T00:00:00.000Z", "2024/02/01"],
        [20240131, 20240201],
    ],
    "moments": [
        pa.array([MOMENT, MOMENT.replace(microsecond=500_000)], pa.timestamp("ms", "Asia/Tokyo")),
        pa.array([MOMENT, MOMENT.replace(microsecond=500_000)], pa.timestamp("ns")),
        ["2024-01-31T09:30", "2024-01-31 10:30:00.50+01:00"],
    ],
    "whole numbers": [
        pa.array([Decimal(0), Decimal(10**10)], pa.decimal128(38, 9)),
        pa.array([0, 10**10], pa.uint64()),
        [-0.0, 1e10],
        ["0.0", "1e+10"],
        ["00", "10000000000"],
    ],
    "fractions": [
        pa.array([Decimal("0.1"), Decimal(2)], pa.decimal128(10, 4)),
        pa.array([0.1, 2], pa.float32()),
        [0.1, 2.0],
        ["0.10", "2.00"],
    ],
    "hashes": [pa.array([2**63, 5], pa.uint64()), [Decimal(2**63), Decimal(5)], [str(2**63), " 5"]],
    "flags": [[True, False], ["TRUE", "False"], [1, 0]],
    "words": [["é", "b"], ["e\u0301", " b "], pa.array(["é", "b"], pa.large_binary())],
}
if hasattr(pa, "uuid"):
    IDS = [uuid.UUID(int=1), uuid.UUID(int=2)]
    SPELLINGS["UUIDs"] = [pa.array([i.bytes for i in IDS], pa.uuid()), list(map(str, IDS))]


@pytest.mark.parametrize("kind", SPELLINGS)
def test_equal_keys_match_across_types(kind):
    columns = [c if isinstance(c, pa.Array) else pa.array(c) for c in SPELLINGS[kind]]
    for known in columns:
        for asked in columns:
            assert list(Vocabulary(known).find(asked.take([1, 0, None]))) == [1, 0, -1]


@pytest.mark.parametrize(
    ("known", "asked", "found"),
    [
        (["007", "7", "NA"], ["7", "007", "07", "NA"], [1, 0, -1, 2]),
        (["007", "08"], [8, 7, 9, None], [1, 0, -1, -1]),
        (["007", "7", "8"], [7, 8], [-1, 2]),
        (["1.1", "1.10", "1.2"], [1.1, 1.2], [-1, 2]),
        (["1.1", "1.2"], ["1.10", "1.1"], [-1, 0]),
        ([2**62, 5], [str(2**62), " 5 ", str(2**62 + 1)], [0, 1, -1]),
        ([10**15, 5], ["5.0", "5.5", str(10**15)], [1, -1, 0]),
        ([date(2024, 1, 31)], ["2024-01-31 00:00:01"], [-1]),
    ],
)
def test_keys_that_differ_do_not(known, asked, found):
    assert list(Vocabulary(pa.array(known)).find(pa.array(asked))) == found


def test_a_key_that_is_listed_as_categorical_matches_by_its_spelling():
    tables = make_shop()[0]
    for name in ("logs", "target", "logging"):
        tables[name]["slot"] = tables[name]["slot"].astype(str)
    tables["logs"].loc[0, "slot"] = "001"
    assert evaluate(**tables, **PLAIN).n_rounds == 600
    with pytest.raises(ValueError, match=r"1 row has no policy .* with '001'"):
        evaluate(**tables, **PLAIN, categorical=["slot"])


@pytest.mark.parametrize("lost", [2.0**53, np.float32(2**24), "1.23457E+17", "9007199254740992.0"])
@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("logs", "item_id"),
        ("logs", "user"),
        ("logs", "slot"),
        ("items", "item_id"),
        ("target", "item_id"),
        ("target", "slot"),
    ],
)
def test_ids_that_have_lost_digits(lost, table, column):
    tables = make_shop()[0]
    tables["logs"]["user"] = range(600)
    cells = tables[table][column].astype(type(lost))
    tables[table][column] = cells.where(cells.index != 3, lost)
    with pytest.raises(ValueError, match=rf"'{column}': 1 row has an id that has lost digits.* 4,"):
        evaluate(**tables, cluster="user", **PLAIN)


@pytest.mark.parametrize(
    ("rows", "n_items"),
    [
        ("1,a,2\n2,b,3\n3,a,4\nTotal,,\n", 3),
        ("Grand Total,all,9\n1,a,2\n2,a,3\na total,a,5\n3,b,4\n4,b,4\n5,b,4\n", 5),
        ("1,a,2\n2,b,3\n3,a,4\nYhteensä,,9\n", 3),
        ("1,a,2\n2,b,3\n3,a,4\n,Total,9\n", 3),
        ("x,a,2\ny,b,3\nz,a,4\nTOTAL:,-,9\n", 3),
        ("x,a,2\ny,b,3\nz,a,4\nTotal,a,5\n", 4),
        ("x,a,2\nTotal,c,6\ny,b,3\nTotal Recall,,\n", 4),
        ("1,a,2\n2,b,3\n3,a,4\nGIFT,b,5\n", 4),
    ],
)
def test_a_total_is_no_item(rows, n_items):
    items, notes = items_of("item_id,kind,price\n" + rows)
    assert len(items) == n_items
    assert any("taken for a total" in note for note in notes) == (n_items < rows.count("\n"))


def test_a_label_has_the_hash_that_arrays_give_it():
    words = ["é" * (n % 3) + "0123456789"[: n % 11] * (1 + n // 11) for n in range(300)]
    found = hashed(pa.array(["skipped", None, *words])[1:])
    assert list(found) == [0, *pd.util.hash_array(np.array(words, object))]
