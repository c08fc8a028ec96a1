import io
import sys
import threading

from obp_mips import evaluate, progress
from obp_mips.engine import study
from obp_mips.workflows import job
from tests.shop import make_shop


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)


def test_every_phase_is_shown_while_it_says_nothing(monkeypatch):
    terminal, named, before = Terminal(), [], set(threading.enumerate())

    def silent_phase(name):
        progress.phase(name)
        with terminal.changed:
            named.append(terminal.changed.wait_for(lambda: name in terminal.getvalue(), 30))

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "STATUS_DELAY_SECONDS", 0.01)
    monkeypatch.setattr(progress, "STATUS_PERIOD_SECONDS", 0.01)
    for module in (study, job):
        monkeypatch.setattr(module, "phase", silent_phase)
    evaluate(**make_shop()[0], estimators="mdr")
    assert named == [True] * 6
    assert terminal.getvalue().endswith(" \r")
    assert set(threading.enumerate()) <= before


def test_nothing_is_shown_in_a_pipe(monkeypatch, capsys):
    monkeypatch.setattr(progress, "STATUS_DELAY_SECONDS", 0)
    evaluate(**make_shop()[0], estimators="mdr")
    assert capsys.readouterr().err == ""
