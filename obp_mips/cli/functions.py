"""A function that a flag or a job file names as `module:name`. Importing the module runs it."""

from __future__ import annotations

import os
import pkgutil
import re
import sys
from typing import Any

_FOLDER_OF: dict[str, str] = {}  # By module name: the folder that it is imported from.


def imported(source: str) -> Any:
    """Return the function that `[folder/]module:name` names, or `source` itself if it is a path."""
    folder, name = os.path.split(source)
    if os.path.exists(source) or not re.fullmatch(r"[^\W\d][\w.]+:[^\W\d][\w.]*", name):
        return source
    _look_first_in(os.path.abspath(folder))
    try:
        function = pkgutil.resolve_name(name.replace(".py:", ":"))
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{source!r} must be a file, or a function as module:name, but importing it failed: "
            f"{type(error).__name__}: {error}"
        ) from error
    if not callable(function):
        raise ValueError(f"{source!r} must be a function, but it is a {type(function).__name__}")
    return function


def _look_first_in(folder: str) -> None:
    """Put a folder first on the import path, and unload its modules' namesakes from other folders.

    Two models' folders may have modules of one name, of which Python would keep the first.
    """
    sys.path.insert(0, folder)
    for _, name, _ in pkgutil.iter_modules([folder]):
        if _FOLDER_OF.get(name, folder) != folder:
            for loaded in list(sys.modules):
                if loaded.partition(".")[0] == name:
                    del sys.modules[loaded]
        if name not in sys.modules:
            _FOLDER_OF[name] = folder
