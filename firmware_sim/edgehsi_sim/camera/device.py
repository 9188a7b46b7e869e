"""Making a simulated camera, and controlling it from any process.

A camera is a folder:

    camera.cti      the GenTL producer, which a driver loads and which finds the other files beside itself
    camera.xml      the GenICam description of its features
    registers       its settings, faults and counters, mapped into memory by the producer and by `SimulatedCamera`
    frames          uint16 (lines, bands, samples): the scene, then the dark lines, then the white lines
    profile.toml    tells the driver how to work the shutter, and where the wavelengths are
    bands.txt       the wavelengths, if the scene has any
"""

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
MIN_RATE_HZ = 0.1
MAX_RATE_HZ = 20_000

_MAX_EXPOSURE_US_PER_S = 0.8e6  # a new camera exposes for at most 80 % of each frame's period
_BLACK_LEVEL_SHARE = 0.75  # of the dark level; the rest is dark current, which grows with the exposure
_NO_LIMIT = -1

# What it wakes up with after a loss of power. The format, the rate and the packets are those of Specim's FX10e.
_FACTORY_SETTINGS = {
    "offset_x": 0,
    "offset_y": 0,
    "binning": 1,
    "pixel_format": PIXEL_FORMATS["Mono12"],
    "rate_hz": 50,
    "rate_enabled": True,
    "trigger_mode": False,
    "trigger_source": 0,
    "gain": 0,
    "packet_size": 8228,
    "counter_source": 0,
    "counter": 0,
    "correction": True,
    "shutter_closed": False,
}

_PROFILE = """format_version = 1
{wavelengths}
[shutter]
close = ["MotorShutter_PulseFwd=200"]
open = ["MotorShutter_PulseRev=200"]
settle_s = 0.01
"""


