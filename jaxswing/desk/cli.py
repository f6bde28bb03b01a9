"""The `jaxswing` command."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxswing import __version__
from jaxswing.desk.commands import (
    backtest_command,
    book_command,
    calibrate_command,
    explain_command,
    price_command,
    surface_command,
)
from jaxswing.desk.compile_cache import compile_cache
from jaxswing.desk.console import compilation_notice
from jaxswing.desk.interrupt import INTERRUPTED, exit_interrupted, exit_soon_after_interrupt
from jaxswing.errors import InputError

BAD_INPUT, PIPE_CLOSED = 2, 141

COMMANDS = {
    "price": (price_command, "price the deal in a file"),
    "surface": (surface_command, "price a deal for all its possible total bounds"),
    "book": (book_command, "price a table of deals"),
    "explain": (explain_command, "split the change in value between two days"),
    "backtest": (backtest_command, "run a deal's policy and hedge over a history"),
    "calibrate": (calibrate_command, "fit a model to option quotes or to a spot history"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console in a legacy code page must not cost a finished result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            # Deprecations are for programmers, and a user of the command can do nothing about them.
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            with compile_cache(), compilation_notice():
                code = COMMANDS[arguments.command][0].run(arguments)
        sys.stdout.flush()
        return code or 0
    except InputError as error:
        print(error, file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED


def start() -> None:
    """The entry point of a process that runs one command and ends."""
    # Collections over JAX's many long-lived objects would slow tracing, and the exit.
    gc.freeze()
    gc.set_threshold(50_000)
    exit_soon_after_interrupt()
    try:
        code = main()
    except KeyboardInterrupt:  # a second press
        code = INTERRUPTED
    if code == INTERRUPTED:
        exit_interrupted()
    gc.freeze()
    sys.exit(code)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxswing", description="Price energy swing and storage contracts.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxswing {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        description = f"{summary.capitalize()}."
        module.add_arguments(
            commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        )
    return parser


def _show_warning(message: Warning | str, *_: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
