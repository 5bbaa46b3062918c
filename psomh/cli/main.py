"""The `psomh` command: runs a subcommand, and turns what goes wrong into an exit status."""

import io
import os
import sys
import warnings
from argparse import Namespace
from importlib import import_module

from psomh.cli import arguments, output
from psomh.cli.flag_wording import with_flags
from psomh.runtime.errors import ModeError, PsomhWarning
from psomh.runtime.notices import notices_to


def main(words: list[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        return _run(arguments.parse(words))
    except KeyboardInterrupt:
        output.say("psomh: interrupted")
        return output.INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return output.BROKEN_PIPE
    except OSError as error:
        if error.filename is None:
            _discard_output()
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        return _fail(f"there is not enough memory; ask for fewer --draws. {error}")
    except (ValueError, TypeError, ImportError) as error:
        return _fail(str(error))
    except ModeError as error:
        return _fail(str(error), output.UNTRUSTWORTHY)


def _run(given: Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        for_people = getattr(given, "format", None) == "table"
        sys.stdout.reconfigure(encoding=None if for_people else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings(), notices_to(_show_notice):  # noqa: TID251
        warnings.simplefilter("default", PsomhWarning)
        warnings.filterwarnings("ignore", r".*See fit\.advice\(\)")  # the verdict says it
        warnings.showwarning = _show_warning
        return import_module(f"psomh.cli.{given.command}_command").run(given)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    output.say(f"psomh: warning: {with_flags(str(message))}")


def _show_notice(message: str) -> None:
    output.say(f"psomh: {with_flags(message)}")


def _fail(message: str, status: int = output.BAD_INPUT) -> int:
    output.say(f"psomh: error: {with_flags(message)}")
    return status


def _discard_output() -> None:
    """Otherwise Python tries to flush it again as it exits, and complains."""
    if sys.stdout is sys.__stdout__ and sys.stdout is not None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
