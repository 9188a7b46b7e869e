"""Base classes for serial spectrometers: reads that can be left half-way, averaging, and knowing when to give up."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from edgehsi.plugins import Array, Arrival, Bands, DeviceError, Gap, InputError, Loss, SourceInfo, clock_ns
from edgehsi_drivers.counting import MAX_DAMAGED_IN_A_ROW
from edgehsi_drivers.serial_port import Conversation, PortSettings, SerialPort
from edgehsi_drivers.wavelengths import WavelengthSettings

DAMAGED = Gap(1, Loss.CORRUPT)
"""What a driver returns for a scan that came, but failed its checks."""
UNANSWERED = Gap(1, Loss.MISSING)
"""What a driver returns for a request that was met with silence."""

_MAX_UNANSWERED_IN_A_ROW = 3


class SpectrometerSettings(PortSettings, WavelengthSettings):
    """The options that every serial spectrometer has."""

    average: int = Field(1, ge=1, le=10_000)
    """How many scans are averaged into each line."""


@dataclass(frozen=True, slots=True)
class DetectorScan:
    """One valid reading of the detector, before any averaging."""

    values: Array
    """(bands,), in the instrument's own units."""
    missing_before: int = 0
    """Scans that the instrument's counter skipped just before this one."""


class ScanAverager:
    """The mean of several scans. A band that clipped in any of them stays clipped, where a mean would hide it."""

    def __init__(self, bands: int, saturation: float | None) -> None:
        self.scans = 0
        self._total = np.zeros(bands)
        self._peak = np.full(bands, -np.inf)
        self._saturation = np.inf if saturation is None else saturation

    def add(self, values: Array) -> None:
        """Include one scan, (bands,)."""
        self._total += values
        np.maximum(self._peak, values, out=self._peak)
        self.scans += 1

    def result(self) -> Array:
        """Return each band's mean, or its peak if that reached saturation. Needs at least one scan."""
        return np.where(self._peak >= self._saturation, self._peak, self._total / self.scans)


class Spectrometer(ABC):
    """A Source whose lines are one sample wide, and each the mean of `average` scans.

    A driver supplies `_scan`. This class runs that conversation for as long as each `read` allows, resumes it at the
    next, and fails once too many scans in a row have been lost. It owns the port, and closes it.
    """

    def __init__(
        self, port: SerialPort, name: str, bands: Bands, saturation: float | None, settings: SpectrometerSettings
    ) -> None:
        # An average can take minutes, and each request has a time limit of its own.
        self.info = SourceInfo(name, 1, bands, np.dtype(np.float32), saturation=saturation, max_silence_s=None)
        self._port = port
        self._scans_per_line = settings.average
        self._averager = ScanAverager(bands.count, saturation)
        self._scanning: Conversation[DetectorScan | Gap] | None = None  # the conversation that is under way
        self._failure: DeviceError | None = None  # once set, every read raises it
        self._missing_scans = 0
        self._lost_in_a_row = 0
        self._unanswered_in_a_row = 0

    @abstractmethod
    def _scan(self) -> Conversation[DetectorScan | Gap]:
        """Get the next scan from the instrument, or return a Gap if it was lost."""

    def _interrupted_loss(self) -> Gap | None:
        """Return what was lost when a DeviceError cut a scan short, or None if nothing was on its way."""
        return DAMAGED

    def start(self) -> None:  # noqa: B027 - an instrument that answers requests has nothing to begin
        pass

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        if self._failure:
            raise self._failure

        deadline_ns = clock_ns() + round(timeout_s * 1e9)
        try:
            while True:
                scan = self._advance(deadline_ns)
                if not isinstance(scan, DetectorScan):
                    break
                self._lost_in_a_row = 0
                self._unanswered_in_a_row = 0
                self._missing_scans += scan.missing_before
                self._averager.add(scan.values)
                if self._averager.scans == self._scans_per_line:
                    return self._deliver(out)
                if clock_ns() >= deadline_ns:
                    return None
        except DeviceError as error:
            # A scan that was cut short is reported first, and the next read raises the error.
            self._failure = error
            gap = self._interrupted_loss() if self._scanning else None
            if gap:
                return gap
            raise

        if isinstance(scan, Gap):
            self._note_loss(scan)
        return scan

    def close(self) -> None:
        self._scanning = None
        self._port.close()

    def _advance(self, deadline_ns: int) -> DetectorScan | Gap | None:
        """Begin or resume a scan, and return its outcome. None means that the deadline came first."""
        # Lines that are here already go first, or a sensor faster than its reader would fill our memory.
        if self._scanning or not self._port.received:
            self._port.receive(wait=False)
        if self._scanning is None:
            self._scanning = self._scan()

        while True:
            try:
                next(self._scanning)
            except StopIteration as end:
                self._scanning = None
                scan: DetectorScan | Gap = end.value
                return scan
            if clock_ns() >= deadline_ns:
                return None
            self._port.receive()

    def _deliver(self, out: Array) -> Arrival:
        out[:, 0] = self._averager.result()
        self._restart_average()
        missing = self._missing_scans
        self._missing_scans = 0
        return Arrival(clock_ns(), missing)

    def _restart_average(self) -> None:
        self._averager = ScanAverager(self.info.bands.count, self.info.saturation)

    def _note_loss(self, gap: Gap) -> None:
        """Count a loss. After too many in a row, prepare the error that the next read raises."""
        self._lost_in_a_row += gap.count
        if gap.cause is Loss.MISSING:
            self._unanswered_in_a_row += 1
        else:
            self._unanswered_in_a_row = 0

        if self._unanswered_in_a_row >= _MAX_UNANSWERED_IN_A_ROW:
            self._failure = DeviceError(
                f"{self._port.name}: {self._unanswered_in_a_row} requests in a row got no answer. "
                "Check the power and the cable. For a slow device, raise timeout_s."
            )
        elif self._lost_in_a_row >= MAX_DAMAGED_IN_A_ROW:
            self._failure = DeviceError(
                f"{self._port.name}: {self._lost_in_a_row} spectra in a row failed their checks. "
                "Check the cable and the options, or try a lower baud rate."
            )


class AdjustableSpectrometer(Spectrometer):
    """A spectrometer whose exposure can be set. A driver also supplies `exposure_range_us` and `_apply_exposure`."""

    exposure_range_us: tuple[float, float]

    @abstractmethod
    def _apply_exposure(self, exposure_us: float) -> Conversation[float]:
        """Send the exposure to the instrument, and return the one that it accepted, in microseconds."""

    def set_exposure(self, exposure_us: float) -> None:
        """Change the exposure between two reads. Raises InputError if it lies outside `exposure_range_us`."""
        shortest, longest = self.exposure_range_us
        if not shortest <= exposure_us <= longest:
            raise InputError(
                f"{self._port.name}: expected exposure_us from {shortest:.0f} to {longest:.0f}, "
                f"but found {exposure_us:g}. Choose one in that range."
            )

        # Nothing taken at the old exposure may be delivered under the new one.
        self._drop_scan_in_flight()
        self._restart_average()
        accepted_us = self._port.finish(self._apply_exposure(exposure_us))
        self.info = replace(self.info, exposure_us=accepted_us)

    def _drop_scan_in_flight(self) -> None:
        """Let a scan that is under way finish, so that its bytes are out of the way, and discard it."""
        scanning = self._scanning
        self._scanning = None
        if scanning:
            self._port.receive(wait=False)
            self._port.finish(scanning)

    @property
    def _exposure_s(self) -> float:
        return (self.info.exposure_us or 0) / 1e6
