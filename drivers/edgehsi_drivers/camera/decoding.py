"""Unpacking the pixels of a buffer."""

from collections.abc import Hashable
from typing import Any

from edgehsi.plugins import Array, DeviceError
from edgehsi_drivers.camera.pixels import BY_CODE, PixelFormat, unpacker
from edgehsi_drivers.camera.transport import Buffers


class Decoder:
    """Unpacks buffers by what they say of their *form*: pixel format, size and padding."""

    def __init__(self, buffers: Buffers, subject: object, pixel_format: PixelFormat) -> None:
        self.pixel_format = pixel_format
        """The format of the last frame. Some cameras send another than they were set to."""
        self._buffers = buffers
        self._subject = subject
        self._form_key: Hashable = None
        self._pixel_bytes = slice(None)
        self._unpack_bytes = unpacker(pixel_format, 0)

    def decode(self, buffer: Any, frame: Array) -> bool:
        """Unpack a buffer, or return False if it is too short. Raises DeviceError for a wrong size or format."""
        if not self._has_same_form(buffer):
            self._learn_form(buffer, frame)
        return self._unpack(buffer, frame)

    def decode_if_as_before(self, buffer: Any, frame: Array) -> bool:
        """Unpack a buffer that has the form of the last one. Return False for any other."""
        return self._has_same_form(buffer) and self._unpack(buffer, frame)

    def _has_same_form(self, buffer: Any) -> bool:
        return self._form_key is not None and self._buffers.form_key(buffer) == self._form_key

    def _learn_form(self, buffer: Any, frame: Array) -> None:
        form = self._buffers.form(buffer)
        code = form.pixel_format or self.pixel_format.code
        height = form.height or frame.shape[0]
        width = form.width or frame.shape[1]
        if code not in BY_CODE or (height, width) != frame.shape:
            raise DeviceError(
                f"{self._subject}: expected {self.pixel_format.name} frames of {frame.shape[1]} x {frame.shape[0]}, "
                f"but one came as {width} x {height} in format {code:#010x}. Check the camera's settings."
            )

        self.pixel_format = BY_CODE[code]
        self._pixel_bytes = slice(form.image_offset, form.size_filled or None)
        self._unpack_bytes = unpacker(self.pixel_format, form.padding_x or 0)
        self._form_key = self._buffers.form_key(buffer)

    def _unpack(self, buffer: Any, frame: Array) -> bool:
        return self._unpack_bytes(self._buffers.data(buffer)[self._pixel_bytes], frame)
