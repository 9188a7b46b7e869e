"""The process of a `GigeCamera`. Aravis does the protocol, and this fills its frames. It ends when its stdin does."""

import ctypes
import math
import os
import select
import sys
import threading
from ctypes import byref, c_char_p, c_double, c_uint, c_void_p
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi_sim.camera.device import SERIAL
from edgehsi_sim.camera.gige import IP_ADDRESS, has_only_loopback
from edgehsi_sim.camera.registers import PIXEL_FORMATS, Registers

_DESCRIPTION = Path(__file__).with_name("camera.xml")
_POLL_S = 0.002
_FULL_SCALE = 4095
_CACHED_FRAMES = 1024

# The registers that GigE Vision and the fake camera define, and from 0x1000 those that camera.xml adds.
_MODEL_NAME = 0x68
_WIDTH = 0x100
_HEIGHT = 0x104
_GAIN = 0x110
_EXPOSURE_US = 0x120
_ACQUIRING = 0x124
_PIXEL_FORMAT = 0x128
_PERIOD_US = 0x138
_IS_HELD_BACK = 0x300  # its own trigger mode, in which it sends nothing
_HOST_PORT = 0xD00
_PACKET_SIZE = 0xD04
_CLOSE_SHUTTER = 0x1000
_OPEN_SHUTTER = 0x1004
_COUNTER_SOURCE = 0x1008
_COUNTER = 0x100C
_TRIGGER_MODE = 0x1010

_Fill = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_uint, c_uint, c_uint)


def _load_aravis() -> Any:
    aravis = ctypes.CDLL("libaravis-0.8.so.0")
    for name in ("arv_gv_fake_camera_new_full", "arv_gv_fake_camera_get_fake_camera", "arv_buffer_get_data"):
        getattr(aravis, name).restype = c_void_p
    return aravis


