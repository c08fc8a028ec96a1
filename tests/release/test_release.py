"""Programs written against a release keep working, and data stored with it still opens."""

import importlib
import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import obp_mips as om
from tests.release import production, snapshot

RELEASES = [Path(__file__).parent / name for name in ("0.1.0", "684f318", "11f35db")]
WITH_JOBS, WITH_PRODUCTION = RELEASES[1:], RELEASES[2:]
ADDED_FREELY = ("KEYWORD_ONLY", "VAR_KEYWORD")


def each(releases):
    return pytest.mark.parametrize("folder", releases, ids=lambda folder: folder.name)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def promised(release):
    return json.loads((release / "promised.json").read_text())


def check_signature(old, new):
    """Old arguments keep their places, names and defaults, and a new one is optional."""
    in_order = [argument for argument in old if argument[1] not in ADDED_FREELY]
    assert new[: len(in_order)] == in_order
    assert all(argument in new for argument in old)
    assert all(argument[2] is not None or argument in old for argument in new)


def test_names_and_arguments(promised):
    found = snapshot.signatures()
    assert "ReliabilityWarning" in om.__all__
    for name, old in promised["signatures"].items():
        check_signature(old, found[name])


@pytest.mark.parametrize("new", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0])
def test_a_changed_signature_is_caught(new):
    with pytest.raises(AssertionError):
        check_signature(snapshot.signature(lambda a, b=1: 0), snapshot.signature(new))


def test_flags(promised):
    found = snapshot.flags()
    for command, old in promised["flags"].items():
        assert set(old) <= set(found[command])


@pytest.fixture(scope="module")
def reports():
    return snapshot.reports()


def test_json_keys_and_attributes(reports, promised):
    assert set(promised["json"]) <= set(
        snapshot.key_paths(json.loads(reports["default"].to_json()))
    )
    for name, found in snapshot.attributes(reports["default"]).items():
        assert set(promised["attributes"][name]) <= set(found)


def test_values_from_tables(reports, promised):
    for name, values in promised["table values"].items():
        assert snapshot.table_values(reports)[name] == pytest.approx(values), name


def test_the_generators_draws(promised):
    for name, found in snapshot.draws().items():
        assert found == pytest.approx(promised["draws"][name], rel=1e-9)


@pytest.fixture(scope="module")
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def test_values_from_arrays_by_new_and_pickled_estimators(stored, promised):
    for estimators in (snapshot.estimators(), stored["plain"]):
        for name, values in promised["array values"].items():
            assert snapshot.figures(*estimators[name]) == pytest.approx(values), name


def test_pickled_models_and_policies(stored):
    log = snapshot.arrays()
    for old in stored["fitting"]:
        new = type(old)(weight_model=old.weight_model and type(old.weight_model)())
        assert old.estimate(**log).value == new.estimate(**log).value
    expected = (log["reward"] / 12 / log["pscore"]).mean()
    for policy in stored["uniform policies"]:
        assert om.IPS().estimate(**log | {"action_dist": policy}).value == pytest.approx(expected)


def test_a_stored_benchmark_run_resumes(release, tmp_path):
    def rows():
        with closing(sqlite3.connect(store)) as database:
            query = "SELECT * FROM results ORDER BY setting, seed, estimator"
            return pd.read_sql(query, database)

    store = tmp_path / "rows.sqlite"
    with closing(sqlite3.connect(store)) as database:
        database.executescript((release / "rows.sql").read_text())
        whole = rows()
        database.executescript("DELETE FROM results WHERE seed = 9")
    snapshot.run_benchmarks([*snapshot.STORED_RUN, "--store", str(store)])
    resumed, kept = rows(), whole["seed"] != 9
    pd.testing.assert_frame_equal(resumed[kept], whole[kept])  # Timings too: none was run again.
    assert list(resumed["value"]) == pytest.approx(list(whole["value"]))


@each(WITH_JOBS)
def test_a_stored_job_file_gives_its_stored_report(folder):
    old = json.loads((folder / "report.json").read_text())
    new = json.loads(snapshot.run_job((folder / "job.toml").read_text(), snapshot.shop()))
    assert set(snapshot.key_paths(old)) <= set(snapshot.key_paths(new))

    def figures(report):
        parts = [report["rewards"]["spend"], report["segments"]["desk"], report]
        policies = [policy for part in parts for policy in part["policies"].values()]
        return [own[key] for p in policies for own in (p, p["lift"]) for key in ("value", "upper")]

    assert figures(new) == pytest.approx(figures(old))


