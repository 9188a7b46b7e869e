import json

import numpy as np
import pytest
import typer
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from spectral.io import envi
from typer.testing import CliRunner

from edgehsi import InputError, open_cube
from edgehsi.cli.convert import convert
from edgehsi.core.bands import Bands
from edgehsi.core.line import Gap, Loss
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats import quicklook
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.opening import open_data
from edgehsi.sinks.base import Setup
from edgehsi.sinks.recording.writer import DiskLimits, RecordingWriter
from tests.commands import cli, cli_json
from tests.formats.envi.examples import averaged, counts, gdal, gdal_lines, write_envi

CENTRES = "wavelength = {0.46, 0.55, 0.64, 0.8}"


def run(*arguments):
    app = typer.Typer()
    app.command()(convert)
    result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_a_capture_becomes_reflectance(tmp_path):
    raw = counts() + 500
    dark = counts(seed=1)
    white = counts(seed=2) + 3000
    raw[0, 1, 2] = 4095
    raw[1, :, 3] = 0
    for name, values in (("a", raw), ("DARKREF_a", dark), ("WHITEREF_a", white)):
        write_envi(tmp_path / f"capture/{name}.hdr", values, extra=CENTRES)
    report = run(tmp_path, "-o", tmp_path / "out.hdr")
    assert report["values"] == "reflectance"
    expected = (raw - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0))
    assert_allclose(gdal_lines(report["files"][1]), np.where((raw == 4095) | (raw == 0), np.nan, expected), rtol=1e-6)
    assert_array_equal(gdal_lines(run(tmp_path, "-o", tmp_path / "raw.hdr", "--as-stored")["files"][1]), raw)


def record(folder, whites):
    """A part for each white level, with a dark level of 1. Line 2 is lost, and each part has two others."""
    source = SourceInfo("camera", 5, Bands(4), np.dtype(np.uint16))
    lines = counts(2 * len(whites) + 1)
    folder.mkdir()
    writer = RecordingWriter(folder, source, DiskLimits())
    lines[2] = 0
    for white, numbers in zip(whites, ([0, 1, 2], [3, 4], [5, 6]), strict=False):
        levels = (np.ones((4, 5)), np.full((4, 5), white)) if white else (None, None)
        writer.begin(Setup(source, References(source.bands, 5, *levels), None))
        for number in numbers:
            if number == 2:
                writer.gap(number, Gap(1, Loss.LATE))
            else:
                writer.line(number, 0, lines[number])
    writer.close()
    return lines


def test_a_recording_is_converted_whole_with_each_line_s_own_references(tmp_path, caplog):
    lines = record(tmp_path / "rec", [201.0, 401.0, 801.0])
    expected = (lines - 1.0) / np.array([200, 200, np.nan, 400, 400, 800, 800])[:, None, None]
    report = run(tmp_path / "rec", "-o", tmp_path / "out.hdr", "--wavelengths", "400:700")
    assert_allclose(gdal_lines(report["files"][1]), expected, rtol=1e-6)
    assert envi.open(tmp_path / "out.hdr").bands.centers == [400, 500, 600, 700]
    assert "1 of its 7 lines were lost" in caplog.text
    assert_array_equal(open_cube(tmp_path / "rec")[:], lines)
    as_reference = averaged(tmp_path / "rec")
    assert_allclose(as_reference, np.delete(lines, 2, axis=0).mean(axis=0))


def test_a_recording_that_was_calibrated_midway_is_not_a_mixture_of_counts_and_reflectance(tmp_path):
    lines = record(tmp_path / "rec", [None, 401.0])
    with pytest.raises(InputError, match="plain counts at first, but reflectance from line 3"):
        run(tmp_path / "rec", "-o", tmp_path / "out.hdr")
    assert_array_equal(gdal_lines(run(tmp_path / "rec", "-o", tmp_path / "out.hdr", "--as-stored")["files"][1]), lines)


@pytest.mark.parametrize("flags", [[], ["--as-stored"]])
def test_a_cube_without_references_keeps_its_meaning(tmp_path, flags):
    extra = f"{CENTRES}\nfwhm = {{0.01, 0.01, 0.01, 0.02}}\nbbl = {{1,1,0,1}}\nband names = {{a, b, c, d}}\n"
    extra += f"reflectance scale factor = 100\ndata ignore value = {counts()[0, 0, 0]}"
    source = open_cube(write_envi(tmp_path / "a.hdr", counts(), "bsq", big_endian=True, extra=extra))
    run(tmp_path / "a.hdr", "-o", tmp_path / "out.hdr", *flags)
    written = open_cube(tmp_path / "out.hdr")
    assert_array_equal(written[:], source[:])
    assert_array_equal(written.good_bands, source.good_bands)
    assert written.saturation == source.saturation
    other = envi.open(tmp_path / "out.hdr")
    assert (other.bands.centers, other.bands.bandwidths) == ([460, 550, 640, 800], [10, 10, 10, 20])
    assert other.metadata["band names"] == list("abcd")


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", Affine(30, 0, 380952.37, 0, -30, 5820372.35)),
        ("EPSG:32633", Affine.translation(380952, 5820372) @ Affine.rotation(20) @ Affine.scale(30, -30)),
        ("EPSG:3035", Affine(10, 0, 4321000, 0, -10, 3210000)),
        ("EPSG:4326", Affine(0.001, 0, 13.2, 0, -0.001, 52.5)),
    ],
)
def test_a_geotiff_stays_where_it_is(tmp_path, crs, transform):
    with gdal(tmp_path / "a.tif", "w", "GTiff", 5, 7, 4, crs, transform, "uint16") as image:
        image.write(counts().transpose(1, 0, 2))
    with gdal(run(tmp_path / "a.tif", "-o", tmp_path / "a.hdr")["files"][1]) as image:
        assert image.crs.to_proj4() == image.crs.from_string(crs).to_proj4()
        assert image.transform.almost_equals(transform, 1e-6)
        assert_array_equal(image.read().transpose(1, 0, 2), counts())


