"""Options, profiles and nodes, through harvesters and our producer."""

import re
from contextlib import closing

import numpy as np
import pytest

from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.source import Address, HasExposure, HasShutter
from edgehsi_drivers.camera.settings import profile_for_model
from edgehsi_drivers.genicam import find_devices, open_source
from edgehsi_sim.camera.device import CameraFaults
from tests.drivers.camera_reading import Reader, blank_line, next_line, started, wait_until
from tests.drivers.rigs_camera import camera_rig

FROM_12_BITS = {
    "Mono8": lambda counts: counts >> 4,
    "Mono10": lambda counts: counts >> 2,
    "Mono10p": lambda counts: counts >> 2,
    "Mono12": lambda counts: counts,
    "Mono12p": lambda counts: counts,
    "Mono12Packed": lambda counts: counts,
    "Mono16": lambda counts: counts << 4 | counts >> 8,
}


@pytest.fixture
def rig(tmp_path):
    with camera_rig(tmp_path) as made:
        yield made


@pytest.mark.slow
@pytest.mark.parametrize(("samples", "padding"), [(48, 0), (17, 0), (17, 5), (1, 1)])
def test_every_format_is_bit_exact(tmp_path, samples, padding):
    with camera_rig(
        tmp_path, samples=samples, bands=7, loop_lines=4, faults=CameraFaults(padding_bytes=padding)
    ) as rig:
        for name, convert in FROM_12_BITS.items():
            with started(rig.with_options(pixel_format=name)) as source:
                assert source.info.saturation == convert(4095)
                Reader(source).read_to(3).assert_in_place(lambda number, to=convert: to(rig.expected(number)))


def test_info(rig):
    with closing(open_source(rig.with_options(rate="250", exposure_us="400"))) as source:
        info = source.info
        assert isinstance(source, HasShutter)
        assert isinstance(source, HasExposure)
    assert (info.samples, info.rate_hz, info.exposure_us, info.live, info.simulated) == (48, 250, 400, True, True)
    np.testing.assert_array_equal(info.bands.wavelengths_nm, rig.conveyor.bands.wavelengths_nm)


@pytest.mark.parametrize("timestamps", [True, False])
def test_the_next_line_shows_the_shutter_and_the_exposure(tmp_path, timestamps):
    with camera_rig(tmp_path, faults=CameraFaults(no_timestamps=not timestamps)) as rig:
        rig.camera.show_white_tile(True)
        with started(rig.address) as source:
            reader = Reader(source)

            def level_after(change):
                sent = rig.camera.frame_counts.sent
                wait_until(lambda: rig.camera.frame_counts.sent > sent + 5)  # older frames now wait in the queue
                change()
                reader.read_to(reader.position + 1)
                assert reader.position > sent + 5  # and were counted
                return reader.lines[reader.position - 1].mean()

            assert level_after(lambda: source.set_shutter(True)) == pytest.approx(rig.dark.mean(), rel=0.01)
            assert level_after(lambda: source.set_shutter(False)) == pytest.approx(rig.white.mean(), rel=0.01)
            white = level_after(lambda: source.set_exposure(400))
            dark = level_after(lambda: source.set_shutter(True))
            assert source.info.exposure_us == 400
    assert white - dark == pytest.approx((rig.white - rig.dark).mean() / 2, rel=0.01)


def test_a_shutter_left_closed_is_opened_and_the_tile_node_does_not_last(rig):
    with started(rig.with_options(nodes="SimWhiteTile=true", exposure_us=4000)) as source:
        assert np.median(next_line(source)) == source.info.saturation
        source.set_exposure(800)
        source.set_shutter(True)
    with started(rig.address) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0))


def test_a_line_trigger_paces_the_camera_until_a_rate_is_given(rig):
    with started(rig.with_options(trigger="line1")) as source:
        assert source.info.rate_hz is None
        assert source.read(blank_line(source), 0.05) is None
        rig.camera.pulse(3)
        Reader(source).read_to(3).assert_in_place(rig.expected)
        assert source.read(blank_line(source), 0.05) is None
    with started(rig.with_options(rate=400)) as source:
        Reader(source).read_to(5).assert_in_place(rig.expected)


@pytest.mark.parametrize(
    "nodes",
    [
        "Width=10,OffsetX=30,NoSuchNode?=1,PayloadSize?=1",
        ["Width=0xA", {"node": "OffsetX", "value": 30}, {"node": "NoSuchNode", "value": 1, "optional": True}],
        {"Width": 10, "OffsetX": 30, "SimWhiteTile": False},
    ],
)
def test_nodes_are_written_in_order_and_optional_ones_skipped(rig, nodes):
    with started(rig.with_options(nodes=nodes)) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0)[:, 30:40])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": "Widht=3"}, r"SIM0001 \(through camera.cti\): cannot set Widht to 3.*Did you mean Width"),
        ({"nodes": "PayloadSize=3"}, r"camera.cti.*PayloadSize.*read-only or locked"),
        ({"nodes": "TLParamsLocked=1,Width=8"}, r"camera.cti.*Width.*read-only or locked"),
        ({"nodes": "OffsetX=30,Width=10"}, "OffsetX to 30: the camera refused"),
        ({"nodes": "Width=2.5"}, "whole number from 1 to 48"),
        ({"nodes": "Width=nan"}, "whole number from 1 to 48"),
        ({"nodes": "Width"}, "Write Width=VALUE"),
        ({"nodes": "SimWhiteTile=maybe"}, "true or false"),
        ({"nodes": "Root=1"}, "cannot set Root"),
        ({"nodes": "=1"}, "nodes.0.node"),
        ({"pixel_format": "RGB8"}, "Choose from: Mono8"),
        ({"trigger": "Line7"}, "Choose from: Software, Line1"),
        ({"trigger": "Line1", "rate": 5}, "not both"),
        ({"rate": 1e6, "exposure_us": 10}, "AcquisitionFrameRate.*from 0.1 to 20000"),
        ({"exposure": 5}, "Did you mean 'exposure_us'"),
        ({"crop_bands": "5:21"}, "a frame has 20 bands"),
        ({"crop_samples": "5:5"}, "start before stop"),
        ({"profile": "fx71"}, "Did you mean 'fx1"),
        ({"profile": "mistyped/fx17"}, "found neither"),
        ({"profile": "pika-l"}, "nodes=OffsetX=VALUE,OffsetY=VALUE"),
        ({"nodes": "BinningVertical=2"}, "expected 10 wavelengths"),
    ],
)
def test_bad_options_are_explained_and_release_the_camera(rig, options, message):
    with pytest.raises(InputError, match=message):
        open_source(rig.with_options(**options))
    open_source(rig.with_options(profile="generic")).close()


