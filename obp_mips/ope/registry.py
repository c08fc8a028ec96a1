"""Making this package's classes importable from OBP's own modules."""

from __future__ import annotations

from importlib import import_module

_PACKAGE = __name__.partition(".")[0]


def register() -> None:
    """Add this package's classes to `obp.ope`, `obp.dataset` and `obp.policy`.

    A name that OBP already has is left alone, so a second call does nothing.
    """
    package = import_module(_PACKAGE)
    for name in package.__all__:
        ours = getattr(package, name)
        layer = ours.__module__.split(".")[1]
        if layer in ("ope", "weights", "policies", "dataset") and isinstance(ours, type):
            module = "policy" if name.endswith("Learner") else "ope"
            host = import_module(f"obp.{'dataset' if layer == 'dataset' else module}")
            if not hasattr(host, name):
                setattr(host, name, ours)
                host.__all__.append(name)