class _FakeCamera:
    """The fake camera, which answers from when it is made until the process ends."""

    def __init__(self, aravis: Any, folder: Path, is_plain: bool) -> None:
        self._aravis = aravis
        self._world = world = Registers(folder / "registers")
        shape = (-1, world["sensor_height"], world["sensor_width"])
        self._frames = np.memmap(folder / "frames", np.uint16, "r").reshape(shape)
        self._render = lru_cache(_CACHED_FRAMES)(self._render_anew)
        self._lock = threading.Lock()
        self._number = 0
        self._host_port = 0
        self._pulse_values = {_CLOSE_SHUTTER: 0, _OPEN_SHUTTER: 0}
        self._is_shut = False
        self._pulses_per_frame = 1

        description = None if is_plain else c_char_p(bytes(_DESCRIPTION))
        self._server = c_void_p(aravis.arv_gv_fake_camera_new_full(IP_ADDRESS.encode(), SERIAL.encode(), description))
        self._camera = c_void_p(aravis.arv_gv_fake_camera_get_fake_camera(self._server))
        self._is_plain = is_plain
        if not is_plain:
            self._wake_up()

    def _wake_up(self) -> None:
        world = self._world
        settings = {
            _WIDTH: world["sensor_width"],
            _HEIGHT: world["sensor_height"],
            _PIXEL_FORMAT: PIXEL_FORMATS["Mono12"],
            _EXPOSURE_US: round(world.read_float("stored_exposure_us")),
            _PERIOD_US: round(1e6 / world.read_float("rate_hz")),
            _PACKET_SIZE: world["packet_size"],
            _GAIN: 0,
        }
        for address, value in settings.items():
            self._write(address, value)
        self._aravis.arv_fake_camera_write_memory(self._camera, _MODEL_NAME, 16, b"FX17e imitation\0")
        self._fill_callback = _Fill(self._fill)  # which must live as long as Aravis may call it
        self._aravis.arv_fake_camera_set_fill_pattern(self._camera, self._fill_callback, None, None)

    def follow_registers(self) -> None:
        """Act on what has been written, of which the fake camera gives no notice."""
        lost_share = c_double(self._world["lost_packets_ppm"] / 1e6)
        self._aravis.g_object_set(self._server, b"gvsp-lost-ratio", lost_share, None)
        if self._is_plain:
            return
        with self._lock:
            host_port = self._read(_HOST_PORT)
            if not self._read(_ACQUIRING) or host_port != self._host_port:
                self._number = 0
            self._host_port = host_port
            self._follow_shutter()
            self._follow_trigger()

    def _follow_shutter(self) -> None:
        world = self._world
        for address, last in self._pulse_values.items():
            self._pulse_values[address] = self._read(address)
            if self._pulse_values[address] != last:
                if not world.strikes("stick", world["shutter_pulses"]):
                    self._is_shut = address == _CLOSE_SHUTTER
                world.write(shutter_pulses=world["shutter_pulses"] + 1)

    def _follow_trigger(self) -> None:
        """Imitate an encoder by running free at the rate of the pulses that the exposure leaves time for."""
        is_triggered = self._read(_TRIGGER_MODE)
        encoder_hz = self._world.read_float("encoder_hz") if is_triggered else 0
        self._write(_IS_HELD_BACK, int(is_triggered and not encoder_hz))
        self._pulses_per_frame = max(math.ceil(encoder_hz * self._read(_EXPOSURE_US) / 1e6), 1)
        if encoder_hz:
            self._write(_PERIOD_US, round(1e6 * self._pulses_per_frame / encoder_hz))

    def _fill(self, buffer: int, _: int, exposure_us: int, gain: int, pixel_format: int) -> None:
        """Fill the next frame. Aravis calls this on its own thread."""
        self.follow_registers()
        world = self._world
        missed = self._pulses_per_frame - 1
        with self._lock:
            number = self._number
            self._number += 1 + missed
        self._write(_COUNTER, self._read(_COUNTER) + missed * self._read(_COUNTER_SOURCE))
        world.write(sent=world["sent"] + 1, missed_triggers=world["missed_triggers"] + missed)

        scene_lines = world["scene_lines"]
        reference_lines = world["reference_lines"]
        line = number % scene_lines
        if self._is_shut or world["white_tile"]:
            line = scene_lines + (0 if self._is_shut else reference_lines) + number % reference_lines
        scale = exposure_us / round(world.read_float("stored_exposure_us")) * 2**gain
        frame = self._render(line, scale, pixel_format)
        ctypes.memmove(self._aravis.arv_buffer_get_data(c_void_p(buffer), None), frame.ctypes.data, frame.nbytes)

    def _render_anew(self, line: int, scale: float, pixel_format: int) -> Array:
        black = self._world["black_level"]
        counts: Array = np.clip(
            black + (self._frames[line].ravel() - float(black)) * scale + 0.5, 0, _FULL_SCALE
        ).astype("<u2")
        if pixel_format == PIXEL_FORMATS["Mono8"]:
            return (counts >> 4).astype(np.uint8)
        if pixel_format == PIXEL_FORMATS["Mono12Packed"]:
            first = counts[::2]
            second = counts[1::2]
            return np.column_stack([first >> 4, first & 0xF | (second & 0xF) << 4, second >> 4]).astype(np.uint8)
        return counts

    def _read(self, address: int) -> int:
        value = c_uint()
        self._aravis.arv_fake_camera_read_register(self._camera, address, byref(value))
        return value.value

    def _write(self, address: int, value: int) -> None:
        self._aravis.arv_fake_camera_write_register(self._camera, address, c_uint(value))


def main(folder: Path, is_plain: bool) -> None:
    """Turn the camera on, say so with a line, and keep it on."""
    if not has_only_loopback():
        sys.exit("The GigE camera runs only in a network namespace that has nothing but loopback.")
    camera = _FakeCamera(_load_aravis(), folder, is_plain)
    print(flush=True)
    while not select.select([sys.stdin], [], [], _POLL_S)[0]:
        camera.follow_registers()
    os._exit(0)  # Aravis's thread would call into a Python that is shutting down


if __name__ == "__main__":
    main(Path(sys.argv[1]), is_plain="--plain" in sys.argv)
