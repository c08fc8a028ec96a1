"""One command makes the published results, and knows which of them are stale."""

import shlex
import subprocess

import nbformat
import pandas as pd
import pytest

from benchmarks import evidence


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """Two studies: a module that prints its arguments, and a notebook that reads its data."""
    (tmp_path / "study.py").write_text(
        "import pathlib, sys\n"
        "print(*sys.argv[1:3])\n"
        "with open('runs', 'a') as runs: runs.write('.')\n"
        "sys.exit(pathlib.Path('fail').exists())\n"
    )
    cell = nbformat.v4.new_code_cell("import os; os.path.basename(os.environ['RANDOMIZED'])")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "page.ipynb")
    studies = {
        "first": evidence.Benchmark("study --data DATA", "first.txt"),
        "page": evidence.Notebook("page.ipynb"),
    }
    monkeypatch.setattr(evidence, "ROOT", tmp_path)
    monkeypatch.setattr(evidence, "STUDIES", studies)
    return tmp_path


def test_a_study_runs_again_only_for_other_code_or_another_command(checkout, monkeypatch):
    data = ["--data", str(checkout / "sets")]
    evidence.main([])
    assert evidence.stale() == ["first", "page"]
    for _ in range(2):
        evidence.main(data)
    assert (checkout / "runs").read_text() == "."
    assert (checkout / "benchmarks/results/first.txt").read_text().split() == data
    (cell,) = nbformat.read(checkout / "page.ipynb", 4).cells
    assert cell.outputs[0].data["text/plain"] == "'sets'"
    assert set(pd.read_csv(checkout / evidence.STAMPS, dtype=str)["code"]) == {
        evidence.code_fingerprint()
    }

    evidence.STUDIES["first"] = evidence.Benchmark("study --seeds 2", "first.txt")
    assert evidence.stale() == ["first"]
    monkeypatch.setattr(evidence, "code_fingerprint", lambda: "other")
    assert evidence.stale() == ["first", "page"]


def test_a_notebook_keeps_what_was_printed_but_not_an_erased_line_of_progress(checkout):
    source = r"import sys; print('\rfitting\r       \r', end='', file=sys.stderr); print('done')"
    cells = [nbformat.v4.new_markdown_cell("Fit."), nbformat.v4.new_code_cell(source)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), checkout / "page.ipynb")
    evidence.Notebook("page.ipynb").run(checkout)
    outputs = nbformat.read(checkout / "page.ipynb", 4).cells[1].outputs
    assert [output.text for output in outputs] == ["done\n"]


def test_a_study_that_fails_stays_stale(checkout):
    (checkout / "fail").touch()
    with pytest.raises(subprocess.CalledProcessError):
        evidence.main(["first", "--data", "sets"])
    assert "first" in evidence.stale()


def test_every_stored_result_belongs_to_a_study():
    results = evidence.ROOT / evidence.STAMPS.parent
    made = {"stamps"}
    for name, study in evidence.STUDIES.items():
        if isinstance(study, evidence.Benchmark):
            is_experiment = shlex.split(study.command)[0] == "benchmarks"
            made.add(name if is_experiment else study.out.split("/")[0].removesuffix(".csv"))
    assert {path.stem for path in results.iterdir()} <= made
