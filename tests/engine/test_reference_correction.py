"""References that were taken with other settings than the scan, and give the right reflectance all the same."""

import numpy as np
import pytest

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.engine.references import References, load_calibration
from tests.commands import cli, cli_json, refusal
from tests.engine.bench_top import BANDS, LABELS, LIGHT, SAMPLES, TILE, TRUTH, WAVELENGTHS, error, warnings_of
from tests.support import read_map


def capture_with_own_white_exposure(bench, scan_entry="tint = 8", white_entry="tint = 4", ratio=2):
    """The scan is exposed for so long that a white would clip."""
    light = LIGHT * 1.3
    bench.write("s", bench.counts(TRUTH, light, dark=200), scan_entry)
    bench.write("DARKREF_s", bench.counts(0 * TILE, dark=200), scan_entry)
    bench.write("WHITEREF_s", bench.counts(TILE, light / ratio, dark=150), white_entry)
    bench.write("WHITEDARKREF_s", bench.counts(0 * TILE, dark=150), white_entry)


@pytest.mark.parametrize(
    ("scan_entry", "white_entry"),
    [
        ("tint = 8", "tint = 4"),
        ("shutter = 8", "shutter = 4,0"),
        (";Exposure (ms) = 8", ";Exposure (ms) = 4"),
        ("exposure time = 8 ms", "Exposure_Time_us = 4000"),
        ("description = {\nFrameperiod = 9\nIntegration time = 8000\n}", "description = {\nIntegration time = 4000}"),
        ("integration time = {" + "8, " * BANDS + "}", "integration time = 4"),
    ],
)
def test_a_white_with_its_own_dark_and_exposure_under_any_maker_s_key(bench, scan_entry, white_entry):
    capture_with_own_white_exposure(bench, scan_entry, white_entry)
    for flags in (("--saturation", 4095), ("--white", "WHITEREF_s.hdr")):
        values, warnings = bench.convert(*flags, source="s.hdr")
        assert (warnings, np.isnan(values).any()) == ("", False)
        assert error(values) < 0.02


def test_each_of_two_detectors_has_its_own_exposure(bench):
    entry = "tint1 = 8\ntint2 = {}\nvimg2 = {{13, 32}}"
    ratio = np.where(np.arange(BANDS) < 12, 1, 4)[:, None]
    capture_with_own_white_exposure(bench, entry.format(4), entry.format(1), ratio)
    values, _ = bench.convert("--saturation", 65535, source="s.hdr")
    assert error(values[:, 12:], TRUTH[:, 12:]) < 0.03
    assert error(values[:, :6], TRUTH[:, :6]) < 0.03
    assert edgehsi.open_cube(bench.folder / "out.hdr").bands.breaks == (12,)


def test_a_white_at_another_exposure_without_its_own_dark_is_corrected_with_a_warning(bench):
    bench.write("scan", bench.counts(TRUTH), "tint = 6")
    bench.write("white", bench.counts(TILE, LIGHT / 2), "tint = 3")
    values, warnings = bench.convert()
    assert "exposed for 3 ms and the scan for 6 ms" in warnings
    assert error(values) < 0.02


@pytest.mark.parametrize(
    ("file", "scan_entry", "entry", "told"),
    [
        ("dark", "tint = 6", "tint = 3", "Take a dark at the scan's exposure"),
        ("white", "gain = 0", "gain = 6", "gain of 6"),
        ("white", "tint = 6", "exposure = 3000", "Without a unit"),
        ("white", "tint = 6", "exposure = 6000", ""),
        ("white", "ceiling = 65535", "ceiling = 4095", "pixel format"),
    ],
)
def test_settings_that_cannot_be_corrected_are_reported(bench, file, scan_entry, entry, told):
    bench.write("scan", bench.counts(TRUTH), scan_entry)
    bench.write(file, bench.counts(TILE * (file == "white")), entry)
    values, warnings = bench.convert()
    assert told in warnings if told else not warnings
    assert error(values) < 0.02


