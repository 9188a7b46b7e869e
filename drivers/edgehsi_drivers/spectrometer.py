"""What the serial spectrometers share: reads that can be left half-way, averaging, and knowing when to give up."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from edgehsi.plugins import Array, Arrival, Bands, DeviceError, Gap, InputError, Loss, SourceInfo, clock_ns
from edgehsi_drivers.counting import MAX_DAMAGED_IN_A_ROW
from edgehsi_drivers.serial_port import PortSettings, SerialPort, Talk
from edgehsi_drivers.wavelengths import WavelengthSettings

DAMAGED = Gap(1, Loss.CORRUPT)
UNANSWERED = Gap(1, Loss.MISSING)

_MAX_UNANSWERED_IN_A_ROW = 3


class SpectrometerSettings(PortSettings, WavelengthSettings):
    average: int = Field(1, ge=1, le=10_000)


@dataclass(frozen=True, slots=True)
class Scan:
    """One reading of the detector."""

    values: Array
    missing_before: int = 0


class Average:
    """The mean of several scans. A band that clipped in any of them stays clipped, where a mean would hide it."""

    def __init__(self, bands: int, saturation: float | None) -> None:
        self.scans = 0
        self._total = np.zeros(bands)
        self._peak = np.full(bands, -np.inf)
        self._saturation = np.inf if saturation is None else saturation

    def add(self, values: Array) -> None:
        self._total += values
        np.maximum(self._peak, values, out=self._peak)
        self.scans += 1

    def result(self) -> Array:
        return np.where(self._peak >= self._saturation, self._peak, self._total / self.scans)


class Spectrometer(ABC):
    """A Source whose lines are one sample wide. A driver supplies `_scan`."""

    def __init__(
        self, port: SerialPort, name: str, bands: Bands, saturation: float | None, settings: SpectrometerSettings
    ) -> None:
        # An average can take minutes, and each request has a time limit of its own.
        self.info = SourceInfo(name, 1, bands, np.dtype(np.float32), saturation=saturation, max_silence_s=None)
        self._port = port
        self._scans_a_line = settings.average
        self._average = Average(bands.count, saturation)
        self._scanning: Talk[Scan | Gap] | None = None
        self._failure: DeviceError | None = None
        self._missing = 0
        self._lost_in_a_row = 0
        self._unanswered_in_a_row = 0

    @abstractmethod
    def _scan(self) -> Talk[Scan | Gap]:
        """Get the next scan, or say that it was lost."""

    def _cut_off(self) -> Gap | None:
        """What was on its way when the port went."""
        return DAMAGED

    def start(self) -> None:  # noqa: B027 - an instrument that answers requests has nothing to begin
        pass

    def read(self, out: Array, timeout_s: float) -> Arrival | Gap | None:
        if self._failure:
            raise self._failure
        deadline_ns = clock_ns() + round(timeout_s * 1e9)
        try:
            while isinstance(scan := self._advance(deadline_ns), Scan):
                self._lost_in_a_row = self._unanswered_in_a_row = 0
                self._missing += scan.missing_before
                self._average.add(scan.values)
                if self._average.scans == self._scans_a_line:
                    return self._deliver(out)
                if clock_ns() >= deadline_ns:
                    return None
        except DeviceError as error:
            self._failure = error
            if self._scanning and (gap := self._cut_off()):
                return gap
            raise
        if scan:
            self._note_loss(scan)
        return scan

    def close(self) -> None:
        self._scanning = None
        self._port.close()

    def _advance(self, deadline_ns: int) -> Scan | Gap | None:
        # Lines that are here already go first, or a sensor faster than its reader would fill our memory.
        if self._scanning or not self._port.received:
            self._port.receive(wait=False)
        self._scanning = self._scanning or self._scan()
        while True:
            try:
                next(self._scanning)
            except StopIteration as end:
                self._scanning = None
                scan: Scan | Gap = end.value
                return scan
            if clock_ns() >= deadline_ns:
                return None
            self._port.receive()

    def _deliver(self, out: Array) -> Arrival:
        out[:, 0] = self._average.result()
        self._restart_average()
        missing = self._missing
        self._missing = 0
        return Arrival(clock_ns(), missing)

    def _restart_average(self) -> None:
        self._average = Average(self.info.bands.count, self.info.saturation)

    def _note_loss(self, gap: Gap) -> None:
        self._lost_in_a_row += gap.count
        self._unanswered_in_a_row = self._unanswered_in_a_row + 1 if gap.cause is Loss.MISSING else 0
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
    """One whose integration time can be set."""

    exposure_range_us: tuple[float, float]

    @abstractmethod
    def _apply_exposure(self, exposure_us: float) -> Talk[float]:
        """Returns what the instrument accepted."""

    def set_exposure(self, exposure_us: float) -> None:
        shortest, longest = self.exposure_range_us
        if not shortest <= exposure_us <= longest:
            raise InputError(
                f"{self._port.name}: expected exposure_us from {shortest:.0f} to {longest:.0f}, "
                f"but found {exposure_us:g}. Choose one in that range."
            )
        # Nothing taken at the old exposure may be delivered under the new one.
        self._drop_scan_in_flight()
        self._restart_average()
        self.info = replace(self.info, exposure_us=self._port.finish(self._apply_exposure(exposure_us)))

    def _drop_scan_in_flight(self) -> None:
        scanning = self._scanning
        self._scanning = None
        if scanning:
            self._port.receive(wait=False)
            self._port.finish(scanning)

    @property
    def _exposure_s(self) -> float:
        return (self.info.exposure_us or 0) / 1e6
