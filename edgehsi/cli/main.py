"""The `edgehsi` command."""

import gc
import io
import json
import logging
import os
import signal
import sys
from datetime import UTC, datetime
from typing import Annotated, NoReturn

import typer

from edgehsi.cli import (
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

_LOOKS = {logging.WARNING: ("warning: ", "yellow"), logging.ERROR: ("error: ", "red")}
_COMMANDS = {
    "Classify": (demo.demo, train.train, run.run, evaluate.evaluate),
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


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = _LOOKS.get(record.levelno, ("", "dim"))
        say(prefix + record.getMessage(), stderr=True, style=style)


class _JsonNotes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": record.getMessage()}
        print(json.dumps(entry), file=sys.stderr, flush=True)


def _fail(message: object, code: int) -> NoReturn:
    logging.getLogger("edgehsi").error("%s", message)
    sys.exit(code)


def _run_command(arguments: list[str]) -> int | None:
    """A mistake in the arguments becomes one line, like any other. Its class differs between versions of typer."""
    try:
        code: int | None = app(arguments, prog_name="edgehsi", standalone_mode=False)
    except Exception as error:
        if not hasattr(error, "format_message"):
            raise
        if type(error).__name__ == "NoArgsIsHelpError":  # the help has been shown
            return 2
        command = getattr(getattr(error, "ctx", None), "command_path", "edgehsi")
        message = " ".join(error.format_message().split()).rstrip(".")
        raise InputError(f"{message}{'' if message.endswith('?') else '.'} See `{command} --help`.") from error
    return code


def main() -> None:
    gc.set_threshold(100_000)  # importing makes many objects and no garbage
    arguments = [each for each in sys.argv[1:] if each not in ("--debug", "--log-json")]  # these may stand anywhere
    debug = "--debug" in sys.argv
    notes = _JsonNotes() if "--log-json" in sys.argv else _Notes()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a class name must not stop a run on a console that lacks its letters
    for package in ("edgehsi", "edgehsi_drivers", "edgehsi_sim"):
        logging.getLogger(package).addHandler(notes)
        logging.getLogger(package).setLevel(logging.DEBUG if debug else logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it, too, tidies up on its way out
    try:
        sys.exit(_run_command(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader has seen enough
    except Exception as error:
        if debug:
            raise
        if isinstance(error, EdgehsiError):
            _fail(error, 2 if isinstance(error, InputError) else 1)
        if isinstance(error, OSError):
            _fail(f"{error.filename or 'The system'}: {error.strerror or error}.", 1)
        if isinstance(error, MemoryError):
            _fail("There is not enough memory. Close other programs, or use smaller input.", 1)
        _fail(f"Unexpected {type(error).__name__}: {error}. Run it again with --debug, and report the traceback.", 1)
