"""The notebooks and the README run, and the links in the docs lead somewhere."""

import os
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

from obp_mips.cli import main

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def kernel():
    """One for all the notebooks, since importing OBP takes longer than most of them."""
    manager = AsyncKernelManager()
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    run_sync(manager.start_kernel)(cwd=ROOT / "notebooks", env=environment)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    NotebookClient(notebook, kernel, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    data = [output.get("data", {}) for output in outputs]
    assert any("image/png" in own or "<svg" in own.get("text/html", "") for own in data)


def test_the_readmes_python_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", README, re.DOTALL):
        exec(code, names)
    assert names["result"].lower < names["world"].true_policy_value() < names["result"].upper


def test_the_readmes_command_prints_what_it_shows(monkeypatch, capsys):
    command, shown = re.search(
        r"obp-mips (evaluate .*?)```\s*```text\n(.*?)```", README, re.DOTALL
    ).groups()
    monkeypatch.chdir(ROOT)
    assert main(shlex.split(command.replace("\\\n", " "))) == 0
    assert shown in capsys.readouterr().out


def test_the_example_job_finds_the_segment_that_gains(capsys):
    job = str(ROOT / "examples/slots/job.toml")
    assert main(["evaluate", "--config", job, "--estimators", "adaptive", "--reward", "click"]) == 0
    assert re.search(r"desktop .* cannot tell.*\n +phone .* better", capsys.readouterr().out)


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(path):
    targets = re.findall(r"\]\((?!http)([^)#]+)", path.read_text(encoding="utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []
