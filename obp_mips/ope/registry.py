"""Making this package's classes importable from OBP's own modules."""

from __future__ import annotations

from importlib import import_module

_PACKAGE = __name__.partition(".")[0]
#: The module of OBP that gets the classes of each of this package's layers.
_HOSTS = {"ope": "obp.ope", "weights": "obp.ope", "policies": "obp.ope", "dataset": "obp.dataset"}


def register() -> None:
    """Add this package's classes to `obp.ope`, `obp.dataset` and `obp.policy`.

    A name that OBP already has is left alone, so a second call does nothing.
    """
    package = import_module(_PACKAGE)
    for name in package.__all__:
        public = getattr(package, name)
        layer = public.__module__.split(".")[1]
        if layer in _HOSTS and isinstance(public, type):
            host = import_module("obp.policy" if name.endswith("Learner") else _HOSTS[layer])
            if not hasattr(host, name):
                setattr(host, name, public)
                host.__all__.append(name)
