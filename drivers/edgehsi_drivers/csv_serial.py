"""`csv-serial://`: home-made sensors that print one line of numbers for each spectrum, by themselves or when asked."""

from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from edgehsi.plugins import Address, DeviceError, Gap, Source, parse_settings
from edgehsi_drivers.counting import MAX_DAMAGED_IN_A_ROW, LossCounter
from edgehsi_drivers.csv_line import MAX_LINE_BYTES, Row, RowFormat, parse_row, take_line
from edgehsi_drivers.serial_port import Conversation, SerialPort
from edgehsi_drivers.spectrometer import (
    DAMAGED,
    UNANSWERED,
    AdjustableSpectrometer,
    DetectorScan,
    Spectrometer,
    SpectrometerSettings,
)

_EXPOSURE_RANGE_US = (1, 600_000_000)
_MAX_BANNER_LINES = 50
_MAX_SILENCES = 2  # timeouts while waiting for the first rows
_BYTES_PER_VALUE = 12  # a generous guess, for time limits alone
_GUESSED_BANDS = 256  # until the first rows show how many there are
# One line may be on the wire and the next in the detector, both at the old exposure, with an "OK" between.
_STALE_LINES = 3

Command = Annotated[str, Field(pattern=r"^[ -~]{1,80}$")]
"""Printable ASCII text to send to the sensor."""


