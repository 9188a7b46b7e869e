import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
from harvesters.core import Harvester
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import Loss
from edgehsi.core.source import Address
from edgehsi.formats.opening import open_cube
from edgehsi_sim.camera.build import compile_producer
from edgehsi_sim.camera.device import FrameSchedule, SimulatedCamera
from edgehsi_sim.camera.scenes import cube_scene
from tests.drivers.camera_reading import TIMEOUT_S, Reader, next_line, started
from tests.drivers.rigs_camera import camera_rig


def in_memory(values):
    return ArrayCube(Path("cube"), np.asarray(values), Bands(np.shape(values)[1]))


@pytest.mark.slow
def test_the_producer_compiles_without_warnings():
    assert compile_producer("-Wall", "-Wextra", "-Wno-unused-parameter", "-Werror")


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(InputError, match="C compiler, but no-such-cc failed"):
        compile_producer()


@pytest.mark.parametrize(("name", "shift"), [("Mono12", 0), ("Mono12p", 0), ("Mono12Packed", 0), ("Mono10p", 2)])
def test_plain_harvesters_decodes_its_frames(tmp_path, name, shift):
    with camera_rig(tmp_path, pixel_format=name) as rig, Harvester() as harvester, ThreadPoolExecutor(1) as thread:
        harvester.add_file(rig.address.options["cti"])
        harvester.update()
        acquirer = thread.submit(harvester.create).result()  # on the main thread it would take over Ctrl-C
        acquirer.start()
        with acquirer.fetch(timeout=TIMEOUT_S) as buffer:
            np.testing.assert_array_equal(buffer.payload.components[0].data, rig.expected(0).ravel() >> shift)


def test_a_real_capture_is_played_bit_for_bit(tmp_path, data):
    with open_cube(data / "specim-fx10") as cube:
        camera = SimulatedCamera.create(tmp_path, cube_scene(cube))
        with started(camera.address) as source:
            Reader(source).read_to(len(cube) + 2).assert_in_place(lambda number: cube[number % len(cube)])
            np.testing.assert_array_equal(source.info.bands.wavelengths_nm, cube.wavelengths_nm)
            source.set_shutter(True)
            assert (next_line(source) == cube.dark[:]).all(axis=(1, 2)).any()


@pytest.mark.parametrize(("black", "white", "references"), [(0, 1, False), (0, 9000, False), (900, 50_000, True)])
def test_other_cubes_are_seen_through_the_sensor(black, white, references):
    reflectance = np.random.default_rng(0).uniform(0, 1, (12, 10, 30))
    cube = in_memory(black + (white - black) * reflectance)
    if references:
        cube.dark, cube.white = (in_memory(np.full((3, 10, 30), level, np.uint16)) for level in (black, white))
    scene = cube_scene(cube)
    dark = scene.dark.mean(axis=0)
    tile = scene.white.mean(axis=0)
    assert np.median(np.abs((np.vstack(list(scene.chunks())) - dark) / (tile - dark) - reflectance)) < 0.01


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "profile.toml").write_text("mine")
    with pytest.raises(InputError, match="expected an empty folder"):
        SimulatedCamera.create(tmp_path, cube_scene(in_memory(np.ones((1, 2, 2)))))
    assert (tmp_path / "profile.toml").read_text() == "mine"


def test_frame_lists():
    assert [FrameSchedule.parse(text) for text in ("7", "100-104/1000")] == [
        FrameSchedule(7),
        FrameSchedule(100, 5, 1000),
    ]
    for text in ("", "5-3", "1,2", "9" * 30):
        with pytest.raises(InputError, match="such as 100"):
            FrameSchedule.parse(text)


@contextmanager
def command(*arguments):
    program = [sys.executable, "-c", "from edgehsi_sim.cli import main; main()", "camera", *map(str, arguments)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(program, text=True, **pipes) as child:
        try:
            yield child
        finally:
            child.terminate()


def say(child, word):
    print(word, file=child.stdin, flush=True)
    assert any(line.startswith(f"Done: {word}") for line in child.stderr)


@pytest.mark.slow
def test_from_nothing_to_labels_with_the_command(tmp_path):
    shape = ("--samples", 200, "--bands", 40, "--loop-lines", 200, "--rate", 1000)
    with command(*shape, "--examples", tmp_path, "--lose", "20-22", "--short-ids") as child:
        url = urlsplit(child.stdout.readline().rstrip("\n"))
        dark, white, training, labels, truth = (
            read_whole(tmp_path / f"{name}.hdr") for name in ("dark", "white", "training", "labels", "truth")
        )

        def spectra(lines):
            reflectance = (lines - dark.mean(axis=0)) / np.maximum(white.mean(axis=0) - dark.mean(axis=0), 100)
            return reflectance.transpose(0, 2, 1).reshape(-1, 40)

        model = LinearDiscriminantAnalysis().fit(spectra(training), labels.ravel())
        with started(Address(url.scheme, url.netloc, dict(parse_qsl(url.query)))) as source:
            reader = Reader(source).read_to(200)
            assert reader.lost == {Loss.MISSING: 3}
            found = model.predict(spectra(np.stack([*reader.lines.values()])))
            wanted = truth[[*reader.lines]].ravel()
            assert (found == wanted)[wanted > 1].mean() > 0.85

            say(child, "white")
            source.set_shutter(False)
            assert next_line(source).mean() == pytest.approx(white.mean(), rel=0.01)
            say(child, "incomplete")
            while not reader.read_to(reader.position + 1).lost[Loss.CORRUPT]:
                assert reader.position < 20_000
            child.terminate()
            with pytest.raises(DeviceError):
                reader.read_to(100_000)
        assert "3 lost, 1 incomplete" in child.stderr.read()
        assert (child.stdout.read(), child.wait()) == ("", 0)


def read_whole(path):
    with open_cube(path) as cube:
        return cube[:]
