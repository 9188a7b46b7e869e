"""Simulated serial and TCP instruments, running in threads, for tests of the drivers and of whole runs."""

import time
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from urllib.parse import parse_qsl, unquote, urlencode

import numpy as np

from edgehsi.core.errors import DeviceError
from edgehsi.core.line import Gap, Loss
from edgehsi.core.source import Address
from edgehsi_sim.firmware.bench import DEFAULT_EXPOSURE_US, Bench
from edgehsi_sim.firmware.chromation import ChromationFirmware
from edgehsi_sim.firmware.csv_sensor import CsvFirmware
from edgehsi_sim.firmware.device import SimulatedDevice
from edgehsi_sim.firmware.stage import StageFirmware
from edgehsi_sim.firmware.sts import StsFirmware
from edgehsi_sim.firmware.tcp_sender import LineSender

BAUD = 2_000_000
TIMEOUT_S = 30


def address_of(url):
    scheme, _, rest = url.partition("://")
    target, _, query = rest.partition("?")
    return Address(scheme, unquote(target), dict(parse_qsl(query)))


def open_address(address):
    group = "edgehsi.stages" if address.scheme == "zaber" else "edgehsi.sources"
    return entry_points(group=group)[address.scheme].load()(address)


class Playback:
    """Light whose n-th spectrum is known beforehand, whatever the exposure. It goes round the modelled materials."""

    def __init__(self, firmware):
        self.firmware = firmware
        self.taken = 0
        self.materials = list(Bench(firmware.wavelengths_nm, firmware.full_scale).materials)

    def spectrum(self, number):
        bench = Bench(self.firmware.wavelengths_nm, self.firmware.full_scale, seed=number)
        bench.show(self.materials[number % len(self.materials)])
        return bench.counts(DEFAULT_EXPOSURE_US)

    def counts(self, exposure_us):
        self.taken += 1
        return self.spectrum(self.taken - 1)


@dataclass
class Rig:
    """`expected(i)` is line i after the first opening. Opening a spectrometer again uses up `probes` more lines.

    To inject faults, give `device.faults` a new `Faults`, which also counts what is sent from then on.
    """

    device: SimulatedDevice
    options: dict
    expected: Callable | None = None
    probes: int = 0

    @property
    def url(self):
        base, _, query = self.device.url.partition("?")
        options = {name: value for name, value in (dict(parse_qsl(query)) | self.options).items() if value is not None}
        return f"{base}?{urlencode(options, safe=',')}" if options else base

    @property
    def address(self):
        return address_of(self.url)

    def unplug(self):
        self.device.unplug()

    def replug(self):
        self.device.replug()


@contextmanager
def _spectrometer_rig(firmware, tmp_path, light, probes, options, **build):
    """`light` is a Playback unless given; pass `bench_for(firmware)` to switch between dark, white and materials."""
    light = light or Playback(firmware)
    with firmware(tmp_path / firmware.scheme, BAUD, light, **build) as device:
        expected = lambda i: light.spectrum(i + probes)[:, None].astype(np.float32)  # noqa: E731
        yield Rig(device, {"exposure_us": 1000} | options, expected, probes)


def bench_for(firmware):
    return Bench(firmware.wavelengths_nm, firmware.full_scale)


def sts_rig(tmp_path, light=None, checksums=True, **options):
    return _spectrometer_rig(StsFirmware, tmp_path, light, 0, options, checksums=checksums)


def chromation_rig(tmp_path, light=None, **options):
    return _spectrometer_rig(ChromationFirmware, tmp_path, light, 1, options)


def csv_rig(tmp_path, light=None, rate_hz=0, plain=False, **options):
    """Asked for each line, unless it has a rate; then `expected` holds only up to an unknown offset."""
    return _spectrometer_rig(CsvFirmware, tmp_path, light, 2, options, rate_hz=rate_hz, plain=plain)


def numbered_line(number):
    return np.random.default_rng(number).integers(0, 4096, (16, 24), dtype=np.uint16)


@contextmanager
def tcp_rig(tmp_path, line=numbered_line, lines=None, rate_hz=200, faults=None, **options):
    sender = LineSender(line, lines, rate_hz=rate_hz, options={"rate_hz": rate_hz} if rate_hz else {})
    sender.faults = faults or sender.faults
    with sender:
        yield Rig(sender, options, line)


@contextmanager
def stage_rig(tmp_path, **options):
    with StageFirmware(tmp_path / "stage", BAUD) as device:
        yield Rig(device, options)


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)


@dataclass
class LineReader:
    """What a source has handed over, by line number, and what it has counted as lost."""

    source: object
    lines: dict = field(default_factory=dict)
    corrupt: int = 0
    missing: int = 0

    @property
    def total(self):
        return len(self.lines) + self.corrupt + self.missing

    def read(self, timeout_s=0.05):
        """One read, into a fresh buffer of rubbish."""
        info = self.source.info
        out = np.full((info.bands.count, info.samples), 77, info.dtype)
        event = self.source.read(out, timeout_s)
        if isinstance(event, Gap):
            assert event.count > 0
            self.corrupt += event.count * (event.cause is Loss.CORRUPT)
            self.missing += event.count * (event.cause is Loss.MISSING)
        elif event is not None:
            self.missing += event.missing_before
            self.lines[self.total] = out
        return event

    def read_until(self, condition):
        deadline = time.monotonic() + TIMEOUT_S
        while not condition():
            assert time.monotonic() < deadline, "read in vain"
            self.read()
        return self

    def next_line(self):
        count = len(self.lines)
        self.read_until(lambda: len(self.lines) > count)
        return self.lines[self.total - 1]

    def read_to_end(self):
        """Returns the error that ends the stream."""
        try:
            self.read_until(lambda: False)
        except (DeviceError, EOFError) as error:
            return error

    def wrong_lines(self, expected):
        return [number for number, line in self.lines.items() if not np.array_equal(line, expected(number))]


@contextmanager
def reading(address):
    """Open and start a source, and count what it gives."""
    source = open_address(address)
    try:
        source.start()
        yield LineReader(source)
    finally:
        source.close()
