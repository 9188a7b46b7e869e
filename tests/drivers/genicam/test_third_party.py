"""Producers that others wrote: viky, which comes with genicam, and EMVA's TLSimu."""

import sys
import time
from pathlib import Path

import genicam
import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.line import Loss
from edgehsi.core.source import Address
from edgehsi_drivers.genicam import find_devices, open_source
from tests.drivers.camera_reading import Reader, next_line, started, wait_until


def installed(path, remedy):
    if not path.is_file():
        pytest.skip(f"{path.name} is not installed; {remedy}")
    return path


@pytest.fixture
def viky():
    return installed(Path(genicam.__file__).with_name("viky.cti"), "it comes with genicam 1.6")


@pytest.fixture
def tlsimu():
    return installed(Path(sys.prefix, "tlsimu", "genicam", "TLSimu.cti"), "run .ci/fetch-tlsimu")


def ramp(number):
    return (np.add.outer(np.arange(16), np.arange(64)) + number) % 256


def test_viky_is_switched_to_monochrome_and_its_id_gaps_are_counted(viky):
    options = {"cti": viky, "rate": 200, "buffers": 4, "nodes": "Width=320,Height=100"}
    with started(Address("genicam", "VikyTL_DEV_green", options)) as source:
        assert (source.info.saturation, source.info.rate_hz, source.info.exposure_us) == (255, 200, None)
        assert not source.info.simulated
        reader = Reader(source).read_to(3)
        time.sleep(0.3)  # the fault itself: a reader that stalls
        reader.read_to(20)
    assert reader.lines[0].shape == (100, 320)
    assert 0 < reader.lines[0].max() <= 255
    assert reader.lost[Loss.MISSING] > 0


def test_a_node_that_viky_lacks_is_named_with_the_producer(viky):
    with pytest.raises(InputError, match=r"viky\.cti.*ExposureTime.*no such node"):
        open_source(Address("genicam", "VikyTL_DEV_red", {"cti": viky, "exposure_us": 100}))


def test_cameras_of_two_producers_are_listed_and_one_must_be_chosen(viky, tlsimu):
    assert len({device.url for device in find_devices({"cti": [viky, tlsimu]})}) == 7
    with pytest.raises(InputError, match=r"found 4.*genicam://SN_InterfaceA_0"):
        open_source(Address("genicam", options={"cti": tlsimu}))


@pytest.mark.slow
@pytest.mark.parametrize("trigger", ["off", "Software"])
def test_tlsimu_sends_its_ramp(tlsimu, trigger):
    options = {"cti": tlsimu, "trigger": trigger, "nodes": "Width=64,Height=16"}
    with started(Address("genicam", "SN_InterfaceB_0", options)) as source:
        reader = Reader(source).read_to(20)
    assert len(reader.lines) == 20
    reader.assert_in_place(ramp)


@pytest.mark.slow
def test_a_backlog_of_tlsimu_is_worked_off_in_batches(tlsimu):
    with started(Address("genicam", "SN_InterfaceB_0", {"cti": tlsimu, "nodes": "Width=64,Height=16"})) as source:
        reader = Reader(source, more=7).read_to(2)
        wait_until(lambda: source._stream.buffers.waiting() >= 20)
        reader.read_to(30)
        assert source.queue_s > 0
    assert (len(reader.lines), reader.taken_waiting >= 14) == (30, True)
    reader.assert_in_place(ramp)


def test_the_buffers_format_is_trusted_over_the_node(tlsimu, caplog):
    options = {"cti": tlsimu, "pixel_format": "Mono12", "nodes": "Width=64,Height=16"}
    with started(Address("genicam", "SN_InterfaceA_0", options)) as source:
        np.testing.assert_array_equal(next_line(source), ramp(0))
        assert source.info.saturation == 255
    assert "set to Mono12 but sends Mono8" in caplog.text
