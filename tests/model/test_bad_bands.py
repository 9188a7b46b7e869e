"""Bad bands, empty bands, fill values and detector joins, in training and in running."""

import struct

import numpy as np
import pytest

import edgehsi
from edgehsi import Flag
from edgehsi.formats.opening import open_data
from tests.commands import cli, cli_json, refusal
from tests.engine.bench_top import warnings_of
from tests.formats.envi.examples import gdal
from tests.support import materials, read_map, write_envi

SPECTRA, LABELS, WAVELENGTHS = materials(bands=40, pixels=8 * 45, noise=0.003)
LINES = SPECTRA.reshape(8, 45, 40).transpose(0, 2, 1).astype(np.float32)
TRUTH = LABELS.reshape(8, 45)
BAD = np.isin(np.arange(40), [0, 17, 18, 19])


def listed(key, values):
    return f"{key} = {{{', '.join(map(str, values))}}}\n"


def spoiled(value):
    return np.where(BAD[:, None], np.float32(value), LINES)


@pytest.fixture
def model(tmp_path, trained):
    trained(SPECTRA, LABELS, "snv | sam", WAVELENGTHS).save(tmp_path / "model.ehsi")
    return tmp_path / "model.ehsi"


def run(source, model, *flags):
    done = cli("run", source, "--model", model, "--out", model.with_name("map.hdr"), *flags)
    return read_map(model.with_name("map.hdr")), warnings_of(done)


@pytest.mark.parametrize(
    ("value", "extra", "wavelengths"),
    [
        (7, listed("bbl", 1 * ~BAD), WAVELENGTHS),
        (7, listed("bbl", 1 * ~BAD), np.where(BAD, 0, WAVELENGTHS)),
        (7, listed("bbl", 1.0 * ~BAD) + listed("data gain values", np.where(BAD, np.nan, 1)), WAVELENGTHS),
        (7, listed("data gain values", 1 * ~BAD), WAVELENGTHS),
        (-1, listed("bbl", 1 * ~BAD) + "data ignore value = -1\n", WAVELENGTHS),
        (-1, "data ignore value = -1\n", WAVELENGTHS),
        (np.nan, "", WAVELENGTHS),
        (-9999, "", WAVELENGTHS),
        (0, "", WAVELENGTHS),
    ],
    ids=["bbl", "no centre", "no gain", "gain 0", "bbl and no data", "no data", "NaN", "fill", "zero"],
)
def test_bad_bands_are_dropped_in_training_and_interpolated_in_running(tmp_path, model, value, extra, wavelengths):
    scan = write_envi(tmp_path / "scan.hdr", spoiled(value), wavelengths, extra)
    labels, warnings = run(scan, model)
    assert np.array_equal(labels, TRUTH)
    assert "uses bands 1, 18-20 of" in warnings

    own = edgehsi.train(edgehsi.open_cube(scan), TRUTH, "snv | sam")
    assert np.array_equal(own.good_bands, ~BAD)
    own.save(model)
    labels, warnings = run(scan, model)
    assert (np.array_equal(labels, TRUTH), warnings) == (True, "")


def test_bad_bands_reach_a_recording_and_python(tmp_path, model):
    scan = write_envi(tmp_path / "scan.hdr", spoiled(7), WAVELENGTHS, listed("bbl", 1 * ~BAD))
    run(scan, model, "--record", tmp_path / "rec")
    assert np.array_equal(run(tmp_path / "rec", model)[0], TRUTH)
    engine = edgehsi.Engine(edgehsi.load_model(model), 45, good_bands=edgehsi.open_cube(scan).good_bands)
    assert np.array_equal([engine.process(line).labels for line in spoiled(7)], TRUTH)


def test_a_header_beside_a_tiff_does_not_clear_its_bad_bands(tmp_path):
    with gdal(tmp_path / "a.tif", "w", driver="GTiff", height=8, width=45, count=40, dtype="float32") as image:
        image.write(spoiled(7).transpose(1, 0, 2))
        image.update_tags(bbl=",".join(map(str, 1 * ~BAD)))
    header = write_envi(tmp_path / "a.hdr", LINES, WAVELENGTHS, "file type = TIFF\n")
    (tmp_path / "a.raw").unlink()
    assert np.array_equal(edgehsi.open_cube(header).good_bands, ~BAD)


def test_bad_bands_in_a_finer_source_do_not_leak_into_the_resampled_ones(tmp_path, model):
    centres = np.linspace(900, 1700, 118)
    fine = np.array([np.interp(centres, WAVELENGTHS, each) for each in SPECTRA], np.float32)
    is_bad = np.isin(np.arange(118), [50, 51, 90])
    fine[:, is_bad] = 50
    lines = fine.reshape(8, 45, -1).transpose(0, 2, 1)
    assert np.array_equal(
        run(write_envi(tmp_path / "a.hdr", lines, centres, listed("bbl", 1 * ~is_bad)), model)[0], TRUTH
    )


