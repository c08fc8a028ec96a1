"""The first run after an install, over the second: `python -m benchmarks.speed.start`."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

from .measure import report, seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "obp_mips", "demo", f"{folder}/demo"]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}

        def run() -> None:
            subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)

        first, second = seconds(run, run)
    detail = f"{first:.1f} s against {second:.1f} s"
    report("The demo: its first run over its second", first / second, detail, at_most=2.5)


if __name__ == "__main__":
    main()
