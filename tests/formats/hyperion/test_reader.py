import io
import shutil
import stat
import tarfile
import tempfile
import zipfile

import numpy as np
import pytest
import rasterio
import spectral
from pyhdf.SD import SD, SDC

import edgehsi
from edgehsi.core.errors import InputError
from edgehsi.formats.archives import unpack
from edgehsi.formats.hyperion.bands import WAVELENGTHS_NM, band_set
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.scenes import cube_scene
from edgehsi_sim.hyperion_product import SCENE, write_l1gst
from tests.commands import cli, cli_json, refusal
from tests.support import materials, read_map, write_envi

LINES = 12
SAMPLES = 10
CALIBRATED = np.isin(np.arange(1, 243), np.r_[8:58, 77:225])
FACTORS = np.where(np.arange(242) < 70, 40, 80)[:, None]
SPECTRA, LABELS, _ = materials(bands=242, pixels=LINES * SAMPLES, noise=0.002)
RADIANCE = 100 * SPECTRA.reshape(LINES, SAMPLES, 242).transpose(0, 2, 1)
COUNTS = (np.rint(RADIANCE * FACTORS) * CALIBRATED[:, None]).astype(np.int16)


@pytest.fixture
def product(tmp_path):
    return write_l1gst(tmp_path / "product", RADIANCE)


def band_file(folder, band):
    return folder / f"{SCENE}_B{band:03d}_L1GST.TIF"


def write_l1r(path, counts):
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    for name, kind, values in (("Flag Mask", SDC.UINT8, counts.astype(np.uint8)), (path.name, SDC.INT16, counts)):
        array = file.create(name, kind, values.shape)
        array[:] = values
        array.endaccess()
    file.end()
    return path


def assert_reads(path, counts=COUNTS):
    with edgehsi.open_cube(path) as cube:
        np.testing.assert_allclose(cube[:], counts / FACTORS, rtol=1e-6)
        np.testing.assert_array_equal(cube.good_bands, CALIBRATED)


def test_bands_match_the_published_table(data):
    rows = [
        line.split("\t") for line in (data / "hyperion-tables/Hyperion_Spectral_Coverage.tab").read_text().splitlines()
    ]
    table = {int(row[0][1:]) - 1: row for row in rows if row[0][1:].isdigit()}
    np.testing.assert_allclose(WAVELENGTHS_NM, [float(table[band][1]) for band in range(242)], atol=0.07)
    assert band_set("calibrated").tolist() == [table[band][-1].strip() != "X" for band in range(242)]


def test_gdal_reads_what_the_simulator_writes(product):
    with rasterio.open(band_file(product, 100)) as image:
        np.testing.assert_array_equal(image.read(1), COUNTS[:, 99])
        assert (image.crs.to_epsg(), image.res, image.bounds.left) == (32648, (30, 30), 390_000)


@pytest.mark.slow
@pytest.mark.parametrize("packing", ["folder", "mtl", "zip", "tar", "gztar", "bztar"])
def test_every_packing_reads_alike_and_leaves_nothing(product, tmp_path, packing, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    paths = {"folder": product, "mtl": next(product.glob("*MTL*"))}
    assert_reads(paths.get(packing) or shutil.make_archive(tmp_path / "packed", packing, tmp_path, "product"))
    assert not list(scratch.iterdir())


def test_l1t_as_gdal_writes_it_in_any_layout(tmp_path):
    layouts = [{}, {"compress": "lzw"}, {"endianness": "big"}, {"tiled": True, "blockxsize": 16, "blockysize": 16}]
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(30, 0, 440_000, 0, -30, 5_420_000)}
    for band in np.flatnonzero(CALIBRATED):  # files of uncalibrated bands are often deleted
        options = {**place, **layouts[band % 4 if band < 20 else 0]}
        with rasterio.open(
            tmp_path / f"EO1H1_B{band + 1:03d}_L1T.tif", "w", "GTiff", SAMPLES, LINES, 1, dtype="int16", **options
        ) as image:
            image.write(COUNTS[:, band], 1)
    (tmp_path / "EO1H1_MTL_L1T.TXT").write_bytes(b" SCALING_FACTOR_VNIR = 20\r\n SCALING_FACTOR_SWIR = 40.0\r\nEND\0\0")
    assert_reads(tmp_path, 2.0 * COUNTS)


