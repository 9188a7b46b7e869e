import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.settings import parse_settings
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.wavelengths import make_bands
from edgehsi_drivers.wavelengths import WavelengthSettings


def as_url_option(path, count):
    return WavelengthSettings(wavelengths=path).wavelengths_nm(count).tolist()


def as_flag(path, count):
    return make_bands("cube", count, None, "", ReadOptions(wavelengths=path)).wavelengths_nm.tolist()


def written(tmp_path, text):
    path = tmp_path / "nm.txt"
    path.write_bytes(text.encode())
    return path


LAYOUTS = {
    (400, 401, 402): [
        "400\n401\n402\n",
        "400, 401, 402",
        "400,401,402",
        "400\n401 402\n",
        "\ufeffnm\r\n400 # first\r\n\r\n401\r\n402",
        "400.0\t5.5\n401.0\t5.5\n402.0\t5.6\n",
        "pixel,nm\n0,400\n1,401\n2,402\n",
        "index,wavelength\n0,400\n1,401\n2,402\n",
        "239,400\n240,401\n241,402\n",
        "Environment test, 17 mm lens\n400\n401\n402",
        "nm cm-1\n400 25000\n401 24938\n402 24876",
        "0.4\n0.401\n0.402",
        "0,400\n0,401\n0,402",
        "1 0.4\n2 0.401\n3 0.402",
        "# Angstrom\n4000\n4010\n4020",
        "band  centre (Angstrom)\n1 4000\n2 4010\n3 4020",
        "ENVI\nwavelength units = um\nwavelength = {0.4, 0.401, 0.402}",
    ],
    (400.5, 403.25, 406): [
        "400,5\n403,25\n406,0\n",
        "400,5\n403,25\n406\n",
        "400,5 403,25 406,0",
        "400,5, 403,25, 406,0",
        "400,5\t5,5\n403,25\t5,5\n406,0\t5,6\n",
        "0;400,5\n1;403,25\n2;406,0\n",
    ],
    (400.25, 401.25, 402.25): ["400,250\n401,250\n402,250"],
    (400, 500, 600, 700): ["400 500\n600 700", "400,500\n600,700", "400, 500,\n600, 700"],
}


@pytest.mark.parametrize(("text", "expected"), [(text, nm) for nm, texts in LAYOUTS.items() for text in texts])
def test_a_url_and_the_flag_read_the_same_layouts(tmp_path, text, expected):
    path = written(tmp_path, text)
    assert as_url_option(path, len(expected)) == as_flag(path, len(expected)) == list(expected)


def test_a_numpy_file(tmp_path):
    np.save(tmp_path / "nm.npy", [400, 500])
    assert as_url_option(tmp_path / "nm.npy", 2) == [400, 500]


@pytest.mark.parametrize("read", [as_url_option, as_flag])
@pytest.mark.parametrize("text", ["400.0 5.5\n405.0 5.5\n410.0 5.6", "400,5\n405,5\n410,5", "0,400\n1,405\n2,410"])
def test_a_file_for_half_as_many_bands_is_not_read_across_its_columns(tmp_path, read, text):
    with pytest.raises(InputError, match=r"but (found )?3"):
        read(written(tmp_path, text), 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("400\n500\n", "expected 3 wavelengths"),
        ("0\n1\n2\n", "only band numbers"),
        ("30\n40\n45\n", "Give nanometres"),
        ("400\nnan\n402\n", "band 1 has nan"),
        ("cm-1\n4000\n0\n5000\n", "band 1 has inf"),
        ("400\nlots\n402\n", "found 'lots'"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        as_url_option(written(tmp_path, text), 3)


@pytest.mark.parametrize("polynomial", ["400,2,0.5", [400, 2, 0.5]])
def test_polynomial_from_a_url_or_a_station_file(polynomial):
    settings = parse_settings(WavelengthSettings, {"wavelength_polynomial": polynomial}, "here")
    assert settings.wavelengths_nm(3).tolist() == [400, 402.5, 406]
