"""Programs written against a release keep working, and data stored with it still opens."""

import json
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import obp_mips as om
from tests.release import snapshot

RELEASE = Path(__file__).parent / "0.1.0"
PROMISED = json.loads((RELEASE / "promised.json").read_text())
ADDED_FREELY = ("KEYWORD_ONLY", "VAR_KEYWORD")


def check_signature(old, new):
    """Old arguments keep their places, names and defaults, and a new one is optional."""
    in_order = [argument for argument in old if argument[1] not in ADDED_FREELY]
    assert new[: len(in_order)] == in_order
    assert all(argument in new for argument in old)
    assert all(argument[2] is not None or argument in old for argument in new)


def test_names_and_arguments():
    found = snapshot.signatures()
    assert "ReliabilityWarning" in om.__all__
    for name, old in PROMISED["signatures"].items():
        check_signature(old, found[name])


@pytest.mark.parametrize("new", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0])
def test_a_changed_signature_is_caught(new):
    with pytest.raises(AssertionError):
        check_signature(snapshot.signature(lambda a, b=1: 0), snapshot.signature(new))


def test_flags():
    for command, found in snapshot.flags().items():
        assert set(PROMISED["flags"][command]) <= set(found)


@pytest.fixture(scope="module")
def reports():
    return snapshot.reports()


def test_json_keys_and_attributes(reports):
    assert set(PROMISED["json"]) <= set(
        snapshot.key_paths(json.loads(reports["default"].to_json()))
    )
    for name, found in snapshot.attributes(reports["default"]).items():
        assert set(PROMISED["attributes"][name]) <= set(found)


@pytest.mark.parametrize("name", PROMISED["table values"])
def test_values_from_tables(reports, name):
    assert snapshot.table_values(reports)[name] == pytest.approx(PROMISED["table values"][name])


def test_the_generators_draws():
    for name, found in snapshot.draws().items():
        assert found == pytest.approx(PROMISED["draws"][name], rel=1e-9)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASE / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", PROMISED["array values"])
def test_values_from_arrays_by_new_and_pickled_estimators(stored, name):
    for estimators in (snapshot.estimators(), stored["plain"]):
        assert snapshot.figures(*estimators[name]) == pytest.approx(PROMISED["array values"][name])


def test_pickled_models_and_policies(stored):
    log = snapshot.arrays()
    for old in stored["fitting"]:
        new = type(old)(weight_model=old.weight_model and type(old.weight_model)())
        assert old.estimate(**log).value == new.estimate(**log).value
    expected = (log["reward"] / 12 / log["pscore"]).mean()
    for policy in stored["uniform policies"]:
        assert om.IPS().estimate(**log | {"action_dist": policy}).value == pytest.approx(expected)


def test_a_stored_benchmark_run_resumes(tmp_path):
    def rows():
        with closing(sqlite3.connect(store)) as database:
            query = "SELECT * FROM results ORDER BY setting, seed, estimator"
            return pd.read_sql(query, database)

    store = tmp_path / "rows.sqlite"
    with closing(sqlite3.connect(store)) as database:
        database.executescript((RELEASE / "rows.sql").read_text())
        whole = rows()
        database.executescript("DELETE FROM results WHERE seed = 9")
    snapshot.run_benchmarks([*snapshot.STORED_RUN, "--store", str(store)])
    resumed, kept = rows(), whole["seed"] != 9
    pd.testing.assert_frame_equal(resumed[kept], whole[kept])  # Timings too: none was run again.
    assert list(resumed["value"]) == pytest.approx(list(whole["value"]))