def test_fill_is_no_data_for_each_detector_and_a_lone_zero_is_a_reading(tmp_path):
    radiance = RADIANCE.copy()
    radiance[0, :, 0] = np.nan
    radiance[1, 70:, 0] = 0
    radiance[2, 30, 0] = 0
    with edgehsi.open_cube(write_l1gst(tmp_path, radiance)) as cube:
        assert np.isnan(cube[:]).sum(axis=1)[:3, 0].tolist() == [242, 172, 0]
    with edgehsi.open_cube(tmp_path, as_stored=True) as cube:
        np.testing.assert_array_equal(cube[3:], COUNTS[3:], strict=True)


def test_l1r_is_read_as_hdf4_whatever_its_header_says(tmp_path):
    (folder := tmp_path / "l1r").mkdir()
    header = write_envi(folder / "EO1H1.hdr", COUNTS, WAVELENGTHS_NM)
    header.with_suffix(".raw").unlink()
    data = write_l1r(folder / "EO1H1.L1R", COUNTS)
    for path in (header, data, folder, shutil.make_archive(tmp_path / "packed", "gztar", folder)):
        assert_reads(path)
    with pytest.raises(InputError, match="only Hyperion's L1R"):
        edgehsi.open_cube(write_l1r(tmp_path / "other.hdf", COUNTS[:, :9]))


def test_band_sets_also_apply_to_corrected_cubes(product, tmp_path):
    clear = ReadOptions(band_set="clear")
    assert (np.flatnonzero(open_data(product, clear).good_bands) + 1).tolist() == np.r_[
        8:58, 79:121, 142:165, 185:222
    ].tolist()
    corrected = write_envi(tmp_path / "flaash.hdr", COUNTS[:, CALIBRATED], WAVELENGTHS_NM[CALIBRATED] + 0.04)
    assert open_data(corrected, clear).good_bands.sum() == 152
    with pytest.raises(InputError, match="among Hyperion's bands"):
        open_data(write_envi(tmp_path / "other.hdr", COUNTS, np.linspace(400, 2500, 242)), clear)
    with pytest.raises(InputError, match="Did you mean 'clear'"):
        open_data(product, ReadOptions(band_set="clean"))


@pytest.mark.slow
def test_train_info_run_convert_and_the_camera(product, tmp_path):
    truth = LABELS.reshape(LINES, SAMPLES)
    labels = write_envi(tmp_path / "truth.hdr", truth[:, None].astype(np.uint8))
    model = tmp_path / "m.ehsi"
    cli("train", product, "--labels", labels, "--recipe", "sam", "--band-set", "clear", "-o", model)
    assert "1-7, 58-78, 121-141, 165-184, 222-242" in cli("info", model).stdout
    assert cli_json("run", product, "--model", model, "--out", tmp_path / "map.hdr")["simulated"]
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), truth)
    with rasterio.open(tmp_path / "map.raw") as image, rasterio.open(band_file(product, 9)) as band:
        assert (image.transform, image.crs) == (band.transform, band.crs)

    cli("convert", product, "--as-stored", "-o", tmp_path / "counts.hdr")
    assert_reads(tmp_path / "counts.hdr")
    assert float(spectral.envi.open(str(tmp_path / "counts.hdr")).metadata["sun elevation"]) == 60

    with edgehsi.open_cube(product) as cube:
        scene = cube_scene(cube)
        camera = SimulatedCamera.create(tmp_path / "camera", scene, 100)
    dark, white = (write_envi(tmp_path / f"{kind}.hdr", getattr(scene, kind)) for kind in ("dark", "white"))
    try:
        flags = ("--dark", dark, "--white", white, "--lines", LINES, "--max-age-ms", 60_000)
        cli("run", camera.url, "--model", model, *flags, "--out", tmp_path / "live.hdr")
    finally:
        camera.unplug()
    assert (read_map(tmp_path / "live.hdr") == truth).mean() > 0.95


