"""The buffers of a GenTL stream, and the details that a producer may offer of them."""

from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Any

import numpy as np

from edgehsi.plugins import Array
from edgehsi_drivers.camera.transport import INCOMPLETE, Form
from edgehsi_drivers.genicam.library import load

_FETCH_TIMEOUT_S = 2e-5  # harvesters takes 0 as no limit
_MAX_UNSTAMPED_IN_A_ROW = 100


class GentlBuffers:
    """The `Buffers` of one of harvesters' acquirers."""

    def __init__(self, acquirer: Any) -> None:
        gentl = load("genicam.gentl")
        self._refusals = (
            gentl.NotImplementedException,
            gentl.NotAvailableException,
            gentl.InvalidParameterException,
            gentl.InvalidIdException,
            gentl.NoDataException,
        )
        self._never_supported = gentl.NotImplementedException
        self._lacking: set[str] = set()
        """Details that are not worth asking for again. A refusal is a C++ exception, which costs as much as a frame."""

        self._acquirer = acquirer
        self._stream = acquirer.data_streams[0].module
        self.give_back: Callable[[Any], None] = self._stream.queue_buffer
        self._ticks_per_s: int | None = self._detail(acquirer.device.module, "timestamp_frequency")
        self._unstamped_in_a_row = 0
        self._read_form: Callable[[Any], Hashable] = lambda buffer: None

        # harvesters hands over no incomplete buffer, and tells of one only through a callback.
        incomplete: list[object] = []
        self._incomplete = incomplete
        callback = load("harvesters.core").Callback()
        callback.emit = lambda context: incomplete.append(context)
        acquirer.add_callback(acquirer.Events.INCOMPLETE_BUFFER, callback)
        # harvesters would ask each frame for its time twice more, for a frame rate that we never read.
        acquirer.statistics.update_timestamp = lambda buffer: None

    def waiting(self) -> int:
        return self._detail(self._stream, "num_awaiting_delivery") or 0

    def take(self) -> Any:
        buffer = self._acquirer.try_fetch(timeout=_FETCH_TIMEOUT_S, is_raw=True)
        if buffer is None and self._incomplete:
            self._incomplete.clear()
            return INCOMPLETE
        return buffer

    def underruns(self) -> int:
        return self._detail(self._stream, "num_underrun") or 0

    def frame_id(self, buffer: Any) -> int | None:
        frame_id: int | None = self._detail(buffer, "frame_id")
        return frame_id

    def stamp_ns(self, buffer: Any) -> int:
        if stamp_ns := self._detail(buffer, "timestamp_ns"):
            self._unstamped_in_a_row = 0
            return int(stamp_ns)

        self._unstamped_in_a_row += 1
        if self._unstamped_in_a_row == _MAX_UNSTAMPED_IN_A_ROW:
            self._lacking.add("timestamp_ns")
        if not self._ticks_per_s:
            return 0
        ticks: int = self._detail(buffer, "timestamp") or 0
        return ticks * 1_000_000_000 // self._ticks_per_s

    def form(self, buffer: Any) -> Form:
        details = {name: self._detail(buffer, name) for name in Form._fields}
        offered = [name for name, value in details.items() if value is not None]
        if offered:
            self._read_form = attrgetter(*offered)
        return Form(**details)

    def form_key(self, buffer: Any) -> Hashable:
        try:
            return self._read_form(buffer)
        except self._refusals:
            return None

    def data(self, buffer: Any) -> Array:
        return np.frombuffer(buffer.raw_buffer, np.uint8)

    def statistics(self) -> dict[str, int]:
        return {}  # GenTL has no standard count of packets

    def _detail(self, holder: Any, name: str) -> Any:
        """Return a detail of a buffer, stream or device, or None if the producer does not give it."""
        if name in self._lacking:
            return None
        try:
            return getattr(holder, name)
        except self._refusals as error:
            if isinstance(error, self._never_supported):
                self._lacking.add(name)
            return None
