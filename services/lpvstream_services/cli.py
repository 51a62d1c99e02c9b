"""The `lpvstream` command: finds the subcommands and turns users' mistakes into one line."""

import argparse
import ast
import importlib
import io
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion
from lpvstream_services import commands

_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141  # as argparse and shells number them


def main(words: Sequence[str] | None = None) -> int:
    """Run one command line and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name that the terminal cannot spell is no error
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _run(list(sys.argv[1:] if words is None else words))
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("lpvstream: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again on exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (LpvstreamError, OSError, MemoryError) as error:
        print(f"lpvstream: error: {_describe(error)}", file=sys.stderr)
        return _MISTAKE
    return status


def _run(words: list[str]) -> int:
    names = [found.name for found in pkgutil.iter_modules(commands.__path__) if found.name[0] != "_"]
    called = words[0] if words and not words[0].startswith("-") else None
    if called is not None and called not in names:
        raise LpvstreamError(f"There is no command {called!r}. {suggestion(called, names)}")
    parser = _parser(names, called)
    if not words:
        parser.print_help(sys.stderr)
        return _MISTAKE
    arguments = parser.parse_args(words)
    _start_logging()
    return arguments.run(arguments) or 0


def _parser(names: Sequence[str], called: str | None) -> argparse.ArgumentParser:
    """Only the command that is called is imported, since the others would slow it down."""
    parser = argparse.ArgumentParser(
        prog="lpvstream",
        description="Identify linear parameter-varying state-space models from files or from MQTT.",
        epilog="New here? Try `lpvstream demo`. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"lpvstream {metadata.version('lpvstream')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in [called] if called else names:
        source = Path(commands.__path__[0], f"{name}.py").read_text("utf-8")
        description = ast.get_docstring(ast.parse(source)) or ""
        subparser = subparsers.add_parser(
            name,
            help=description.partition("\n")[0].replace("%", "%%"),
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation that works today would have to work for ever
        )
        if called:
            module = importlib.import_module(f"{commands.__name__}.{name}")
            module.configure(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def _start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    for package in ("lpvstream", "lpvstream_services"):
        logging.getLogger(package).setLevel(logging.INFO)


def _describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "This needs more memory than the machine has. Use fewer rows or a smaller model."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__
