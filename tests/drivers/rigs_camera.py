"""The simulated camera and `sim://`, set up for tests of anything that reads a source."""

import os
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from urllib.parse import quote, urlencode

from edgehsi.core.source import Address
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.gige import GigeCamera, has_only_loopback
from edgehsi_sim.camera.scenes import conveyor_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.source import open_source

# Tests of Aravis exist only for the pytest that tests/drivers/aravis/test_in_own_network.py starts.
IS_IN_OWN_NETWORK = "EDGEHSI_OWN_NETWORK" in os.environ and has_only_loopback()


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
        self.power_off = camera.power_off
        self.dark = scene.dark.mean(axis=0)
        self.white = scene.white.mean(axis=0)

    def with_options(self, **options):
        return replace(self.address, options={**self.address.options, **options})

    def url_with(self, **options):
        return f"{self.address}?{urlencode(self.with_options(**options).options, safe='/', quote_via=quote)}"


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
def aravis_rig(tmp_path, is_plain=False, **options):
    """The same camera behind Aravis's fake one. A frame waits long for its packets, since the machine may be busy."""
    with camera_rig(tmp_path, **options) as rig, GigeCamera(rig.camera, is_plain) as gige:
        rig.gige = gige
        rig.address = replace(gige.address, options={**gige.address.options, "resend_ms": "2000"})
        rig.url = rig.url_with()
        rig.unplug = rig.power_off = gige.unplug
        rig.replug = gige.replug
        yield rig


TRANSPORTS = {"aravis": aravis_rig} if IS_IN_OWN_NETWORK else {"genicam": camera_rig}


@contextmanager
def sim_rig(tmp_path, **options):
    yield SimRig({"samples": 48, "bands": 20, **options})
