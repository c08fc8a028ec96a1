"""The commands and the Python in the README and the docs run as typed."""

import contextlib
import glob
import importlib
import os
import re
import runpy
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from benchmarks.runner.store import Store
from obp_mips.cli import main
from obp_mips.estimators import ESTIMATORS

ROOT = Path(__file__).parents[1]
PAGES = {
    p.name: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def assert_shown(language, page, printed):
    """A page may leave out whole paragraphs of what the code before a text block prints."""
    source = None
    for kind, text in re.findall(r"```(sh|python|text)\n(.*?)```", PAGES[page], re.DOTALL):
        if kind != "text":
            source = kind
        elif source == language:
            for paragraph in text.split("\n\n"):
                assert " ".join(paragraph.split()) in " ".join(printed.split())
            source = None if source == "python" else source  # Equations may follow.


SHELL = [(page, block) for page in PAGES for block in blocks("sh", page)]
ON_TABLES = [own for own in SHELL if re.search("obp-mips (evaluate|learn|demo)", own[1])]
LINES = {line for own in SHELL if own not in ON_TABLES for line in own[1].splitlines()}
LINES.update(re.findall(r"`((?:python -m|make) [^`]+)`", "".join(PAGES.values())))


@pytest.fixture
def in_checkout(in_folder):
    Path("examples").symlink_to(ROOT / "examples")


def in_a_shell(block):
    with socket.create_server(("127.0.0.1", 0)) as free:
        block = block.replace("8786", str(free.getsockname()[1]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with open("printed", "w") as out:
        options = {"env": os.environ | {"PATH": path}, "stdout": out, "start_new_session": True}
        shell = subprocess.Popen(["bash", "-ec", block], **options)
    try:
        assert shell.wait(300) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return Path("printed").read_text()


@pytest.mark.parametrize("page", dict(ON_TABLES))
def test_a_pages_commands_print_what_it_shows(page, in_checkout, capsys):
    """Only a cluster, or a block with other programs in it, needs processes of its own."""
    top, printed = Path.cwd(), ""
    for block in (block for own, block in ON_TABLES if own == page):
        os.chdir(top)
        lines = block.replace("\\\n", "").splitlines()
        if not all(line.startswith(("cd ", "obp-mips ")) for line in lines):
            latest = in_a_shell(block)
        else:
            for line in lines:
                command, *words = shlex.split(line, comments=True)
                words = [path for word in words for path in sorted(glob.glob(word)) or [word]]
                assert not (os.chdir(*words) if command == "cd" else main(words))
            latest = capsys.readouterr().out
        assert "Next: " in latest
        printed += latest
    assert_shown("sh", page, printed)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks("python", page)])
def test_a_pages_python(page, in_checkout, capsys):
    names = {}
    with mock.patch.dict(ESTIMATORS):  # A page adds one.
        exec("\n".join(blocks("python", page)), names)
    assert_shown("python", page, capsys.readouterr().out)
    if page == "from-obp.md":
        assert names["result"].lower < names["world"].true_policy_value() < names["result"].upper


@pytest.mark.parametrize("line", sorted(LINES))
def test_a_long_command_starts(line, monkeypatch, tmp_path):
    """An install or a benchmark takes too long to finish here."""
    match shlex.split(line, comments=True):
        case ["make", *targets]:
            subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True)
        case ["python", "-m", "pip", *arguments]:
            pip = [sys.executable, "-m", "pip", *arguments, "--help"]
            subprocess.run(pip, check=True)
            assert all((ROOT / word).exists() for word in arguments if word.endswith(".txt"))
        case ["python", "-m", module]:
            found = importlib.util.find_spec(module)
            assert not found.submodule_search_locations or importlib.util.find_spec(
                f"{module}.__main__"
            )
        case ["python", "-m", module, *arguments]:
            monkeypatch.chdir(tmp_path)
            monkeypatch.setattr(sys, "argv", [module, *arguments])
            monkeypatch.setattr(Store, "__init__", lambda *_: sys.exit("started"))
            with pytest.raises(SystemExit, match="started"):
                runpy.run_module(module, run_name="__main__")
        case words:
            assert os.access(ROOT / words[0], os.X_OK)
