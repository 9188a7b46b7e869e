import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.settings import parse_settings
from edgehsi_drivers.wavelengths import WavelengthSettings


def from_text(tmp_path, text):
    path = tmp_path / "nm.txt"
    path.write_text(text)
    return WavelengthSettings(wavelengths=path).wavelengths_nm(3).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "400\n401\n402\n",
        "400, 401, 402",
        "\ufeffnm\r\n400 # first\r\n\r\n401\r\n402",
        "400.0\t5.5\n401.0\t5.5\n402.0\t5.6\n",
        "pixel,nm\n0,400\n1,401\n2,402\n",
        "239,400\n240,401\n241,402\n",
    ],
)
def test_layouts(tmp_path, text):
    assert from_text(tmp_path, text) == [400, 401, 402]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("400\n500\n", "expected 3 wavelengths"),
        ("400,5\n403,25\n406,0\n", "decimal comma"),
        ("0.4\n0.5\n0.6\n", "Give nanometres"),
        ("400\nnan\n402\n", "band 1 has nan"),
        ("400\nlots\n402\n", "found 'lots'"),
        ("400\n401 402\n", "unequal length"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize("polynomial", ["400,2,0.5", [400, 2, 0.5]])
def test_polynomial_from_a_url_or_a_station_file(polynomial):
    settings = parse_settings(WavelengthSettings, {"wavelength_polynomial": polynomial}, "here")
    assert settings.wavelengths_nm(3).tolist() == [400, 402.5, 406]
