"""The buffers of one of Aravis's streams."""

from collections.abc import Callable
from ctypes import byref, c_int, c_size_t
from functools import partial
from typing import Any

import numpy as np

from edgehsi.plugins import Array
from edgehsi_drivers.aravis.library import load, text
from edgehsi_drivers.camera.transport import INCOMPLETE, Form

_SUCCESS = 0
_IMAGE_PAYLOADS = (0x1, 0x5, 0xA)  # an image, one with chunks, and one of several parts
_COUNTS = {
    "n_received_packets": "received_packets",
    "n_missing_packets": "missing_packets",
    "n_resend_requests": "resend_requests",
    "n_resent_packets": "resent_packets",
}


class AravisBuffers:
    """The `Buffers` of an ArvStream, which it owns until `close`. Aravis fills them on a thread of its own."""

    def __init__(self, stream: int, count: int, payload_bytes: int) -> None:
        aravis = load()
        self._aravis = aravis
        self._stream = stream
        self.give_back: Callable[[Any], None] = partial(aravis.arv_stream_push_buffer, stream)
        self.frame_id: Callable[[Any], int | None] = aravis.arv_buffer_get_frame_id
        self.stamp_ns: Callable[[Any], int] = aravis.arv_buffer_get_timestamp

        # Every page is touched now, or the first lap through the pool would make Aravis miss packets.
        pool = np.full((count, payload_bytes), 0, np.uint8)
        self._memory: dict[int, Array] = {aravis.arv_buffer_new(payload_bytes, row.ctypes.data): row for row in pool}
        self.data: Callable[[Any], Array] = self._memory.__getitem__
        for buffer in self._memory:
            self.give_back(buffer)

        self._waiting = c_int()
        self._size = c_size_t()
        self._padding = c_int()
        self._unused = c_int()

    def waiting(self) -> int:
        self._aravis.arv_stream_get_n_buffers(self._stream, byref(self._unused), byref(self._waiting))
        return max(self._waiting.value, 0)

    def take(self) -> Any:
        aravis = self._aravis
        buffer = aravis.arv_stream_try_pop_buffer(self._stream)
        if buffer is None:
            return None
        is_whole = aravis.arv_buffer_get_status(buffer) == _SUCCESS
        if is_whole and aravis.arv_buffer_get_payload_type(buffer) in _IMAGE_PAYLOADS:
            return buffer
        self.give_back(buffer)
        return INCOMPLETE

    def underruns(self) -> int:
        return 0  # Aravis counts each packet that found no buffer, and the frames' ids show the loss anyway

    def form(self, buffer: Any) -> Form:
        return Form(*self.form_key(buffer))

    def form_key(self, buffer: Any) -> tuple[int, int, int, int, int, int]:
        aravis = self._aravis
        aravis.arv_buffer_get_data(buffer, byref(self._size))
        aravis.arv_buffer_get_image_padding(buffer, byref(self._padding), byref(self._unused))
        return (
            aravis.arv_buffer_get_image_pixel_format(buffer),
            aravis.arv_buffer_get_image_height(buffer),
            aravis.arv_buffer_get_image_width(buffer),
            0,
            self._size.value,
            self._padding.value,
        )

    def statistics(self) -> dict[str, int]:
        aravis = self._aravis
        stream = self._stream
        names = (
            text(aravis.arv_stream_get_info_name(stream, at)) for at in range(aravis.arv_stream_get_n_infos(stream))
        )
        return {
            _COUNTS[name]: aravis.arv_stream_get_info_uint64(stream, at)
            for at, name in enumerate(names)
            if name in _COUNTS
        }

    def close(self) -> None:
        """End Aravis's thread, and only then free the memory that it writes to."""
        self._aravis.g_object_unref(self._stream)
        self._memory.clear()