class CsvSettings(SpectrometerSettings):
    """The options of a `csv-serial://` URL."""

    timeout_s: float = Field(3.0, gt=0, le=3600)  # many boards restart when their port is opened
    request: Command | None = None
    """The text that asks for one line. None if the sensor prints by itself."""
    exposure_command: Command | None = None
    """The word that sets the exposure. It is sent with the microseconds after it, as in `EXP 500`."""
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
    """A sensor that prints spectra as text. Its first rows set the format, and a row in any other is damaged."""

    def __init__(self, port: SerialPort, settings: CsvSettings) -> None:
        self._port = port
        self._settings = settings
        self._losses = LossCounter()
        self._pending: DetectorScan | None = None  # a scan that waits while the gap before it is reported
        self._mid_line = False  # the start of the line that is arriving has been discarded

        self._reply_bytes = _BYTES_PER_VALUE * _GUESSED_BANDS
        self._layout = port.finish(self._learn_layout())
        bands = settings.bands_for(self._layout.bands)
        self._reply_bytes = _BYTES_PER_VALUE * (bands.count + 2)  # with a counter and a CRC

        super().__init__(port, "CSV sensor", bands, settings.saturation, settings)
        self._limit_silence()

    def start(self) -> None:
        """Forget the lines that have piled up unread."""
        port = self._port
        port.receive(wait=False)
        while port.receive(wait=False) and len(port.received) < MAX_LINE_BYTES:
            pass
        if port.received and not self._settings.request:
            self._mid_line = not port.received.endswith(b"\n")
        port.received.clear()
        self._losses = LossCounter()
        self._pending = None

    def _scan(self) -> Conversation[DetectorScan | Gap]:
        if not self._settings.request:
            return (yield from self._listen())

        line = yield from self._next_line()
        if row := self._valid_row(line):
            return DetectorScan(row.values)
        if line is None and not self._port.received:
            return UNANSWERED
        yield from self._port.discard_until_quiet(self._reply_bytes)
        return DAMAGED

    def _listen(self) -> Conversation[DetectorScan | Gap]:
        """Wait for the next scan of a sensor that prints by itself. Its counter, if it has one, tells the losses."""
        if self._pending:
            scan = self._pending
            self._pending = None
            return scan

        while self._losses.damaged < MAX_DAMAGED_IN_A_ROW:
            while (line := self._take_line()) is None:
                yield
            row = self._valid_row(line)
            if not self._layout.has_counter:
                return DetectorScan(row.values) if row else DAMAGED
            if row is None or row.counter is None:
                self._losses.damaged += 1
                continue

            gap, missing = self._losses.settle(row.counter)
            scan = DetectorScan(row.values, missing)
            if gap:
                self._pending = scan
                return gap
            return scan
        return self._losses.flush() or DAMAGED

    def _interrupted_loss(self) -> Gap | None:
        if self._settings.request or self._port.received:  # a line was asked for, or had begun to come
            self._losses.damaged += 1
        return self._losses.flush()

    def _valid_row(self, line: bytes | None) -> Row | None:
        """Parse a line, or return None if there is none, it is damaged, or it is not in this sensor's format."""
        row = parse_row(line) if line else None
        return row if row and row.layout == self._layout else None

    def _take_line(self) -> bytes | None:
        """Take the next whole line, if any has come, passing over the rest of one whose start was discarded."""
        if self._mid_line:
            _, newline, rest = self._port.received.partition(b"\n")
            self._port.received[:] = rest
            self._mid_line = not newline
        return take_line(self._port.received)

    def _next_line(self) -> Conversation[bytes | None]:
        """Wait for a line, first asking for it if the sensor needs that. Returns None if it does not come in time."""
        port = self._port
        if self._settings.request:
            if port.received:
                yield from port.discard_until_quiet(self._reply_bytes)
            port.write(f"{self._settings.request}\n".encode())
        deadline_ns = port.deadline_ns(self._reply_bytes, self._busy_s())
        return (yield from port.wait_for(self._take_line, deadline_ns))

    def _busy_s(self) -> float:
        """Return how long the sensor may be exposing before it prints a line."""
        return (self._settings.exposure_us or 0) / 1e6

    def _limit_silence(self) -> None:
        """Set `info.max_silence_s` for a sensor that prints by itself, since it has no request that could time out."""
        if not self._settings.request:
            scan_s = self._port.transfer_time_s(self._reply_bytes) + self._busy_s() + self._settings.timeout_s
            self.info = replace(self.info, max_silence_s=self._settings.average * scan_s)

    def _learn_layout(self) -> Conversation[RowFormat]:
        """Learn the sensor's format from two successive rows that agree. Raises DeviceError if none do.

        One row is not enough: a banner may come first, and we may have joined in the middle of a line.
        """
        previous = None
        last_line = None
        silences = 0
        for _ in range(_MAX_BANNER_LINES):
            line = yield from self._next_line()
            if line is None:
                silences += 1
                if silences == _MAX_SILENCES:
                    break
                continue
            last_line = line
            if row := parse_row(line):
                if row.layout == previous:
                    return row.layout
                previous = row.layout

        if last_line is None:
            raise self._port.no_answer_error("a line of numbers (set request if the sensor waits to be asked)")
        raise DeviceError(
            f"{self._port.name}: expected lines with equally many comma-separated numbers, but the last was "
            f"{last_line.decode('ascii', 'replace')!r:.80}. Check what the sensor prints, "
            f"and that it is set to {self._port.baud} baud."
        )


class AdjustableCsvSensor(CsvSensor, AdjustableSpectrometer):
    """A CSV sensor with an `exposure_command`. Nothing confirms that the sensor obeys it."""

    exposure_range_us = _EXPOSURE_RANGE_US
    _longest_exposure_s = 0.0  # of all that have been set; timeouts allow for it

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

    def _apply_exposure(self, exposure_us: float) -> Conversation[float]:
        self._longest_exposure_s = max(self._longest_exposure_s, exposure_us / 1e6)
        self._port.write(f"{self._settings.exposure_command} {round(exposure_us)}\n".encode())
        if self._settings.request:
            yield from self._port.discard_until_quiet(self._reply_bytes)  # the sensor may answer "OK"
        else:
            self.start()
            for _ in range(_STALE_LINES):
                line = yield from self._next_line()
                if line is None:
                    raise self._port.no_answer_error("a line of numbers after the exposure was set")
        return float(round(exposure_us))


def open_source(address: Address) -> Source:
    """Open the sensor at a `csv-serial://` address, and wait for the rows that show its format."""
    settings = parse_settings(CsvSettings, address.options, address)
    port = SerialPort(address, settings)
    with port.closed_on_error():
        if settings.exposure_command:
            return AdjustableCsvSensor(port, settings)
        return CsvSensor(port, settings)
