"""The `psomh` command's arguments and exit status."""

import argparse
from collections.abc import Sequence

from psomh._version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="psomh", description="Exact Bayesian mixed models.")
    parser.add_argument("--version", action="version", version=f"psomh {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("demo", help="fit a simulated spatial count model")
    command.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    from psomh.cli.demo import demo

    return 0 if demo(options.seed) else 3
