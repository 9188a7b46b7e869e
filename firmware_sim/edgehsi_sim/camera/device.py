"""Making a simulated camera, and steering it from any process."""

import re
import shutil
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self
from urllib.parse import quote, urlencode

import numpy as np

from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError, suggest
from edgehsi.core.source import Address
from edgehsi_sim.camera.build import description_xml, producer_library
from edgehsi_sim.camera.registers import PIXEL_FORMATS, Registers, blank_registers
from edgehsi_sim.camera.scenes import CameraScene
from edgehsi_sim.sensor import EXPOSURE_US, Counts

SERIAL = "SIM0001"
RATES_HZ = (0.1, 20_000)

_PROFILE = """format_version = 1
{wavelengths}
[shutter]
close = ["MotorShutter_PulseFwd=200"]
open = ["MotorShutter_PulseRev=200"]
settle_s = 0.01
"""


@dataclass(frozen=True)
class Frames:
    """`count` frames from number `first`, and again after each `every` frames. Each acquisition counts from 0."""

    first: int = 0
    count: int = 1
    every: int = 0

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `100`, `100-104`, or either with `/1000` for every thousand frames."""
        found = re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?(?:/(\d{1,15}))?", text)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise InputError(f"Expected frames such as 100, 100-104 or 100-104/1000, but found {text!r:.60}.")
        return cls(int(found[1]), int(found[2] or found[1]) - int(found[1]) + 1, int(found[3] or 0))


NEVER = Frames(count=0)


@dataclass(frozen=True)
class Faults:
    lose: Frames = NEVER
    incomplete: Frames = NEVER
    stall: Frames = NEVER
    stall_ms: int = 200
    frame_limit: int | None = None
    """It falls silent after so many."""
    padding_bytes: int = 0
    first_id: int = 1
    short_ids: bool = False
    """Ids go from 65535 to 1, as in GigE Vision 1."""
    restart: Frames = NEVER
    restart_id: int = 1
    """The id that those frames take."""
    # Ways in which real producers fall short
    ids_hide_underruns: bool = False
    no_underrun_count: bool = False
    no_waiting_count: bool = False
    no_timestamps: bool = False


@dataclass(frozen=True)
class Books:
    """Frames since the camera was made. `sent` includes the other three."""

    sent: int
    lost: int
    incomplete: int
    underruns: int


class SimulatedCamera:
    """The producer runs inside whichever program opens the camera. This is a handle on the folder that they share."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self._registers = Registers(self.folder / "registers")
        options = {"cti": str(self.folder / "camera.cti"), "profile": str(self.folder / "profile.toml")}
        self.address = Address("genicam", SERIAL, options)
        self.url = f"{self.address}?{urlencode(options, safe='/', quote_via=quote)}"

    @classmethod
    def create(
        cls,
        folder: Path,
        scene: CameraScene,
        rate_hz: float = 300.0,
        pixel_format: str = "Mono12p",
        faults: Faults | None = None,
    ) -> Self:
        """The scene is played in a loop, from its first line at each start of acquisition."""
        if pixel_format not in PIXEL_FORMATS:
            raise InputError(f"There is no pixel format {pixel_format!r}. {suggest(pixel_format, PIXEL_FORMATS)}")
        if not RATES_HZ[0] <= rate_hz <= RATES_HZ[1]:
            raise InputError(f"Expected a rate from {RATES_HZ[0]} to {RATES_HZ[1]} lines/s, but found {rate_hz}.")
        _check_folder(folder, scene)
        _write_files(folder, scene)
        camera = cls(folder)
        exposure_us = min(EXPOSURE_US, round(0.8e6 / rate_hz))
        camera._registers.write(
            sensor_width=scene.samples,
            sensor_height=scene.bands.count,
            scene_lines=scene.lines,
            reference_lines=len(scene.dark),
            black_level=0.75 * float(np.median(scene.dark[0])),  # the rest of the dark level is dark current
            stored_exposure_us=exposure_us,
            width=scene.samples,
            height=scene.bands.count,
            binning=1,
            pixel_format=PIXEL_FORMATS[pixel_format],
            exposure_us=exposure_us,
            rate_hz=rate_hz,
            rate_enabled=True,
        )
        camera.inject(faults or Faults())
        camera.replug()
        return camera

    def inject(self, faults: Faults) -> None:
        """Replace the faults. Padding and the first id take effect at the next start."""
        for name, value in vars(faults).items():
            if isinstance(value, Frames):
                self._registers.write(**{f"{name}_{part}": number for part, number in vars(value).items()})
            else:
                self._registers.write(**{name: -1 if value is None else value})

    def strike(self, fault: str) -> None:
        """Let the next frame meet this fault: "lose", "incomplete" or "stall"."""
        self._registers.write(**{f"{fault}_asked": self._registers[f"{fault}_asked"] + 1})

    def show_white_tile(self, shown: bool) -> None:
        self._registers.write(white_tile=shown)

    def pulse(self, count: int = 1) -> None:
        """Send pulses to the trigger input Line1."""
        self._registers.write(pulses=self._registers["pulses"] + count)

    def unplug(self) -> None:
        self._registers.write(plugged=False, unplugs=self._registers["unplugs"] + 1)

    def replug(self) -> None:
        self._registers.write(plugged=True)

    @property
    def exposure_us(self) -> float:
        """The exposure that it was made with."""
        return self._registers.real("stored_exposure_us")

    @property
    def books(self) -> Books:
        return Books(*(self._registers[name] for name in ("sent", "sent_lost", "sent_incomplete", "sent_underrun")))

    def line(self, number: int) -> Counts:
        """The 12-bit counts of this frame of an acquisition, at `exposure_us`."""
        shape = (self._registers["sensor_height"], self._registers["sensor_width"])
        size = shape[0] * shape[1]
        offset = 2 * size * (number % self._registers["scene_lines"])
        return np.fromfile(self.folder / "frames", np.uint16, size, offset=offset).reshape(shape)


def _check_folder(folder: Path, scene: CameraScene) -> None:
    if folder.is_dir() and any(folder.iterdir()) and not (folder / "camera.cti").is_file():
        raise InputError(f"{folder}: expected an empty folder or an earlier camera's, but found other files in it.")
    needed = (scene.lines + 2 * len(scene.dark)) * scene.dark[0].nbytes
    free = shutil.disk_usage(next(each for each in (folder, *folder.resolve().parents) if each.exists())).free
    if needed > free:
        raise InputError(
            f"{folder}: the frames need {needed >> 20:,} MiB, but {free >> 20:,} are free. Loop fewer lines."
        )


def _write_files(folder: Path, scene: CameraScene) -> None:
    centres = scene.bands.wavelengths_nm
    contents = {
        # A copy, since the producer finds its files beside itself, and so that each camera has its own state.
        "camera.cti": producer_library(),
        "camera.xml": description_xml().encode(),
        "registers": blank_registers(),
        "profile.toml": _PROFILE.format(wavelengths="" if centres is None else 'wavelengths = "bands.txt"\n').encode(),
    }
    if centres is not None:
        contents["bands.txt"] = "".join(f"{each}\n" for each in ("nm", *centres.tolist())).encode()
    for name, content in contents.items():
        with atomic_write(folder / name) as file:
            file.write(content)
    with atomic_write(folder / "frames") as file:
        for lines in chain(scene.chunks(), (scene.dark, scene.white)):
            file.write(lines.tobytes())