def test_a_users_profile_turns_crops_and_flips(rig, tmp_path):
    (tmp_path / "nm.txt").write_text("\n".join(str(900 - band) for band in range(48)))
    profile = tmp_path / "mine.toml"
    profile.write_text(
        'format_version = 1\nspectral_axis = "columns"\nflip_bands = true\ncrop_bands = [4, 40]\n'
        'wavelengths = "nm.txt"\nsaturation = 4000\n'
    )
    with started(rig.with_options(profile=profile, crop_samples="0:15", flip_samples="true")) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0).T[4:40, :15][::-1, ::-1])
        assert source.info.bands.wavelengths_nm.tolist() == list(range(861, 897))
        assert source.info.saturation == 4000
        assert source.set_shutter(True) is False
    with closing(open_source(rig.with_options(profile=profile, wavelength_polynomial="400,2"))) as source:
        assert source.info.bands.wavelengths_nm[[0, -1]].tolist() == [478, 408]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"flip_bands = true", "'format_version' is missing"),
        (b"format_version = 2\nnew = 1", "its format_version is 2, but this edgehsi reads up to 1"),
        (b"format_version = 1\nflip_band = true", "Did you mean 'flip_bands'"),
        (b"format_version = 1\n[shutter]\nclose = ['A=1']", "'shutter.open' is missing"),
        (b"format_version = ", "not valid TOML"),
        (b"\x89PNG\xff", "not valid TOML"),
    ],
)
def test_bad_profiles(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        open_source(Address("genicam", options={"profile": tmp_path / "bad.toml", "cti": tmp_path}))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fx10", "fx17"])
def test_specim_profiles_work_the_shutter(rig, name):
    # As a station file's loader passes it on.
    with closing(open_source(rig.with_options(profile=name))) as source:
        assert source.set_shutter(True)
        source.start()
        assert next_line(source).mean() == pytest.approx(rig.dark.mean(), rel=0.01)


@pytest.mark.slow
def test_the_pika_profile_bins_after_the_window_and_keeps_an_odd_offset(tmp_path):
    options = {"profile": "pika-l", "nodes": "OffsetX=8,OffsetY=5", "wavelength_polynomial": "380,1.04,0.00002"}
    with (
        camera_rig(tmp_path, samples=912, bands=608, loop_lines=1) as rig,
        started(rig.with_options(**options)) as pika,
    ):
        assert next_line(pika).shape == (300, 900)
        pixel = 5 + 2 * np.arange(300) + 0.5
        np.testing.assert_allclose(pika.info.bands.wavelengths_nm, 380 + 1.04 * pixel + 2e-5 * pixel**2)


def test_profiles_are_suggested_by_model():
    assert [profile_for_model(name) for name in ("FX10e", "Specim FX17", "acA1920")] == ["fx10", "fx17", None]


def test_the_search_path_passes_over_a_broken_producer(rig, tmp_path, monkeypatch, caplog):
    broken = tmp_path / "broken.cti"
    broken.write_text("not a library")
    monkeypatch.setenv("GENICAM_GENTL64_PATH", f"{tmp_path}:{tmp_path / 'absent'}:{rig.camera.folder}")
    assert [device.url for device in find_devices({})] == [rig.url.partition("&")[0]]
    assert "broken.cti: expected a GenTL producer" in caplog.text
    with started(Address("genicam")) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0))
    with pytest.raises(DeviceError, match=r"expected the camera 123.*SIM0001"):
        open_source(Address("genicam", "123"))
    for path in (broken, tmp_path / "absent.cti"):
        with pytest.raises(InputError, match=re.escape(f"{path}: expected a GenTL producer")):
            find_devices({"cti": path})


def test_no_producer(monkeypatch):
    monkeypatch.delenv("GENICAM_GENTL64_PATH", raising=False)
    assert find_devices({}) == []
    with pytest.raises(InputError, match="GENICAM_GENTL64_PATH leads to none"):
        open_source(Address("genicam"))


@pytest.mark.parametrize(
    ("options", "silence_s"),
    [({}, 5), ({"rate": 0.1}, 30), ({"trigger": "Software"}, 5), ({"trigger": "Line1"}, None)],
)
def test_the_time_between_slow_frames_is_not_taken_for_silence(rig, options, silence_s):
    with closing(open_source(rig.with_options(**options))) as source:
        assert source.info.max_silence_s == pytest.approx(silence_s)
