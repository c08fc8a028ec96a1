"""Each routine on ragged rows, in NumPy and compiled, against plain Python."""

import bisect

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from obp_mips.numerics import compiling, ragged
from obp_mips.numerics.hashing import hash_text
from obp_mips.policies.eligible import Eligible, ItemSets, Stock

RNG = np.random.default_rng(0)
STARTS = ragged.offsets(np.append(RNG.integers(0, 9, 200), [0, 300, 0]))
START, STOP = STARTS[:-1], STARTS[1:]
ROWS = [range(*ends) for ends in zip(START, STOP, strict=True)]
ITEMS = RNG.integers(12, size=STARTS[-1]).astype(np.int32)
WEIGHTS = RNG.random(len(ITEMS))


@pytest.fixture(autouse=True, params=["numpy", "compiled"])
def form(request, monkeypatch):
    limit = np.inf if request.param == "numpy" else -1
    monkeypatch.setattr(compiling, "MAX_ELEMENTS", limit)
    monkeypatch.setattr(compiling, "_n_elements", 0)


def test_concatenated():
    found = ragged.concatenated(START[::-2], STOP[::-2], ITEMS)
    assert found.tolist() == [ITEMS[place] for row in ROWS[::-2] for place in row]


def test_bisect():
    values = np.concatenate([np.sort(ITEMS[row]) for row in ROWS])
    wanted = RNG.integers(-1, 13, len(ROWS))
    ends = zip(wanted, START, STOP, strict=True)
    expected = [bisect.bisect_right(values, *each) for each in ends]
    assert ragged.bisect(START, STOP, values, wanted).tolist() == expected


@pytest.mark.parametrize(("weights", "labels"), [(None, None), (WEIGHTS, np.arange(12) % 3)])
def test_matching_sums(weights, labels):
    wanted, expected = RNG.integers(4, size=(len(ROWS), 2)), np.zeros((len(ROWS), 2))
    for i, row in enumerate(ROWS):
        for place in row:
            found = ITEMS[place] if labels is None else labels[ITEMS[place]]
            expected[i] += (wanted[i] == found) * (1 if weights is None else weights[place])
    assert (ragged.matching_sums(START, STOP, ITEMS, wanted, weights, labels) == expected).all()


def test_add_by_item():
    factors, totals, expected = RNG.random(len(ROWS)), np.ones(12), np.ones(12)
    for factor, row in zip(factors, ROWS, strict=True):
        for place in row:
            expected[ITEMS[place]] += factor * WEIGHTS[place]
    ragged.add_by_item(START, STOP, ITEMS, WEIGHTS, factors, totals)
    assert (totals == expected).all()


@pytest.mark.parametrize("most", [1, 5, 1000])
def test_best_places(most):
    scores = np.where(WEIGHTS < 0.1, -np.inf, WEIGHTS.round(1))
    best = (sorted(row, key=lambda place: (-scores[place], ITEMS[place]))[:most] for row in ROWS)
    expected = [place for row in best for place in row]
    assert ragged.best_places(STARTS, ITEMS, scores, most).tolist() == expected


def test_the_items_that_are_left():
    stock, period = Stock.of(np.arange(12) % 3, np.arange(12) % 3 + 2), START % 5
    skipped = ItemSets.of(2 * np.arange(len(ROWS) + 1), ITEMS[: 2 * len(ROWS)])
    eligible = Eligible(12, skipped, None, stock, period.astype(np.int32))
    starts, places = eligible.left(ItemSets(START, STOP, ITEMS), 3)
    for i, row in enumerate(ROWS):
        left = [k for k in row if stock.has(ITEMS[k], period[i])]
        left = [k for k in left if ITEMS[k] not in ITEMS[2 * i : 2 * i + 2]]
        assert places[starts[i] : starts[i + 1]].tolist() == left[:3]


def test_text_is_hashed_as_pandas_does():
    cells = np.array(["é" * (n % 2) + "x" * n for n in range(40)], object)
    assert (hash_text(pa.array(cells)[3:]) == pd.util.hash_array(cells[3:])).all()