def test_the_quick_look_is_true_colour_and_bounded(tmp_path, monkeypatch):
    values = np.zeros((9, 4, 3), "f4")
    values[:, 2, 0] = values[:, 1, 1] = values[:, 0, 2] = 1
    values[0, 0, 0] = np.nan
    monkeypatch.setattr(quicklook, "_MAX_SIDE", 5)
    run(write_envi(tmp_path / "a.hdr", values, extra=CENTRES), "-o", tmp_path / "a.png")
    assert_array_equal(Image.open(tmp_path / "a.png"), [np.eye(3) * 255] * 5)


def test_a_table_becomes_a_library_with_its_names(tmp_path):
    (tmp_path / "t.csv").write_text('nm,"PET, {clear}",PP\n400,0.1,0.6\n410,0.3,0.4\n')
    report = run(tmp_path / "t.csv", "-o", tmp_path / "t.hdr")
    other = envi.open(*report["files"])
    assert (other.spectra.tolist(), other.names) == ([[0.1, 0.3], [0.6, 0.4]], ["PET; (clear)", "PP"])
    assert open_data(tmp_path / "t.hdr").names == ("PET, {clear}", "PP")


def test_a_table_stays_a_table_beside_the_library_that_was_made_from_it(tmp_path):
    (tmp_path / "t.dat").write_text("Wavelength PET PP\n400 0.1 0.6\n410 0.3 0.4\n")
    run(tmp_path / "t.dat", "-o", tmp_path / "t.hdr")
    for name in ("t.dat", "t.hdr"):
        assert open_data(tmp_path / name).values.tolist() == [[0.1, 0.3], [0.6, 0.4]]


def test_labels_become_a_class_map_and_a_picture(tmp_path):
    picture = np.array([[(0, 0, 0), (255, 0, 0)]], np.uint8)
    Image.fromarray(picture).save(tmp_path / "a.png")
    run(tmp_path / "a.png", "-o", tmp_path / "m.hdr", "--png", tmp_path / "m.png")
    assert read_labels(tmp_path / "m.hdr").names == {1: "#ff0000"}
    assert_array_equal(Image.open(tmp_path / "m.png"), picture)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "a.hdr"], "also an input"),
        (["-o", "DARKREF_a.hdr"], "also an input"),
        (["-o", "old.hdr", "--white", "old"], "also an input"),
        (["-o", "old.hdr", "--wavelengths", "old.hdr"], "also an input"),
        (["-o", "old.hdr", "--saturation", "inf"], "saturation: .* finite"),
        (["-o", "old.hdr", "--white", "narrow.hdr"], "4 samples"),
        (["-o", "old.hdr", "--png", "old.raw"], r"ends in \.png"),
        (["-o", "old.csv"], r"ends in \.hdr"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    for name, samples in (("a", 5), ("DARKREF_a", 5), ("old", 3), ("narrow", 4)):
        write_envi(tmp_path / f"{name}.hdr", counts(samples=samples), extra=CENTRES)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        run("a.raw", *flags)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["aea.dat", "rotation.img", "uint16_envi_bigendian.dat", "envi_rgbsmall_bip.img"])
def test_real_georeferencing_survives(data, tmp_path, name):
    source = data / "gdal-envi" / name
    with gdal(source) as before, gdal(run(source, "-o", tmp_path / "a.hdr")["files"][1]) as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        assert_array_equal(after.read(), before.read())


def test_the_mark_of_simulated_data_survives_a_conversion_and_real_data_get_none(scan, tmp_path):
    cli("run", "sim://?samples=16&bands=20", "--lines", 5, "--max-age-ms", 30_000, "--record", tmp_path / "rec")
    run(tmp_path / "rec", "-o", tmp_path / "once.hdr")
    run(tmp_path / "once.hdr", "-o", tmp_path / "twice.hdr")
    assert cli_json("run", tmp_path / "twice.hdr", "--record", tmp_path / "again")["simulated"]
    run(scan.cube, "-o", tmp_path / "real.hdr")
    assert not cli_json("run", tmp_path / "real.hdr", "--record", tmp_path / "other")["simulated"]
