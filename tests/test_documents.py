"""The notebooks run, and the links in the docs lead somewhere."""

import os
import re
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

from tests.randomized import write_open_bandit, write_tax_plans

ROOT = Path(__file__).parents[1]


def headlines():
    """Generated, in the layout of the Upworthy archive."""
    rng, test = np.random.default_rng(0), np.arange(400) // 4
    text = [" ".join(own) for own in rng.choice(["see", "what", "this", "otter", "did?"], (400, 4))]
    shown = rng.multinomial(400, [0.25] * 4, 100).ravel()
    columns = {"test_id": test, "test_week": 201410 + test // 20, "variant_id": range(400)}
    return pd.DataFrame(columns).assign(
        headline=text, impressions=shown, clicks=rng.binomial(shown, 0.1)
    )


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all the notebooks, since importing OBP takes longer than most of them."""
    manager = AsyncKernelManager()
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["UPWORTHY"] = str(tmp_path_factory.mktemp("data") / "variants.parquet")
    headlines().to_parquet(environment["UPWORTHY"])
    environment["RANDOMIZED"] = str(folder := tmp_path_factory.mktemp("data"))
    write_open_bandit(folder)
    write_tax_plans(folder)
    run_sync(manager.start_kernel)(cwd=ROOT / "notebooks", env=environment)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    NotebookClient(notebook, kernel, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    data = [output.get("data", {}) for output in outputs]
    assert any("image/png" in own or "<svg" in own.get("text/html", "") for own in data)


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", path.read_text("utf-8")):
        page = path.parent / (target or path.name)
        assert page.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_defaults_page_stays_short():
    page = (ROOT / "docs" / "adaptive.md").read_text("utf-8")
    assert len(page.split()) < 2000
