"""Home-made sensors that print one line of numbers for each spectrum, by themselves or when asked."""

from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from edgehsi.plugins import Address, DeviceError, Gap, Source, parse_settings
from edgehsi_drivers.counting import MAX_DAMAGED_IN_A_ROW, LossCounter
from edgehsi_drivers.csv_line import LONGEST_LINE, Row, RowFormat, parse_row, take_line
from edgehsi_drivers.serial_port import SerialPort, Talk
from edgehsi_drivers.spectrometer import (
    DAMAGED,
    UNANSWERED,
    AdjustableSpectrometer,
    Scan,
    Spectrometer,
    SpectrometerSettings,
)

_EXPOSURE_RANGE_US = (1, 600_000_000)
_MAX_BANNER_LINES = 50
_BYTES_A_VALUE = 12  # a generous guess, for time limits alone
_GUESSED_BANDS = 256

Command = Annotated[str, Field(pattern=r"^[ -~]{1,80}$")]


class CsvSettings(SpectrometerSettings):
    timeout_s: float = Field(3.0, gt=0, le=3600)  # many boards restart when their port is opened
    request: Command | None = None
    exposure_command: Command | None = None
    exposure_us: float | None = Field(None, ge=_EXPOSURE_RANGE_US[0], le=_EXPOSURE_RANGE_US[1])
    saturation: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.exposure_us is not None and self.exposure_command is None:
            raise ValueError("exposure_us cannot be set without exposure_command, the word that the sensor expects")
        if self.average > 1 and self.saturation is None:
            raise ValueError("A mean can hide clipping, so average needs saturation, the sensor's highest count")
        return self


class CsvSensor(Spectrometer):
    def __init__(self, port: SerialPort, settings: CsvSettings) -> None:
        self._port = port
        self._settings = settings
        self._losses = LossCounter()
        self._held: Scan | None = None
        self._mid_line = False
        self._reply_bytes = _BYTES_A_VALUE * _GUESSED_BANDS
        self._layout = port.finish(self._learn_layout())
        bands = settings.bands_for(self._layout.bands)
        self._reply_bytes = _BYTES_A_VALUE * (bands.count + 2)
        super().__init__(port, "CSV sensor", bands, settings.saturation, settings)
        self._limit_silence()

    def start(self) -> None:
        """Forget the lines that have piled up unread."""
        port = self._port
        port.receive(wait=False)
        while port.receive(wait=False) and len(port.received) < LONGEST_LINE:
            pass
        if port.received and not self._settings.request:
            self._mid_line = not port.received.endswith(b"\n")
        port.received.clear()
        self._losses = LossCounter()
        self._held = None

    def _scan(self) -> Talk[Scan | Gap]:
        if not self._settings.request:
            return (yield from self._listen())
        line = yield from self._next_line()
        if row := self._sound_row(line):
            return Scan(row.values)
        if line is None and not self._port.received:
            return UNANSWERED
        yield from self._port.until_quiet(self._reply_bytes)
        return DAMAGED

    def _listen(self) -> Talk[Scan | Gap]:
        if self._held:
            scan = self._held
            self._held = None
            return scan
        while self._losses.damaged < MAX_DAMAGED_IN_A_ROW:
            while (line := self._take_line()) is None:
                yield
            row = self._sound_row(line)
            if not self._layout.has_counter:
                return Scan(row.values) if row else DAMAGED
            if row is None or row.counter is None:
                self._losses.damaged += 1
                continue
            gap, missing = self._losses.settle(row.counter)
            scan = Scan(row.values, missing)
            self._held = scan if gap else None
            return gap or scan
        return self._losses.flush() or DAMAGED

    def _cut_off(self) -> Gap | None:
        self._losses.damaged += bool(self._settings.request or self._port.received)
        return self._losses.flush()

    def _sound_row(self, line: bytes | None) -> Row | None:
        row = parse_row(line) if line else None
        return row if row and row.layout == self._layout else None

    def _take_line(self) -> bytes | None:
        if self._mid_line:
            _, newline, self._port.received[:] = self._port.received.partition(b"\n")
            self._mid_line = not newline
        return take_line(self._port.received)

    def _next_line(self) -> Talk[bytes | None]:
        """Ask for a line if the sensor needs that. None if it does not come in time."""
        port = self._port
        if self._settings.request:
            if port.received:
                yield from port.until_quiet(self._reply_bytes)
            port.write(f"{self._settings.request}\n".encode())
        return (yield from port.wait_for(self._take_line, port.deadline_ns(self._reply_bytes, self._busy_s())))

    def _busy_s(self) -> float:
        return (self._settings.exposure_us or 0) / 1e6

    def _limit_silence(self) -> None:
        """A sensor that prints by itself has no request that could time out."""
        if not self._settings.request:
            scan_s = self._port.wire_s(self._reply_bytes) + self._busy_s() + self._settings.timeout_s
            self.info = replace(self.info, max_silence_s=self._settings.average * scan_s)

    def _learn_layout(self) -> Talk[RowFormat]:
        """Wait for two rows alike. A banner may come first, and we may have joined in the middle of a line."""
        previous = None
        last_line = None
        silences = 0
        for _ in range(_MAX_BANNER_LINES):
            line = yield from self._next_line()
            silences += line is None
            if silences == 2:
                break
            last_line = line or last_line
            if row := parse_row(line or b""):
                if row.layout == previous:
                    return row.layout
                previous = row.layout
        if last_line is None:
            raise self._port.no_answer("a line of numbers (set request if the sensor waits to be asked)")
        raise DeviceError(
            f"{self._port.name}: expected lines with equally many comma-separated numbers, but the last was "
            f"{last_line.decode('ascii', 'replace')!r:.80}. Check what the sensor prints, "
            f"and that it is set to {self._port.baud} baud."
        )


class AdjustableCsvSensor(CsvSensor, AdjustableSpectrometer):
    exposure_range_us = _EXPOSURE_RANGE_US
    _longest_exposure_s = 0.0

    def __init__(self, port: SerialPort, settings: CsvSettings) -> None:
        super().__init__(port, settings)
        if settings.exposure_us is not None:
            self.set_exposure(settings.exposure_us)

    def set_exposure(self, exposure_us: float) -> None:
        super().set_exposure(exposure_us)
        self._limit_silence()

    def _busy_s(self) -> float:
        return max(super()._busy_s(), self._longest_exposure_s)

    def _drop_scan_in_flight(self) -> None:
        if self._settings.request:
            super()._drop_scan_in_flight()
        self._scanning = None

    def _apply_exposure(self, exposure_us: float) -> Talk[float]:
        self._longest_exposure_s = max(self._longest_exposure_s, exposure_us / 1e6)
        self._port.write(f"{self._settings.exposure_command} {round(exposure_us)}\n".encode())
        if self._settings.request:
            yield from self._port.until_quiet(self._reply_bytes)  # the sensor may answer "OK"
        else:
            # One line may be on the wire and the next in the detector, both at the old exposure, with an "OK" between.
            self.start()
            for _ in range(3):
                if (yield from self._next_line()) is None:
                    raise self._port.no_answer("a line of numbers after the exposure was set")
        return float(round(exposure_us))


def open_source(address: Address) -> Source:
    settings = parse_settings(CsvSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        return (AdjustableCsvSensor if settings.exposure_command else CsvSensor)(port, settings)
