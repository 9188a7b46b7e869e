import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from edgehsi import InputError, open_cube
from tests.formats.envi.examples import averaged, counts, write_envi

RESONON = "shutter = 16.8\nframerate = 29\nreflectance scale factor = 4095"


def white_of(scan, white, **options):
    return averaged(white, "white", scan=open_cube(scan), **options)


@pytest.mark.parametrize(("lines", "dtype", "interleave"), [(1, "f4", "bsq"), (7, "u1", "bip"), (100, "i2", "bil")])
def test_any_lines_type_and_interleave_are_averaged(tmp_path, lines, dtype, interleave):
    values = counts(lines, dtype=dtype)
    assert_allclose(averaged(write_envi(tmp_path / "d.hdr", values, interleave)), values.mean(axis=0, dtype=float))


@pytest.mark.parametrize(
    ("scan", "dark", "white", "extra"),
    [
        ("capture/ice.hdr", "capture/DARKREF_ice.hdr", "capture/whiteref_ICE.hdr", ""),
        ("raw_0.hdr", "darkReference.hdr", "whiteReference.hdr", ""),
        ("leaf.bil.hdr", "Dark Current.bil.hdr", "white.bil.hdr", RESONON),
    ],
    ids=["Specim", "Headwall", "Resonon"],
)
def test_a_capture_brings_its_references(tmp_path, scan, dark, white, extra):
    for seed, name in enumerate((scan, dark, white)):
        write_envi(tmp_path / name, counts(seed=seed), extra=extra, suffix=".bil" if extra else ".raw")
    for path in (tmp_path, tmp_path / scan):
        assert_array_equal(open_cube(path)[:], counts())
        assert len(open_cube(path).files) == 6
        assert_array_equal([open_cube(path).dark, open_cube(path).white], [counts(seed=1), counts(seed=2)])
    assert open_cube(tmp_path, as_stored=True).white is None
    assert open_cube(tmp_path / white).dark is None


@pytest.mark.parametrize(("name", "dtype"), [("raw_0_rf.hdr", "u2"), ("result.hdr", "f4")])
def test_a_processed_cube_does_not_take_the_raw_one_s_references(tmp_path, name, dtype):
    write_envi(tmp_path / "whiteReference.hdr", counts())
    assert open_cube(write_envi(tmp_path / name, counts(dtype=dtype))).white is None


def test_a_reference_that_is_found_but_not_used_is_pointed_out(tmp_path, caplog):
    for name in ("leaf", "white", "response"):
        write_envi(tmp_path / f"{name}.hdr", counts(), extra=RESONON)
    np.save(tmp_path / "DARKREF_leaf.npy", np.ones(4))
    scan = open_cube(tmp_path / "leaf.hdr")
    assert (scan.dark, scan.white) == (None, None)
    assert "any of response.hdr, white.hdr could be its white reference" in caplog.text
    assert "DARKREF_leaf.npy is not used" in caplog.text


def test_resonon_s_factor_is_a_ceiling_until_the_cube_is_processed(tmp_path):
    raw = open_cube(write_envi(tmp_path / "a.hdr", counts(), extra=RESONON))
    assert (raw.dtype, raw.saturation, raw.exposure_us) == (np.uint16, 4095, 16800)
    done = open_cube(write_envi(tmp_path / "b.hdr", counts(), extra=f"{RESONON}\nhistory = Correct From Cube"))
    assert_allclose(done[:], counts() / 4095, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "extra", "message"),
    [
        (counts(bands=3), "", "5 samples and 3 bands, but the scan has 5 samples and 4 bands"),
        (counts(samples=4), "", "4 samples and 4 bands"),
        (counts(samples=8), "", "--reference-offset.*0 to 3"),
        (counts(), "wavelength = {430, 420, 410, 400}", "band 1 is at 430 nm, not 400 nm"),
        (counts(), "reflectance scale factor = 100", "different scales"),
    ],
)
def test_references_that_do_not_fit_are_refused(tmp_path, values, extra, message):
    scan = write_envi(tmp_path / "a.hdr", counts(), extra="wavelength = {400, 410, 420, 430}")
    with pytest.raises(InputError, match=message):
        white_of(scan, write_envi(tmp_path / "w.hdr", values, extra=extra))


def test_wider_references_are_cut_at_a_known_or_given_offset(tmp_path):
    wide = counts(samples=8)
    white = write_envi(tmp_path / "w.hdr", wide, extra="x start = 0")
    cropped = write_envi(tmp_path / "a.hdr", counts(), extra="x start = 2")
    assert_allclose(white_of(cropped, white), wide.mean(axis=0)[:, 2:7])
    assert_allclose(white_of(cropped, white, reference_offset=3), wide.mean(axis=0)[:, 3:])
    with pytest.raises(InputError, match="0 to 3, not 4"):
        white_of(cropped, white, reference_offset=4)
    with pytest.raises(InputError, match="--reference-offset"):
        white_of(write_envi(tmp_path / "b.hdr", counts(), extra="x start = 0"), white)


def test_a_frame_or_a_point_spectrum_is_a_reference(tmp_path):
    frame = counts()[0]
    for saved in (frame, frame.T):
        np.save(tmp_path / "d.npy", saved)
        assert_array_equal(averaged(tmp_path / "d.npy"), frame)
    (tmp_path / "d.csv").write_text("nm,a,b\n400,1,3\n410,2,6\n")
    assert averaged(tmp_path / "d.csv", bands=2, samples=1).tolist() == [[2], [4]]
