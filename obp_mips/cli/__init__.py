"""The `obp-mips` command. Heavy imports wait until a subcommand runs, so `--help` is instant."""

from __future__ import annotations

import argparse
import gc
import os
import signal
import sys
from collections.abc import Mapping, Sequence

from ..host import HostError, require_host, require_one_distribution
from . import flags


def command() -> int:
    """Run `main` as a process of its own, and return its exit code.

    The libraries' objects last as long as the process, so searching them for garbage, as they load
    and again at the end, would only cost time.
    """
    gc.set_threshold(100_000)
    signals: list[int] = []

    def stop(number: int, _: object) -> None:
        """Stop as Ctrl-C does, so that temporary files are removed."""
        signals.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, stop)
    code = main()
    gc.freeze()
    return 128 + signals[0] if signals else code


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    That is 2 for bad input, and 3 for a verdict that `--fail-unless` rules out.
    """
    arguments, options = flags.parse(sys.argv[1:] if argv is None else argv)
    try:
        require_one_distribution()
        return _run(arguments, options)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (HostError, ValueError, OSError, MemoryError) as error:
        from ..validation import printable

        text = f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)
        print("obp-mips: error:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _run(arguments: argparse.Namespace, options: Mapping[str, argparse.Action]) -> int:
    if arguments.command == "check":
        return _check(arguments)
    if arguments.command == "demo":
        return _demo(arguments)
    from .run import run

    return run(arguments, options)


def _check(arguments: argparse.Namespace) -> int:
    from ..read.sources import Reader
    from ..suggest.run import run_check
    from .run import prepared_ledger

    reader = Reader(arguments.encoding, arguments.decimal)
    values = vars(arguments)
    stated = {role: values[role] for role in flags.CHECKED_ROLES if values[role]}
    run_check(arguments.files, arguments.out, stated, reader, prepared_ledger)
    return 0


def _demo(arguments: argparse.Namespace) -> int:
    if arguments.obp:
        require_host()
        from ..demo.baselines import run_baselines

        run_baselines()
        return 0
    from ..demo.run import run_demo

    return run_demo(arguments.folder, main)
