"""The `edgehsi` command."""

import io
import logging
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from edgehsi.cli import bench, calibrate, control, convert, demo, devices, evaluate, info, listen, run, steps, train
from edgehsi.cli.common import say
from edgehsi.core.errors import EdgehsiError, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_COMMANDS = {
    "Classify": (demo.demo, train.train, run.run, evaluate.evaluate),
    "Instruments": (devices.devices, calibrate.calibrate, listen.listen),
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
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Classify the lines of an imaging spectrometer as they arrive. Start with `edgehsi demo`."""


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        say(f"{'warning: ' * is_warning}{record.getMessage()}", stderr=True, style="yellow" if is_warning else "dim")


def _fail(message: object, code: int) -> NoReturn:
    say(f"error: {message}", stderr=True, style="red")
    sys.exit(code)


def main() -> None:
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]  # it may stand anywhere
    debug = len(arguments) < len(sys.argv) - 1
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a class name must not stop a run on a console that lacks its letters
    for package in ("edgehsi", "edgehsi_drivers", "edgehsi_sim"):
        logging.getLogger(package).addHandler(_Notes())
        logging.getLogger(package).setLevel(logging.DEBUG if debug else logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it, too, tidies up on its way out
    try:
        app(arguments, prog_name="edgehsi")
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
