"""The checks that `edgehsi doctor` makes of the machine. Nothing here opens an instrument or sends anything."""

import os
import subprocess
import sys
from collections.abc import Iterator
from ctypes.util import find_library
from dataclasses import dataclass
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np
from serial.tools.list_ports import comports

from edgehsi.core.jit import cache_root
from edgehsi.engine.kernels.tile import TILE
from edgehsi.engine.stream import compile_everything
from edgehsi.engine.timing import Workload, time_lines
from edgehsi.model.model import Model
from edgehsi.runtime.supervision.pixel_counts import compiled_count_pixels
from edgehsi.sorting.components import compiled_track

_ADVISED_BUFFER_BYTES = 32 << 20
_BUFFER_LIMIT = Path("/proc/sys/net/core/rmem_max")
_COMFORTABLE_LOAD = 0.6  # the rest of a line's period goes to acquiring, publishing and catching up
_LOAD_LIBRARY = "import ctypes, sys; ctypes.CDLL(sys.argv[1]).GCInitLib"  # looks the function up, and does not call it
_LOAD_TIMEOUT_S = 20
_TIMING_S = 1

Level = Literal["ok", "note", "warning", "problem"]


@dataclass(frozen=True)
class Finding:
    """One line of the doctor's report. Only the level "problem" makes the command fail."""

    level: Level
    subject: str
    text: str


def compile_all() -> None:
    """Compile every kernel into the cache, or load it from there: the engine's, the run loop's and the drivers'."""
    compile_everything()
    compiled_count_pixels()
    compiled_track()
    for entry in entry_points(group="edgehsi.kernels"):
        compile_kernel = entry.load()
        compile_kernel()


def kernel_cache() -> Iterator[Finding]:
    """Check that the kernel cache can be written, and fill in what it lacks."""
    folder = cache_root()
    if folder is None:
        yield Finding("warning", "kernel cache", "none can be written, so every start compiles. Set EDGEHSI_CACHE_DIR.")
        return
    before = set(folder.rglob("*.nbc"))
    compile_all()
    compiled = len(set(folder.rglob("*.nbc")) - before)
    state = f"{compiled} kernels were missing, and are there now" if compiled else "complete"
    yield Finding("ok", "kernel cache", f"{folder}: {state}. This processor takes tiles of {TILE} pixels.")


def aravis() -> Iterator[Finding]:
    """Check that the library for aravis:// is installed, without loading it."""
    if name := find_library("aravis-0.8") or find_library("libaravis-0.8-0"):
        yield Finding("ok", "Aravis", f"{name} is installed.")
    else:
        yield Finding(
            "note", "Aravis", "it is not installed, and aravis:// needs it. On Debian: apt install libaravis-0.8-0"
        )


def producers() -> Iterator[Finding]:
    """Check that each GenTL producer on the search path can be loaded."""
    folders = [Path(each) for each in os.environ.get("GENICAM_GENTL64_PATH", "").split(os.pathsep) if each]
    files = [path for folder in folders for path in sorted(folder.glob("*.cti"))]
    if not files:
        where = "the folders of GENICAM_GENTL64_PATH hold no .cti" if folders else "GENICAM_GENTL64_PATH is not set"
        yield Finding("note", "producers", f"{where}. Only genicam:// needs one.")
    elif find_spec("harvesters") is None:
        yield Finding("problem", "producers", 'harvesters is missing. In the checkout, run: pip install ".[camera]"')

    for path in files:
        fault = _loading_fault(path)
        if fault:
            yield Finding("problem", path.name, f"cannot be loaded: {fault}")
        else:
            yield Finding("ok", path.name, "loads.")


def _loading_fault(producer: Path) -> str | None:
    """Say why a producer cannot be loaded, or return None if it can.

    It is loaded in a process of its own, and never initialised, because that can broadcast.
    """
    command = [sys.executable, "-c", _LOAD_LIBRARY, str(producer)]
    try:
        process = subprocess.run(command, capture_output=True, text=True, timeout=_LOAD_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        return "it hung"
    if process.returncode == 0:
        return None
    errors = process.stderr.strip().splitlines()
    return errors[-1] if errors else "it crashed"


def serial_ports() -> Iterator[Finding]:
    """Check that this user may open each serial port."""
    ports = sorted(port.device for port in comports())
    if not ports:
        yield Finding("note", "serial ports", "there are none.")
    yield from map(port_access, ports)


def port_access(port: str, failure_level: Level = "warning") -> Finding:
    """Check from its permissions that a port could be opened. On Windows, every port passes."""
    if sys.platform == "win32" or os.access(port, os.R_OK | os.W_OK):
        return Finding("ok", port, "can be opened.")
    if not Path(port).exists():
        return Finding(failure_level, port, "there is no such port. Check the cable and the name.")
    return Finding(failure_level, port, "this user may not open it. Join its group, usually dialout, and log in again.")


def socket_buffers() -> Iterator[Finding]:
    """Check that the system allows receive buffers large enough for a GigE camera."""
    if not _BUFFER_LIMIT.exists():
        yield Finding("note", "socket buffers", "their limit cannot be read on this system.")
        return
    limit = int(_BUFFER_LIMIT.read_text())
    if limit < _ADVISED_BUFFER_BYTES:
        advice = (
            f"A GigE camera needs more, or frames come incomplete: sysctl -w net.core.rmem_max={_ADVISED_BUFFER_BYTES}"
        )
        yield Finding("warning", "socket buffers", f"at most {limit >> 10:,} KiB. {advice}")
    else:
        yield Finding("ok", "socket buffers", f"up to {limit >> 20} MiB.")


def speed(model: Model, path: Path, samples: int, rate_hz: float | None, threads: int) -> Iterator[Finding]:
    """Time a model on simulated lines, and judge it against `rate_hz`. Without a rate, say what it would suit."""
    workload = Workload.of(model.training.means, samples)
    line_ms = float(np.median(time_lines(model, workload, _TIMING_S, threads)))
    text = f"{line_ms:.3g} ms for a simulated line of {samples} samples"
    if rate_hz is None:
        suitable_hz = _COMFORTABLE_LOAD * 1e3 / line_ms
        yield Finding("ok", path.name, f"{text}, which suits up to about {suitable_hz:,.0f} lines/s.")
        return

    load = line_ms * rate_hz / 1e3
    text += f", {load:.0%} of the period at {rate_hz:,g} lines/s."
    if load <= _COMFORTABLE_LOAD:
        yield Finding("ok", path.name, text)
    else:
        budget_ms = _COMFORTABLE_LOAD * 1e3 / rate_hz
        advice = f"Train with --recipe auto --budget-ms {budget_ms:.3g}, or run with --threads."
        yield Finding("problem" if load >= 1 else "warning", path.name, f"{text} {advice}")
