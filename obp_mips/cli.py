"""The `obp-mips` command. Heavy imports wait until a subcommand runs, so `--help` is instant."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from . import __version__
from .host import HostError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="obp-mips", description="Estimate a policy's value from another policy's logs."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="run on the Open Bandit Dataset and on synthetic data")
    demo.set_defaults(run=_demo)
    return parser


def _demo(_: argparse.Namespace) -> None:
    from .host import require_host

    require_host()
    from .demo import run_demo

    run_demo()


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        arguments.run(arguments)
    except (HostError, ValueError, OSError) as error:
        print(f"obp-mips: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
