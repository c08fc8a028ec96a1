"""A function that a flag or a job file names as `module:name`. Importing the module runs it."""

from __future__ import annotations

import os
import pkgutil
import re
import sys
from typing import Any


def imported(source: str) -> Any:
    """The function, or `source` itself if it is a path. A folder may come before the module."""
    folder, name = os.path.split(source)
    if os.path.exists(source) or not re.fullmatch(r"[^\W\d][\w.]+:[^\W\d][\w.]*", name):
        return source
    sys.path.insert(0, os.path.abspath(folder))
    try:
        function = pkgutil.resolve_name(name.replace(".py:", ":"))
    except Exception as error:
        raise ValueError(
            f"{source!r} must be a file, or a function as module:name, but importing it failed: "
            f"{type(error).__name__}: {error}"
        ) from error
    if not callable(function):
        raise ValueError(f"{source!r} must be a function, but it is a {type(function).__name__}")
    return function