def test_a_model_whose_classes_differ_only_in_the_bad_bands_is_refused(tmp_path):
    library = np.full((2, 40), 0.5) + 0.01 * np.arange(40)
    library[1, 17:20] -= 0.2
    edgehsi.train(library, ["plain", "with a dip"], "sam", WAVELENGTHS).save(tmp_path / "model.ehsi")
    scan = write_envi(tmp_path / "scan.hdr", spoiled(0), WAVELENGTHS)
    assert "cannot stand in" in refusal("run", scan, "--model", tmp_path / "model.ehsi")


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", -9999), ("f4", -1.23e34), ("f4", 9.97e36), ("i2", -32768), ("i2", -999), ("f8", -99999)]
)
@pytest.mark.parametrize("extra", ["", "reflectance scale factor = 1000\n"])
def test_undeclared_fill_is_no_measurement(tmp_path, model, dtype, fill, extra):
    lines = (LINES * 1000).astype(dtype)
    lines[5, :, :4] = fill
    lines[6, 30, 44] = fill
    is_fill = (lines == lines.dtype.type(fill)).any(axis=1)
    scan = write_envi(tmp_path / "scan.hdr", lines, WAVELENGTHS, extra)
    assert np.array_equal(run(scan, model)[0], np.where(is_fill, 0, TRUTH))

    loaded = edgehsi.load_model(model)
    assert np.array_equal(loaded.predict(lines.transpose(0, 2, 1)) == 0, is_fill)
    assert edgehsi.Engine(loaded, 45).process(lines[6]).flags[44] == Flag.INVALID
    assert sum(edgehsi.train(edgehsi.open_cube(scan), TRUTH, "sam").training.pixels) == np.count_nonzero(~is_fill)


CENTRES = np.arange(950, 1051.0)


def dip(centre):
    return 0.6 - 0.2 * np.exp(-(((CENTRES - centre) / 12) ** 2))


def write_asd(path, values):
    header = bytearray(b"ASD".ljust(484, b"\0"))
    header[186] = 1
    struct.pack_into("<ffB4xH", header, 191, CENTRES[0], 1, 2, len(CENTRES))
    struct.pack_into("<ff", header, 444, 1000, 1830)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(header + values.tobytes())
    return path


def write_table(path, centres, values):
    path.write_text(f"nm,{path.stem}\n" + "".join(f"{nm},{value}\n" for nm, value in zip(centres, values, strict=True)))
    return path


@pytest.mark.parametrize("given_as", ["files", "folder", "library", "table first", "finer table first"])
def test_no_filter_crosses_an_asd_splice_however_the_files_are_merged(tmp_path, given_as):
    files = [write_asd(tmp_path / "known" / name, dip(centre)) for name, centre in (("a.asd", 975), ("b.asd", 1030))]
    if given_as in ("folder", "library"):
        files = [tmp_path / "known"]
    if given_as == "library":
        cli("convert", files[0], "-o", tmp_path / "library.hdr")
        files = [tmp_path / "library.hdr"]
    elif "table" in given_as:
        centres = np.arange(950, 1050.1, 0.5 if "finer" in given_as else 1)
        files.insert(0, write_table(tmp_path / "c.csv", centres, 0.2 + centres / 5000))
    cli("train", *files, "--recipe", "savgol(9, 2, deriv=1) | sam", "-o", tmp_path / "m.ehsi")

    stepped = write_asd(tmp_path / "new.asd", dip(975) + 0.05 * (CENTRES > 1000))
    (reading,) = cli_json("run", stepped, "--model", tmp_path / "m.ehsi")["spectra"]
    assert reading["class"] == "a"
    assert reading["score"] < 0.01


def test_overlapping_detectors_are_not_interleaved_when_a_folder_is_resampled(tmp_path):
    first, second = np.arange(900, 1011.0, 2), np.arange(991, 1102.0, 2)
    write_table(tmp_path / "a.csv", np.r_[first, second], np.r_[0 * first + 0.4, 0 * second + 0.5])
    write_table(tmp_path / "b.csv", np.arange(900, 1102.0), np.full(202, 0.3))
    merged = open_data(tmp_path)
    (start,) = merged.bands.breaks
    assert merged.bands.wavelengths_nm[start] == 1001
    assert merged.values[0].tolist() == [0.4] * start + [0.5] * (202 - start)
