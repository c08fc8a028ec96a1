"""Modules that held public classes under other names. Programs and pickles still use those."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "obp_mips.decision.results": "obp_mips.verdicts.results",
    "obp_mips.estimation.batch": "obp_mips.engine.batch",
    "obp_mips.estimation.result": "obp_mips.engine.result",
    "obp_mips.estimation.seam": "obp_mips.engine.protocol",
    "obp_mips.inference.diagnostics": "obp_mips.diagnostics.weights",
    "obp_mips.inference.interval": "obp_mips.intervals.interval",
    "obp_mips.tables.events": "obp_mips.prepare.events.options",
}
_OLD_PACKAGES = {name.rpartition(".")[0] for name in MOVED}


class MovedModules(MetaPathFinder, Loader):
    """Importing an old name gives the module itself, and its old package is an empty one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if name in MOVED or name in _OLD_PACKAGES:
            return ModuleSpec(name, self, is_package=name in _OLD_PACKAGES)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = import_module(MOVED[module.__name__])
