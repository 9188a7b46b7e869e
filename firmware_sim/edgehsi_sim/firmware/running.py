"""Running a simulated device from the command line."""

import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from edgehsi.core.arrays import Array
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError, suggest
from edgehsi.core.settings import parse_settings
from edgehsi.core.spectra import Spectra
from edgehsi.formats.opening import open_cube, open_data
from edgehsi_sim.firmware.bench import Bench, measured_materials
from edgehsi_sim.firmware.device import SimulatedDevice
from edgehsi_sim.firmware.faults import Faults, parse_rates
from edgehsi_sim.firmware.spectrometer import SpectrometerBoard
from edgehsi_sim.firmware.tcp_sender import LineSender
from edgehsi_sim.source import SimSettings, SimSource

log = logging.getLogger(__name__)

_LISTED_WORDS = 24


@contextmanager
def scratch_path(name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="edgehsi-sim-") as folder:
        yield Path(folder) / name


def make_bench(
    firmware: type[SpectrometerBoard], spectra: Path | None, seed: int, table: Path | None, raw_table: Path | None
) -> Bench:
    materials = None
    if spectra is not None:
        if spectra.resolve() in (path.resolve() for path in (table, raw_table) if path):
            raise InputError(f"{spectra}: the table would overwrite the spectra that it is made from. Name another.")
        found = open_data(spectra)
        if not isinstance(found, Spectra):
            raise InputError(f"{spectra}: expected a table or library of spectra, but this is a cube.")
        materials = measured_materials(found, firmware.wavelengths_nm)
    bench = Bench(firmware.wavelengths_nm, firmware.full_scale, materials, seed)
    for path, as_counts in ((table, False), (raw_table, True)):
        if path is not None:
            bench.write_table(path, as_counts)
    return bench


@contextmanager
def make_sender(
    cube_path: Path | None, port: int, rate_hz: float, lines: int | None, seed: int
) -> Iterator[tuple[LineSender, dict[str, Callable[[], None]]]]:
    """A sender of the cube or the conveyor, and the words that change what it shows."""
    controls: dict[str, Callable[[], None]] = {}
    line: Callable[[int], Array]
    with open_cube(cube_path) if cube_path else nullcontext() as cube, scratch_path("wavelengths.txt") as wavelengths:
        if cube is None:
            belt = SimSource(parse_settings(SimSettings, {"seed": seed}, "--seed"))
            line, bands, saturation, exposure_us = (
                belt.line,
                belt.info.bands,
                belt.info.saturation,
                belt.info.exposure_us,
            )
            controls = {view: _shower(belt, view) for view in ("dark", "white", "belt")}
        else:
            lines = lines or len(cube)
            line, bands, saturation, exposure_us = _looped(cube), cube.bands, cube.saturation, cube.exposure_us
        options: dict[str, object] = {"rate_hz": rate_hz, "saturation": saturation, "exposure_us": exposure_us}
        if lines is not None:
            options["live"] = "false"
        if bands.wavelengths_nm is not None:
            wavelengths.write_text("".join(f"{centre!r}\n" for centre in bands.wavelengths_nm.tolist()))
            options["wavelengths"] = wavelengths
        known = {name: value for name, value in options.items() if value}
        yield LineSender(line, lines, port=port, rate_hz=rate_hz, options=known), controls


def _looped(cube: Cube) -> Callable[[int], Array]:
    return lambda number: cube[number % len(cube)]


def _shower(belt: SimSource, view: str) -> Callable[[], None]:
    def show() -> None:
        belt.set_shutter(view == "dark")
        belt.white_tile = view == "white"

    return show


def run_board(make: Callable[[Path], SimulatedDevice], port: Path | None, faults: list[str] | None, seed: int) -> None:
    with scratch_path("tty") as scratch:
        run(make(port or scratch), faults, seed)


def run(
    device: SimulatedDevice,
    faults: list[str] | None,
    seed: int,
    more_controls: Mapping[str, Callable[[], None]] | None = None,
) -> None:
    """Print the URL, then obey typed words until `quit`, Ctrl-C or SIGTERM. The end of the input changes nothing."""
    device.faults = Faults(parse_rates(faults or []), seed)
    controls = {"quit": device.finished.set, **(more_controls or {}), **device.controls()}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform != "win32":
        # Otherwise a shell's background job is stopped as soon as it reads the terminal.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    obeying = threading.Lock()
    with suppress(KeyboardInterrupt), device:
        try:
            print(device.url, flush=True)
            log.info("Simulating. Type one of: %s.", ", ".join(list(controls)[:_LISTED_WORDS]))
            threading.Thread(target=_obey, args=(controls, obeying), daemon=True).start()
            while not device.finished.wait(0.2):
                pass
        finally:
            obeying.acquire()  # for good, so that no late word plugs it in again
    log.info("%s.", device.summary())


def _obey(controls: Mapping[str, Callable[[], None]], obeying: threading.Lock) -> None:
    # Unbuffered, because a thread that waits inside sys.stdin's buffer makes Python abort at exit.
    with suppress(OSError), os.fdopen(0, "rb", buffering=0, closefd=False) as typed:
        for line in typed:
            word = line.decode(errors="replace").strip()
            if word in controls:
                try:
                    with obeying:
                        controls[word]()
                    log.info("Done: %s.", word)
                except EdgehsiError as error:
                    log.warning("%s", error)
            elif word:
                log.warning("There is no %r. %s", word, suggest(word, controls))
