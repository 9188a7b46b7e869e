"""Reading a GenTL buffer: the details that a producer may offer, and the pixels."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from edgehsi.plugins import Array, DeviceError
from edgehsi_drivers.genicam.library import load
from edgehsi_drivers.genicam.pixels import BY_CODE, PixelFormat, unpacker

_FORM_DETAILS = ("pixel_format", "height", "width", "image_offset", "size_filled", "padding_x")


class Details:
    """Reads details of a buffer, stream or device that a producer need not offer."""

    def __init__(self) -> None:
        gentl = load("genicam.gentl")
        self.refusals = (
            gentl.NotImplementedException,
            gentl.NotAvailableException,
            gentl.InvalidParameterException,
            gentl.InvalidIdException,
            gentl.NoDataException,
        )
        self.lacking: set[str] = set()
        """Details that are not worth asking for again. A refusal is a C++ exception, which costs as much as a frame."""
        self._never_supported = gentl.NotImplementedException

    def get(self, holder: Any, name: str) -> Any:
        """Return the detail of this name, or None if the producer does not give it."""
        if name in self.lacking:
            return None
        try:
            return getattr(holder, name)
        except self.refusals as error:
            if isinstance(error, self._never_supported):
                self.lacking.add(name)
            return None


class Decoder:
    """Unpacks buffers by what they say of their *form*: pixel format, size and padding."""

    def __init__(self, details: Details, subject: object, pixel_format: PixelFormat) -> None:
        self.pixel_format = pixel_format
        """The format of the last frame. Some cameras send another than they were set to."""
        self._details = details
        self._subject = subject
        self._read_form: Callable[[Any], object] | None = None
        self._form: object = None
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
        try:
            return self._read_form is not None and self._read_form(buffer) == self._form
        except self._details.refusals:
            return False

    def _learn_form(self, buffer: Any, frame: Array) -> None:
        form = {name: self._details.get(buffer, name) for name in _FORM_DETAILS}
        code = form["pixel_format"] or self.pixel_format.code
        height = form["height"] or frame.shape[0]
        width = form["width"] or frame.shape[1]
        if code not in BY_CODE or (height, width) != frame.shape:
            raise DeviceError(
                f"{self._subject}: expected {self.pixel_format.name} frames of {frame.shape[1]} x {frame.shape[0]}, "
                f"but one came as {width} x {height} in format {code:#010x}. Check the camera's settings."
            )

        self.pixel_format = BY_CODE[code]
        self._pixel_bytes = slice(form["image_offset"], form["size_filled"] or None)
        self._unpack_bytes = unpacker(self.pixel_format, form["padding_x"] or 0)
        offered = [name for name, value in form.items() if value is not None]
        self._read_form = attrgetter(*offered) if offered else None
        self._form = self._read_form and self._read_form(buffer)

    def _unpack(self, buffer: Any, frame: Array) -> bool:
        return self._unpack_bytes(np.frombuffer(buffer.raw_buffer, np.uint8)[self._pixel_bytes], frame)
