"""The `edgehsi-sim` program. Each command imports its simulator when it runs, so that `--help` is quick."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi_sim.camera.command import camera
from edgehsi_sim.landscape.command import landscape
from edgehsi_sim.soak.command import soak

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
log = logging.getLogger("edgehsi_sim")

_MIN_RATE_HZ = 0.001
_CHROMATION_BAUD = 115200

# Options that several commands share
Baud = Annotated[int, typer.Option(min=300, max=4_000_000, help="Bits a second. Replies are paced by it.")]
Port = Annotated[Path | None, typer.Option(help="Where to make the serial port. By default in a temporary folder.")]
Seed = Annotated[int, typer.Option(min=0, help="Fixes the noise and the faults.")]
FaultRates = Annotated[
    list[str] | None,
    typer.Option(
        "--fault",
        metavar="KIND=CHANCE",
        help="Damage frames by chance: lost, incomplete, corrupt, extra, stalled or unplugged. May be repeated.",
    ),
]
SpectraFile = Annotated[
    Path | None, typer.Option(help="Show these labelled reflectances instead of modelled materials.")
]
Table = Annotated[Path | None, typer.Option(help="Write a CSV of labelled reflectances to train on.")]
RawTable = Annotated[Path | None, typer.Option(help="The same in raw counts, for a run without references.")]


@app.callback()
def simulators(debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks.")] = False) -> None:
    """Simulated instruments. Each prints the URL to give to edgehsi, then runs until Ctrl-C."""
    log.setLevel(logging.DEBUG if debug else logging.INFO)


app.command()(camera)
app.command()(soak)
app.command()(landscape)


@app.command()
def sts(
    spectra: SpectraFile = None,
    table: Table = None,
    raw_table: RawTable = None,
    port: Port = None,
    baud: Baud = 115200,
    fault: FaultRates = None,
    seed: Seed = 0,
) -> None:
    """An Ocean STS spectrometer on a pseudo-terminal."""
    from edgehsi_sim.firmware import running
    from edgehsi_sim.firmware.spectrometer import make_bench
    from edgehsi_sim.firmware.sts import StsFirmware

    bench = make_bench(StsFirmware, spectra, seed, table, raw_table)
    running.run_board(lambda path: StsFirmware(path, baud, bench), port, fault, seed)


@app.command()
def chromation(
    spectra: SpectraFile = None,
    table: Table = None,
    raw_table: RawTable = None,
    port: Port = None,
    fault: FaultRates = None,
    seed: Seed = 0,
) -> None:
    """A Chromation dev-kit on a pseudo-terminal."""
    from edgehsi_sim.firmware import running
    from edgehsi_sim.firmware.chromation import ChromationFirmware
    from edgehsi_sim.firmware.spectrometer import make_bench

    bench = make_bench(ChromationFirmware, spectra, seed, table, raw_table)
    running.run_board(lambda path: ChromationFirmware(path, _CHROMATION_BAUD, bench), port, fault, seed)


@app.command()
def csv_serial(
    spectra: SpectraFile = None,
    table: Table = None,
    raw_table: RawTable = None,
    rate: Annotated[float, typer.Option(min=0, max=1e4, help="Lines a second. With 0 it waits to be asked.")] = 10,
    plain: Annotated[bool, typer.Option("--plain", help="Send neither counter nor checksum.")] = False,
    port: Port = None,
    baud: Baud = 115200,
    fault: FaultRates = None,
    seed: Seed = 0,
) -> None:
    """A home-made sensor that prints one CSV line a spectrum, on a pseudo-terminal."""
    from edgehsi_sim.firmware import running
    from edgehsi_sim.firmware.csv_sensor import CsvFirmware
    from edgehsi_sim.firmware.spectrometer import make_bench

    bench = make_bench(CsvFirmware, spectra, seed, table, raw_table)
    running.run_board(lambda path: CsvFirmware(path, baud, bench, _checked_rate(rate), plain), port, fault, seed)


@app.command()
def stage(port: Port = None, baud: Baud = 115200, fault: FaultRates = None, seed: Seed = 0) -> None:
    """A 300 mm Zaber stage on a pseudo-terminal."""
    from edgehsi_sim.firmware import running
    from edgehsi_sim.firmware.stage import StageFirmware

    running.run_board(lambda path: StageFirmware(path, baud), port, fault, seed)


@app.command()
def valves(
    lanes: Annotated[int, typer.Option(min=1, max=1024, help="How many valves it has.")] = 64,
    clock_error: Annotated[float, typer.Option(min=-0.1, max=0.1, help="The share by which its clock is fast.")] = 0.0,
    port: Port = None,
    baud: Baud = 921_600,
    fault: FaultRates = None,
    seed: Seed = 0,
) -> None:
    """A valve board on a pseudo-terminal. Its URL goes in a station's eject.outputs."""
    from edgehsi_sim.firmware import running
    from edgehsi_sim.firmware.valves import ValveFirmware

    running.run_board(lambda path: ValveFirmware(path, baud, lanes, clock_error=clock_error), port, fault, seed)


@app.command()
def tcp(
    cube: Annotated[Path | None, typer.Argument(help="A cube to replay. By default, the simulated conveyor.")] = None,
    rate: Annotated[float, typer.Option(min=0, max=1e6, help="Lines a second. With 0 the receiver sets it.")] = 100,
    lines: Annotated[int | None, typer.Option(min=1, help="Stop after so many, repeating a cube if need be.")] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1. With 0, any free one.")] = 0,
    fault: FaultRates = None,
    seed: Seed = 0,
) -> None:
    """A sender of raw lines over TCP."""
    from edgehsi_sim.firmware import running
    from edgehsi_sim.firmware.tcp_scenes import make_sender

    with make_sender(cube, port, _checked_rate(rate), lines, seed) as (sender, controls):
        running.run(running.with_faults(sender, fault, seed), controls)


def _checked_rate(rate: float) -> float:
    """Return the value of --rate, or raise InputError if it is NaN or too slow to be meant."""
    if not (rate == 0 or rate >= _MIN_RATE_HZ):
        raise InputError(f"--rate: expected 0, or at least {_MIN_RATE_HZ} lines a second, but found {rate}.")
    return rate


def main() -> None:
    """Run the program. Unless --debug is given, an expected error is one line, and exit code 2 (bad input) or 1."""
    logging.basicConfig(format="%(message)s")
    try:
        app()
    except (EdgehsiError, OSError) as error:
        if log.isEnabledFor(logging.DEBUG):
            raise
        log.error("Error: %s", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
