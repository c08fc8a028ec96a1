"""The `obp-mips` command. Heavy imports wait until a subcommand runs, so `--help` is instant."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from ..host import HostError, require_host
from . import flags


def main(argv: Sequence[str] | None = None) -> int:
    """The exit code is 2 for bad input, and 3 for a verdict that `--fail-unless` rules out."""
    arguments, options = flags.parse(sys.argv[1:] if argv is None else argv)
    try:
        if arguments.command != "demo":
            from .run import run

            return run(arguments, options)
        require_host()
        from ..demo.run import run_demo

        run_demo()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (HostError, ValueError, OSError, MemoryError) as error:
        from ..checks import printable

        text = f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)
        print("obp-mips: error:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