@dataclass(frozen=True)
class FrameSchedule:
    """The frames that a fault affects: `count` in a row from number `first`, repeated every `every` frames.

    With `every` at 0 there is no repeat. Each acquisition numbers its frames from 0.
    """

    first: int = 0
    count: int = 1
    every: int = 0

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `100`, `100-104`, or either with `/1000` for every thousand frames. Raises InputError otherwise."""
        found = re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?(?:/(\d{1,15}))?", text)
        if found:
            first = int(found[1])
            last = int(found[2] or first)
            every = int(found[3] or 0)
            if first <= last:
                return cls(first, last - first + 1, every)
        raise InputError(f"Expected frames such as 100, 100-104 or 100-104/1000, but found {text!r:.60}.")


NEVER = FrameSchedule(count=0)


@dataclass(frozen=True)
class CameraFaults:
    """The ways in which a simulated camera misbehaves. Each field is stored in the registers named after it."""

    lose: FrameSchedule = NEVER
    """Frames that never arrive."""
    incomplete: FrameSchedule = NEVER
    """Frames that arrive with a part missing, and are marked so."""
    stall: FrameSchedule = NEVER
    """Frames that are held up for `stall_ms`. Those behind them then arrive in a burst."""
    stall_ms: int = 200
    frame_limit: int | None = None
    """Each acquisition falls silent after this many frames. None is no limit."""
    padding_bytes: int = 0
    """Bytes added to the end of each row."""
    first_id: int = 1
    """The frame id with which each acquisition starts."""
    short_ids: bool = False
    """Ids wrap from 65535 to 1, as in GigE Vision 1."""
    restart: FrameSchedule = NEVER
    """Frames at which the id jumps to `restart_id`."""
    restart_id: int = 1
    stick: FrameSchedule = NEVER
    """Pulses that do not move the shutter, counted since the camera was made."""
    fail_write: FrameSchedule = NEVER
    """Writes to a register that fail on the wire, counted likewise."""

    # The link
    mtu: int = 0
    """The largest packet that gets through. With larger ones every frame is incomplete. 0 is no limit."""
    link_limit: int = 0
    """The most bytes that it sends in a second. 0 is no limit."""
    usb: bool = False
    """Its producer says that it is a USB3 Vision camera."""
    lost_packets_ppm: int = 0
    """So many in a million packets are dropped at random. Only `GigeCamera` has packets."""

    # Ways in which real producers fall short
    ids_hide_underruns: bool = False
    """A frame that finds no free buffer uses up no id, and so leaves no gap."""
    no_underrun_count: bool = False
    no_waiting_count: bool = False
    no_timestamps: bool = False


@dataclass(frozen=True)
class FrameCounts:
    """What became of the frames since the camera was made. `sent` includes the other three."""

    sent: int
    lost: int
    incomplete: int
    underruns: int
    """Frames that were dropped for want of a free buffer."""
    missed_triggers: int = 0
    """Pulses of the encoder that gave no frame. They are not among those sent."""


class SimulatedCamera:
    """A handle on a simulated camera's folder, through which to inject faults and see what was sent.

    The producer runs inside whichever program opens `url` or `address`, and shares the folder's registers with every
    handle. `create` makes a new camera. The constructor opens an existing one, or raises InputError.
    """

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
        faults: CameraFaults | None = None,
    ) -> Self:
        """Make a camera in `folder`, which must be new, empty or an earlier camera's, and plug it in.

        The scene is played in a loop, from its first line at each start of acquisition.
        """
        if pixel_format not in PIXEL_FORMATS:
            raise InputError(f"There is no pixel format {pixel_format!r}. {suggest(pixel_format, PIXEL_FORMATS)}")
        if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            raise InputError(f"Expected a rate from {MIN_RATE_HZ} to {MAX_RATE_HZ} lines/s, but found {rate_hz}.")
        _check_folder(folder, scene)
        _write_files(folder, scene)

        camera = cls(folder)
        exposure_us = min(EXPOSURE_US, round(_MAX_EXPOSURE_US_PER_S / rate_hz))
        camera._registers.write(
            sensor_width=scene.samples,
            sensor_height=scene.bands.count,
            scene_lines=scene.lines,
            reference_lines=len(scene.dark),
            black_level=_BLACK_LEVEL_SHARE * float(np.median(scene.dark[0])),
            stored_exposure_us=exposure_us,
        )
        camera._forget_settings()
        camera._registers.write(pixel_format=PIXEL_FORMATS[pixel_format], rate_hz=rate_hz)
        camera.inject(faults or CameraFaults())
        camera.replug()
        return camera

    def inject(self, faults: CameraFaults) -> None:
        """Replace the faults. Padding and the first id take effect at the next start."""
        values: dict[str, float] = {}
        for name, value in vars(faults).items():
            if isinstance(value, FrameSchedule):
                for part, number in vars(value).items():
                    values[f"{name}_{part}"] = number
            elif value is None:
                values[name] = _NO_LIMIT
            else:
                values[name] = value
        self._registers.write(**values)

    def strike(self, fault: str) -> None:
        """Inject one fault at the next chance: "lose", "incomplete", "stall", "stick" or "fail_write"."""
        register = f"{fault}_asked"
        self._registers.write(**{register: self._registers[register] + 1})

    def show_white_tile(self, shown: bool) -> None:
        """Put the white reference tile in view, or take it away again."""
        self._registers.write(white_tile=shown)

    def pulse(self, count: int = 1) -> None:
        """Send pulses to the trigger input, which is both Line0 and Line1. Each gives a frame."""
        self._registers.write(pulses=self._registers["pulses"] + count)

    def unplug(self) -> None:
        """Pull the cable. An open connection is lost for good, however soon `replug` follows."""
        self._registers.write(plugged=False, unplugs=self._registers["unplugs"] + 1)

    def run_encoder(self, rate_hz: float) -> None:
        """Send pulses to the trigger input at a steady rate, or stop with 0. Those that come too fast are missed."""
        self._registers.write(encoder_hz=rate_hz)

    def power_off(self) -> None:
        """Unplug it, and make it forget every setting but its regions. `replug` turns it on again."""
        self.unplug()
        self._forget_settings()

    def _forget_settings(self) -> None:
        registers = self._registers
        size = {"width": registers["sensor_width"], "height": registers["sensor_height"]}
        registers.write(**_FACTORY_SETTINGS, **size, exposure_us=self.exposure_us)

    def replug(self) -> None:
        """Plug the cable in, so that the camera can be opened."""
        self._registers.write(plugged=True)

    @property
    def exposure_us(self) -> float:
        """The exposure that the camera was made with, at which it sends the scene's counts unscaled."""
        return self._registers.read_float("stored_exposure_us")

    @property
    def frame_counts(self) -> FrameCounts:
        """The producer's counts of its frames so far."""
        return FrameCounts(
            sent=self._registers["sent"],
            lost=self._registers["sent_lost"],
            incomplete=self._registers["sent_incomplete"],
            underruns=self._registers["sent_underrun"],
            missed_triggers=self._registers["missed_triggers"],
        )

    def line(self, number: int) -> Counts:
        """Return the 12-bit counts (bands, samples) of this frame of an acquisition, at `exposure_us`."""
        bands = self._registers["sensor_height"]
        samples = self._registers["sensor_width"]
        elements = bands * samples
        offset_bytes = 2 * elements * (number % self._registers["scene_lines"])
        return np.fromfile(self.folder / "frames", np.uint16, elements, offset=offset_bytes).reshape(bands, samples)


def _check_folder(folder: Path, scene: CameraScene) -> None:
    """Raise InputError if the folder holds files that are not a camera's, or its disk has no room for the frames."""
    if folder.is_dir() and any(folder.iterdir()) and not (folder / "camera.cti").is_file():
        raise InputError(f"{folder}: expected an empty folder or an earlier camera's, but found other files in it.")

    needed = (scene.lines + 2 * len(scene.dark)) * scene.dark[0].nbytes
    nearest_existing = next(each for each in (folder, *folder.resolve().parents) if each.exists())
    free = shutil.disk_usage(nearest_existing).free
    if needed > free:
        raise InputError(
            f"{folder}: the frames need {needed >> 20:,} MiB, but {free >> 20:,} are free. Loop fewer lines."
        )


def _write_files(folder: Path, scene: CameraScene) -> None:
    centres = scene.bands.wavelengths_nm
    wavelengths_setting = "" if centres is None else 'wavelengths = "bands.txt"\n'
    contents = {
        # A copy, since the producer finds its files beside itself, and so that each camera has its own state.
        "camera.cti": producer_library(),
        "camera.xml": description_xml().encode(),
        "registers": blank_registers(),
        "profile.toml": _PROFILE.format(wavelengths=wavelengths_setting).encode(),
    }
    if centres is not None:
        contents["bands.txt"] = "".join(f"{each}\n" for each in ("nm", *centres.tolist())).encode()
    for name, content in contents.items():
        with atomic_write(folder / name) as file:
            file.write(content)

    with atomic_write(folder / "frames") as file:
        for lines in chain(scene.chunks(), (scene.dark, scene.white)):
            file.write(lines.tobytes())
