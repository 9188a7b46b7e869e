"""The simulated camera and `sim://`, set up for tests of anything that reads a source."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from urllib.parse import urlencode

from edgehsi.core.source import Address
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.scenes import conveyor_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.source import open_source


class CameraRig:
    """`camera` injects faults and counts its frames. Each start of acquisition begins at `expected(0)`."""

    def __init__(self, camera, conveyor, scene):
        self.camera = camera
        self.conveyor = conveyor
        self.address = camera.address
        self.url = camera.url
        self.expected = camera.line
        self.unplug = camera.unplug
        self.replug = camera.replug
        self.dark = scene.dark.mean(axis=0)
        self.white = scene.white.mean(axis=0)

    def with_options(self, **options):
        return Address("genicam", self.address.target, {**self.address.options, **options})


class SimRig:
    def __init__(self, options):
        self.address = Address("sim", "conveyor", {name: str(value) for name, value in options.items()})
        self.url = f"{self.address}?{urlencode(options)}"
        twin = open_source(self.address)
        self.conveyor = twin.conveyor
        self.expected = twin.line
        self.dark = twin.info.dark
        self.white = twin.info.white


@cache
def _rendered(samples, bands, loop_lines):
    """Many tests play the same belt, which takes a while to draw."""
    conveyor = Conveyor(samples, bands, radius=(4, 9))
    scene = conveyor_scene(conveyor, loop_lines)
    return conveyor, replace(scene, read=cache(scene.read))


@contextmanager
def camera_rig(tmp_path, *, samples=48, bands=20, loop_lines=256, rate_hz=500, pixel_format="Mono12p", faults=None):
    conveyor, scene = _rendered(samples, bands, loop_lines)
    camera = SimulatedCamera.create(tmp_path / "camera", scene, rate_hz, pixel_format, faults)
    try:
        yield CameraRig(camera, conveyor, scene)
    finally:
        camera.unplug()


@contextmanager
def sim_rig(tmp_path, **options):
    yield SimRig({"samples": 48, "bands": 20, **options})
