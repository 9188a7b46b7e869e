import numpy as np
import pytest

from edgehsi import InputError
from edgehsi.runtime.drivers import parse_address
from edgehsi.runtime.station import load_station
from tests.commands import cli_json, refusal
from tests.support import read_map

STATION = """version = 1
model = "model.ehsi"  # für das Band

[source]
url = "scan.hdr"
lines = 50

[calibration]
dark = "d.hdr"
white = "w.hdr"

[output]
map = "out/map.hdr"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_paths_count_from_the_file_and_flags_win(scan, tmp_path, encoding):
    (tmp_path / "line.toml").write_text(STATION, encoding, newline="\r\n")
    assert cli_json("run", tmp_path / "line.toml", "--lines", 20)["lines"] == 20
    assert np.array_equal(read_map(tmp_path / "out/map.hdr"), scan.truth[:20])


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("lines = 50", "line = 50", "no setting 'source.line'. Did you mean 'lines'"),
        ("[output]", "[outputs]", "Did you mean 'output'"),
        ("lines = 50", "lines = -1", "source.lines: Input should be greater than or equal to 1, but found -1"),
        ("lines = 50", "rate_hz = 0,5", r"not valid TOML.*line 6"),
        ('url = "scan.hdr"', "", "'source.url' is missing"),
        ('"d.hdr"', r'"C:\refs\b.hdr"', "single quotes"),
        ("version = 1", "version = 2", "Upgrade"),
        ("[output]", "[bus]\npublish = 'http://x'\n[output]", "bus.publish.*not an endpoint"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, told):
    (tmp_path / "line.toml").write_text(STATION.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"line.toml.*{told}"):
        load_station(str(tmp_path / "line.toml"), {})


def test_urls(tmp_path, scan):
    address = parse_address("STS:///dev/a%20b?baud=9600&map_file=x+y.txt", {"average": 2}, tmp_path)
    assert (address.scheme, address.target) == ("sts", "/dev/a b")
    assert address.options == {"baud": "9600", "map_file": str(tmp_path / "x+y.txt"), "average": 2}
    assert parse_address("C://scans/a.hdr") is None
    assert "Did you mean 'genicam'" in refusal("run", "genicom://", "--model", scan.model)
