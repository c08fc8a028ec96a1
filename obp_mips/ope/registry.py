"""Making this package's classes importable from OBP's own modules."""

from __future__ import annotations

from importlib import import_module

_PACKAGE = __name__.partition(".")[0]


def register() -> None:
    """Add this package's estimators and datasets to `obp.ope` and `obp.dataset`.

    A name that OBP already has is left alone, so a second call does nothing.
    """
    package = import_module(_PACKAGE)
    for name in package.__all__:
        ours = getattr(package, name)
        layer = ours.__module__.split(".")[1]
        if layer in ("ope", "weights", "policies", "dataset") and isinstance(ours, type):
            host = import_module("obp.dataset" if layer == "dataset" else "obp.ope")
            if not hasattr(host, name):
                setattr(host, name, ours)
                host.__all__.append(name)