def test_corrected_references_reach_python_and_a_recording(bench, caplog):
    capture_with_own_white_exposure(bench)
    cube = edgehsi.open_cube(bench.folder / "s.hdr")
    engine = edgehsi.Engine(bench.model(), SAMPLES, cube.dark, cube.white)
    assert np.array_equal([engine.process(line).labels for line in cube], LABELS)
    assert "WARNING" not in caplog.text

    cli("run", "s.hdr", "--model", "model.ehsi", "--saturation", 4095, "--record", "rec", cwd=bench.folder)
    assert not warnings_of(cli("run", "rec", "--out", "map.hdr", cwd=bench.folder))
    assert np.array_equal(read_map(bench.folder / "map.hdr"), LABELS)
    for source in ("rec", "rec/part-000001.hdr"):
        values, warnings = bench.convert("--white-reflectance", 0.5, source=source)
        assert "corrected already" in warnings
        assert error(values) < 0.02
        assert not np.isnan(values).any()


@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize("stated_by", ["ceiling", "bit depth", "calibration"])
def test_references_at_another_bit_depth_are_rescaled(bench, bits, stated_by):
    def entry(bits):
        return f"bit depth = {bits}" if stated_by == "bit depth" else f"ceiling = {2**bits - 1}"

    bench.write("scan", bench.counts(TRUTH), entry(12))
    dark, white = (bench.counts(view) >> (12 - bits) for view in (0 * TILE, TILE))
    for name, counts in (("dark", dark), ("white", white)):
        bench.write(name, counts, entry(bits))
    stored = References(Bands(BANDS, WAVELENGTHS), SAMPLES, dark.mean(axis=0), white.mean(axis=0), 2**bits - 1)
    stored.save(bench.folder / "c.ehsc")
    values, warnings = bench.convert(*(("--calibration", "c.ehsc") if stated_by == "calibration" else ()))
    assert warnings == ""
    assert error(values) < 0.03


def binned(lines, bands, samples, combine):
    return combine(lines.reshape(len(lines), -1, bands, SAMPLES // samples, samples), axis=(2, 4))


@pytest.mark.parametrize(("bands", "samples"), [(1, 2), (4, 1), (2, 3)])
@pytest.mark.parametrize("combine", [np.mean, np.sum])
@pytest.mark.parametrize("is_stated", [False, True])
def test_references_at_a_finer_binning_are_binned(bench, bands, samples, combine, is_stated):
    truth = TRUTH.copy()
    truth[..., :12] = 0.01  # the belt, which is darker than summed darks would be
    entry = "binning = {{{}, {}}}" if is_stated else ""
    centres = WAVELENGTHS.reshape(-1, bands).mean(axis=1)
    scan = binned(bench.counts(truth), bands, samples, combine).astype(np.float32)
    bench.write("scan", scan, entry.format(bands, samples), centres)
    for name, view in (("dark", 0 * TILE), ("white", TILE)):
        bench.write(name, bench.counts(view), entry.format(1, 1))

    flags = () if is_stated else ("--reference-binning", combine.__name__)
    values, warnings = bench.convert(*bench.references, *flags)
    assert warnings == ""
    assert error(values, binned(truth, bands, samples, np.mean)) < 0.02


def test_binning_that_the_data_do_not_settle_is_refused_with_its_flag(bench):
    command = ("convert", "scan.hdr", *bench.references, "-o", "out.hdr")
    bench.write("scan", bench.counts(TRUTH)[..., ::2])
    assert "binned 2 to 1 instead, give --reference-binning" in refusal(*command, cwd=bench.folder)
    bench.write("scan", bench.counts(TRUTH)[:, ::2], wavelengths=WAVELENGTHS.reshape(-1, 2).mean(axis=1))
    assert "averages or adds" in refusal(*command, cwd=bench.folder)


@pytest.mark.parametrize("stated", ["0.5", "50", "50%", "0,5"])
def test_a_grey_panel(bench, stated):
    bench.write("white", bench.counts(TILE / 2))
    values, warnings = bench.convert(*bench.references, "--white-reflectance", stated, "--saturation", 3000)
    assert (warnings, np.isnan(values).any()) == ("", False)
    assert error(values) < 0.02


@pytest.mark.parametrize(
    "text",
    [
        "nm,R\n850,0.3\n1300,0.48\n1750,0.66\n",
        "Wavelength (um);Reflectance (%);Uncertainty\n0,85;30;0,5\n1,3;48;0,5\n1,75;66;0,6\n",
        "850\t0.3\n1300\t0.48\n1750\t0.66\n",
    ],
)
def test_a_panel_s_certificate_in_a_run_and_a_station(bench, text):
    (bench.folder / "panel.txt").write_text(text)
    bench.write("white", bench.counts(TILE * (0.3 + 0.0004 * (WAVELENGTHS - 850))[:, None]))
    values, warnings = bench.convert(*bench.references, "--white-reflectance", "panel.txt")
    assert warnings == ""
    assert error(values) < 0.03

    bench.model()
    (bench.folder / "station.toml").write_text(
        'model = "model.ehsi"\n[source]\nurl = "scan.hdr"\n[output]\nmap = "map.hdr"\n'
        '[calibration]\ndark = "dark.hdr"\nwhite = "white.hdr"\nwhite_reflectance = "panel.txt"\n'
    )
    cli("run", bench.folder / "station.toml")
    assert np.array_equal(read_map(bench.folder / "map.hdr"), LABELS)


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        (("--white", "white.hdr", "--white-reflectance", "0"), "expected a reflectance"),
        (("--white", "white.hdr", "--white-reflectance", "nan"), "white_reflectance"),
        (("--white", "white.hdr", "--white-reflectance", "short.csv"), "covers 400-1000 nm"),
        (("--white", "white.hdr", "--white-reflectance", "scan.hdr"), "expected the panel's certificate"),
        (("--white-reflectance", "0.5"), "there is none"),
        (("--white-region", "top"), "expected lines such as"),
        (("--white-region", "0:24"), "run from 0 to 23"),
    ],
)
def test_a_panel_that_makes_no_sense_is_refused(bench, flags, told):
    (bench.folder / "short.csv").write_text("nm,R\n400,0.5\n700,0.5\n1000,0.5\n")
    assert told in refusal("convert", "scan.hdr", *flags, "-o", "out.hdr", cwd=bench.folder)