@each(WITH_JOBS)
def test_a_stored_folder_is_evaluated_and_saved_over(folder, tmp_path):
    knows_its_log = folder in WITH_PRODUCTION
    folder, tables = shutil.copytree(folder / "learned", tmp_path / "learned"), snapshot.shop()
    targets = {
        "factors": om.Factors(folder / "users.parquet", folder / "items.parquet"),
        "lists": om.Ranked(folder / "recommendations.parquet"),
    }
    logging = om.Ranked(tables["production"], epsilon=0.6)
    report = om.evaluate(
        tables["logs"], tables["items"], targets, logging, position="slot", estimators="snips"
    )
    assert report.policies["factors"].value == pytest.approx(report.policies["lists"].value)
    # A later release's folder records the rounds that it was trained on, and these are they.
    expected = ("cannot tell", True) if knows_its_log else ("better", False)
    assert (report.policies["lists"].verdict, report.policies["lists"].has_seen_log) == expected

    old = json.loads((folder / "report.json").read_text())
    snapshot.learn().save(folder)
    new = json.loads((folder / "report.json").read_text())
    assert set(snapshot.key_paths(old)) <= set(snapshot.key_paths(new))


@each(WITH_JOBS)
def test_pickled_results(folder):
    results = pickle.loads((folder / "results.pickle").read_bytes())
    report, estimate = results["report"], results["estimate"]
    old = json.loads((folder / "learned" / "report.json").read_text())["policies"]["learned"]
    new = report.to_dict()["policies"]["learned"]
    assert _cut_to(new, old) == old
    assert "learned is better" in report.details() and "<svg" in report.to_html()
    assert f"{estimate.value:.4g}" in repr(estimate)


@each(WITH_PRODUCTION)
def test_warning_codes(folder):
    old = json.loads((folder / "promised.json").read_text())["warning codes"]
    assert len(old) > 30 and set(old) <= set(snapshot.warning_codes())


@each(WITH_PRODUCTION)
@pytest.mark.parametrize("case", production.CASES)
def test_values_from_production_logs(case, folder):
    promised = json.loads((folder / "promised.json").read_text())
    report = om.evaluate(**production.arguments(case))
    found = production.values(report)
    for name, old in promised["production values"][case].items():
        assert found[name] == pytest.approx(old, rel=1e-9), name
    keys = snapshot.key_paths(report.to_dict()["policies"])
    assert set(promised["production json"][case]) <= set(keys)


@each(WITH_PRODUCTION)
def test_a_stored_job_with_pools_events_and_versions(folder):
    old = json.loads((folder / "production.json").read_text())
    job = (folder / "production.toml").read_text()
    new = json.loads(snapshot.run_job(job, production.job_tables()))
    assert set(snapshot.key_paths(old)) <= set(snapshot.key_paths(new))
    for name, estimate in old["policies"]["new"]["estimates"].items():
        assert new["policies"]["new"]["estimates"][name] == pytest.approx(estimate, rel=1e-9)


@each(WITH_PRODUCTION)
def test_pickled_inputs_and_a_pickled_ab_test(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())["described"]
    assert list(map(repr, stored)) == list(map(repr, snapshot.described()))
    report = pickle.loads((folder / "results.pickle").read_bytes())["arms"]
    assert list(json.loads(report.to_json())["backtest"]) == ["old", "new"]
    assert "arm old" in repr(report) and "<svg" in report.to_html()


def _cut_to(new, old):
    """Without the keys that were added since."""
    return {k: _cut_to(new[k], v) for k, v in old.items()} if isinstance(old, dict) else new


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("estimation.result", "Estimate"),
        ("inference.diagnostics", "ReliabilityWarning"),
        ("tables.events", "Events"),
    ],
)
def test_a_public_class_still_imports_from_its_old_module(module, name):
    assert getattr(importlib.import_module(f"obp_mips.{module}"), name) is getattr(om, name)
