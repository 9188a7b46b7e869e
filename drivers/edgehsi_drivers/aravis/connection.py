"""A camera that Aravis has opened."""

import logging
from contextlib import suppress
from ctypes import c_int

from edgehsi_drivers.aravis.buffers import AravisBuffers
from edgehsi_drivers.aravis.library import AravisError, load
from edgehsi_drivers.aravis.node_map import AravisNodeMap
from edgehsi_drivers.camera.link import ADVISED_SOCKET_BYTES, SOCKET_BUFFER_LIMIT, system_number
from edgehsi_drivers.camera.transport import Bus

log = logging.getLogger(__name__)

_NEVER_ADJUST = 0
_WITHOUT_PACKET_SOCKET = 1  # which root would get otherwise, and which hands packets over only every 5 ms
_FIXED_SIZE = 0
_RESENDS_IN_WAIT = 3
_MIN_PACKET_TIMEOUT_US = 1000


class AravisConnection:
    """The `Connection` to an ArvDevice, which it owns until `close`. `ip_address` is None for a USB camera."""

    errors = (AravisError,)

    def __init__(self, device: int, ip_address: str | None, resend_ms: float) -> None:
        self.ip_address = ip_address
        self.bus = Bus.GIGE if ip_address else Bus.USB
        self.node_map = AravisNodeMap(device, is_gige=self.bus is Bus.GIGE)
        self._aravis = load()
        self._device = device
        self._resend_us = round(resend_ms * 1000)
        self._buffers: AravisBuffers | None = None
        if self.bus is Bus.GIGE:
            self._aravis.arv_gv_device_set_packet_size_adjustment(device, _NEVER_ADJUST)  # it is ours to settle
            self._aravis.arv_gv_device_set_stream_options(device, _WITHOUT_PACKET_SOCKET)

        self.vendor = self._text("DeviceVendorName")
        self.model = self._text("DeviceModelName")
        serial = self._text("DeviceSerialNumber") or self._text("DeviceID")
        self.name = " ".join(part for part in (self.vendor, self.model, serial) if part) or "The camera"

    def __str__(self) -> str:
        return f"{self.name} (at {self.ip_address})" if self.ip_address else f"{self.name} (on USB)"

    @property
    def is_ours(self) -> bool:
        """Whether it obeys us. A GigE camera lets any program read its nodes, but only one control it."""
        return self.bus is Bus.USB or bool(self._aravis.arv_gv_device_is_controller(self._device))

    def reason(self, error: Exception) -> str:
        return str(error).rstrip(".")

    def is_link_fault(self, error: Exception) -> bool:
        return isinstance(error, AravisError) and error.is_link_fault

    def negotiate_packet_size(self) -> None:
        if self.bus is Bus.GIGE:
            self._aravis.arv_gv_device_auto_packet_size(self._device)

    def start(self, buffers: int) -> AravisBuffers:
        payload_bytes = self.node_map.get("PayloadSize")
        stream = self._aravis.arv_device_create_stream(self._device, None, None)
        if not stream:
            raise AravisError("it has no stream")
        self._buffers = AravisBuffers(stream, buffers, payload_bytes)
        if self.bus is Bus.GIGE:
            self._tune(stream, payload_bytes)
        self._lock_geometry(True)
        self.node_map.set("AcquisitionStart", None)
        return self._buffers

    def stop(self) -> None:
        buffers = self._buffers
        if buffers is None:
            return
        self._buffers = None
        try:
            if not self.node_map.has_gone:
                self.end_acquisition()
        finally:
            buffers.close()

    def end_acquisition(self) -> None:
        """Tell the camera to stop sending, which a program that was killed has not done."""
        self.node_map.set("AcquisitionStop", None)
        self._lock_geometry(False)

    def close(self) -> None:
        """Stop, and give up the camera, also when it has gone."""
        with suppress(AravisError):
            self.stop()
        self._aravis.g_object_unref(self._device)

    def _tune(self, stream: int, payload_bytes: int) -> None:
        """Size the socket's buffer, and bound the wait for packets that are sent again."""
        properties = {
            "socket-buffer": _FIXED_SIZE,
            "socket-buffer-size": ADVISED_SOCKET_BYTES,  # it takes memory only while packets wait in it
            "packet-resend": int(self._resend_us > 0),
        }
        if self._resend_us:
            properties["packet-timeout"] = max(self._resend_us // _RESENDS_IN_WAIT, _MIN_PACKET_TIMEOUT_US)
            properties["frame-retention"] = max(self._resend_us, _MIN_PACKET_TIMEOUT_US)
        for name, value in properties.items():
            self._aravis.g_object_set(stream, name.encode(), c_int(value), None)

        limit = system_number(SOCKET_BUFFER_LIMIT)
        if limit is not None and limit < payload_bytes:
            log.warning(
                "%s: this system's socket buffers of %d KiB are smaller than a frame, so some may come incomplete. "
                "As root: sysctl -w net.core.rmem_max=%d",
                *(self, limit >> 10, ADVISED_SOCKET_BYTES),
            )

    def _lock_geometry(self, is_locked: bool) -> None:
        if self.node_map.kind("TLParamsLocked"):
            self.node_map.set("TLParamsLocked", int(is_locked))

    def _text(self, name: str) -> str:
        try:
            return str(self.node_map.get(name)) if self.node_map.kind(name) else ""
        except AravisError:
            return ""