def test_a_calibration_file_keeps_its_panel_and_is_not_corrected_twice(bench):
    dark, white = (bench.counts(view).mean(axis=0) for view in (0 * TILE, TILE / 2))
    measured = References(Bands(BANDS, WAVELENGTHS), SAMPLES, dark, white, 3000)
    measured.with_white_scale(np.full(BANDS, 2.0)).save(bench.folder / "c.ehsc")
    assert np.allclose(load_calibration(bench.folder / "c.ehsc").measured_white, white)
    assert cli_json("info", bench.folder / "c.ehsc")["problems"] == []
    for flags, factor in (((), 1), (("--white-reflectance", 0.5), 1), (("--white-reflectance", 0.25), 0.5)):
        values, warnings = bench.convert("--calibration", "c.ehsc", *flags)
        assert (warnings, np.isnan(values).any()) == ("", False)
        assert error(values, TRUTH * factor) < 0.02


@pytest.mark.parametrize(("region", "samples"), [("0:7", np.s_[:]), (":7,10:24", np.s_[10:25])])
def test_a_white_panel_inside_the_scan(bench, region, samples):
    scene = TRUTH.copy()
    scene[:8, :, samples] = 0.8
    light = LIGHT if "," not in region else LIGHT[:, 30:31]
    bench.write("scan", bench.counts(scene, light))
    values, warnings = bench.convert("--dark", "dark.hdr", "--white-region", region, "--white-reflectance", 0.8)
    assert warnings == ""
    assert error(values, scene) < 0.03
    if "," in region:
        assert "Keep it within the panel" in bench.convert("--white-region", "0:7,10:40")[1]


def test_a_stated_scale_applies_to_the_files_that_need_it(bench):
    bench.model()
    stored = np.rint(TRUTH * 10_000).astype(np.int16)
    bench.write("whole", stored)
    bench.write("stated", stored, "reflectance scale factor = 10000")
    bench.write("fractions", TRUTH.astype(np.float32))
    for name in ("whole", "stated", "fractions"):
        flags = ("--model", "model.ehsi", "--reflectance-scale", 10_000, "--out", "map.hdr")
        assert not warnings_of(cli("run", f"{name}.hdr", *flags, cwd=bench.folder))
        assert np.array_equal(read_map(bench.folder / "map.hdr"), LABELS)
