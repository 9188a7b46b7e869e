"""The `edgehsi` command."""

import gc
import io
import json
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Annotated

import typer

from edgehsi.cli import (
    adapt,
    batch,
    bench,
    calibrate,
    control,
    convert,
    demo,
    devices,
    doctor,
    evaluate,
    fuse,
    info,
    listen,
    prepare,
    recognize,
    run,
    setup,
    steps,
    train,
)
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.reports.terminal import say

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_PACKAGES = ("edgehsi", "edgehsi_drivers", "edgehsi_sim")
_FLAGS_ALLOWED_ANYWHERE = ("--debug", "--log-json")
_PREFIXES_AND_STYLES = {logging.WARNING: ("warning: ", "yellow"), logging.ERROR: ("error: ", "red")}
_COMMANDS = {
    "Classify": (demo.demo, train.train, run.run, evaluate.evaluate, adapt.adapt),
    "Instruments": (devices.devices, calibrate.calibrate, listen.listen),
    "Whole scenes": (prepare.prepare, fuse.fuse, recognize.recognize, batch.batch),
    "Setting up": (doctor.doctor, setup.warm, setup.keys),
    "Files and recipes": (info.info, convert.convert, steps.steps, bench.bench),
}
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)
app.add_typer(control.app, name="control", rich_help_panel="Instruments")


def _show_version(wanted: bool) -> None:
    if wanted:
        import edgehsi

        print(f"edgehsi {edgehsi.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback with an error.")] = False,
    log_json: Annotated[bool, typer.Option("--log-json", help="Write notes and errors as lines of JSON.")] = False,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Classify the lines of an imaging spectrometer as they arrive. Start with `edgehsi demo`."""


class _TextHandler(logging.Handler):
    """Shows notes, warnings and errors on stderr, for a person to read."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = _PREFIXES_AND_STYLES.get(record.levelno, ("", "dim"))
        with suppress(OSError):  # a log on a full disk must not stop a sorter
            say(prefix + record.getMessage(), stderr=True, style=style)


class _JsonHandler(logging.Handler):
    """Writes each note, warning and error to stderr as one line of JSON."""

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": record.getMessage()}
        with suppress(OSError):
            print(json.dumps(entry | getattr(record, "fields", {})), file=sys.stderr, flush=True)


def main() -> None:
    """The console script: set up the process, run the command in `sys.argv`, and exit with its code."""
    gc.set_threshold(100_000)  # importing makes many objects and no garbage
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a class name must not stop a run on a console that lacks its letters
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it, too, tidies up on its way out
    try:
        sys.exit(execute(sys.argv[1:]))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader has seen enough


def execute(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code: 0, 1 for a fault, or 2 for bad input.

    Any error becomes one line on stderr, unless --debug lets it through.
    """
    debug = "--debug" in arguments
    handler = _JsonHandler() if "--log-json" in arguments else _TextHandler()
    with _logging_to(handler, logging.DEBUG if debug else logging.INFO):
        try:
            return _dispatch([each for each in arguments if each not in _FLAGS_ALLOWED_ANYWHERE])
        except Exception as error:
            if debug or isinstance(error, BrokenPipeError):
                raise
            logging.getLogger("edgehsi").error("%s", _describe(error))
            return 2 if isinstance(error, InputError) else 1


@contextmanager
def _logging_to(handler: logging.Handler, level: int) -> Iterator[None]:
    with ExitStack() as stack:
        for package in _PACKAGES:
            logger = logging.getLogger(package)
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.addHandler(handler)
            logger.setLevel(level)
        yield


def _dispatch(arguments: list[str]) -> int:
    """Hand the arguments to typer. A mistake in them becomes an InputError, like any other bad input."""
    try:
        code: int | None = app(arguments, prog_name="edgehsi", standalone_mode=False)
    except Exception as error:
        if not hasattr(error, "format_message"):  # the class of a usage error differs between versions of typer
            raise
        if type(error).__name__ == "NoArgsIsHelpError":  # the help has been shown
            return 2
        command = getattr(getattr(error, "ctx", None), "command_path", "edgehsi")
        message = " ".join(error.format_message().split()).rstrip(".")
        if not message.endswith("?"):
            message += "."
        raise InputError(f"{message} See `{command} --help`.") from error
    return code or 0


def _describe(error: Exception) -> str:
    if isinstance(error, EdgehsiError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'The system'}: {error.strerror or error}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other programs, or use smaller input."
    return f"Unexpected {type(error).__name__}: {error}. Run it again with --debug, and report the traceback."