@pytest.mark.slow
def test_a_missing_band_file_is_named_unless_it_is_not_needed(product, tmp_path):
    for band in (130, 131, 240):
        band_file(product, band).unlink()
    archive = shutil.make_archive(tmp_path / "packed", "zip", product)
    assert f"{archive}: there is no file for bands 130-131 ({SCENE}_B130_" in refusal("info", archive)
    assert open_data(product, ReadOptions(band_set="clear")).good_bands.sum() == 152


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: next(folder.glob("*MTL*")).unlink(), f"no MTL file.*Put {SCENE}_MTL_L1GST.TXT"),
        (lambda folder: next(folder.glob("*MTL*")).write_text("END"), "SCALING_FACTOR_VNIR, but it has none"),
        (lambda folder: (folder / "EO1H2_MTL_L1T.TXT").write_text("END"), "several products"),
        (lambda folder: (file := band_file(folder, 99)).write_bytes(file.read_bytes()[:-9]), "B099.*truncated"),
        (lambda folder: band_file(folder, 99).write_text("gone"), "B099.*cannot be read as TIFF"),
        (lambda folder: shutil.copy(band_file(write_l1gst(folder / "x", RADIANCE[:5]), 99), folder), "B099.*expected"),
    ],
)
def test_damaged_products(product, damage, message):
    damage(product)
    with pytest.raises(InputError, match=message):
        edgehsi.open_cube(product)


@pytest.mark.parametrize("name", ["../{}", "a/../../{}", "..\\{}", "{root}/{}", "C:{}", "link"])
@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_an_archive_with_paths_that_escape_is_refused(tmp_path, monkeypatch, kind, name):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    path = tmp_path / f"packed.{kind}"
    own = f"{SCENE}_MTL_L1GST.TXT"
    entry = own if name == "link" else name.format(own, root=scratch)
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            member = zipfile.ZipInfo(entry)
            member.external_attr = (stat.S_IFLNK if name == "link" else stat.S_IFREG) << 16
            archive.writestr(member, "../elsewhere")
    else:
        with tarfile.open(path, "w") as archive:
            member = tarfile.TarInfo(entry)
            member.type, member.linkname = (
                (tarfile.SYMTYPE, "../elsewhere") if name == "link" else (tarfile.REGTYPE, "")
            )
            archive.addfile(member, io.BytesIO())
    with pytest.raises(InputError, match="out of the archive"):
        edgehsi.open_cube(path)
    assert not list(scratch.iterdir())


def test_an_archive_that_expands_beyond_reason_is_refused_before_anything_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("edgehsi.formats.archives._MIN_ALLOWED_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("first", "small")
        archive.writestr("second", bytes(8 << 20))
    (folder := tmp_path / "unpacked").mkdir()
    with pytest.raises(InputError, match="bytes unpacked is past the limit"):
        unpack(tmp_path / "packed.zip", folder, bool)
    assert not list(folder.iterdir())


def test_a_cut_archive_and_one_of_other_things(product, tmp_path):
    packed = tmp_path / shutil.make_archive(tmp_path / "packed", "gztar", product)
    packed.write_bytes(packed.read_bytes()[:-4])
    with pytest.raises(InputError, match="damaged or cut short"):
        edgehsi.open_cube(packed)
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("a")
    with pytest.raises(InputError, match="expected a Hyperion product in this archive"):
        edgehsi.open_cube(shutil.make_archive(tmp_path / "notes", "tar", tmp_path / "notes"))
