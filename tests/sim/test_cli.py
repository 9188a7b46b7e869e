"""`edgehsi-sim` as a user runs it."""

import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from edgehsi.formats.opening import open_data
from edgehsi_sim.source import SimSettings, SimSource
from tests.drivers.rigs_serial import address_of, open_address, reading

COMMAND = Path(sys.executable).with_name("edgehsi-sim")
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


class Simulator:
    def __init__(self, process):
        self.process = process
        self.address = address_of(process.stdout.readline().rstrip("\n"))

    def type(self, word, answer="Done"):
        print(word, file=self.process.stdin, flush=True)
        assert any(answer in line for line in self.process.stderr)

    def last_words(self):
        assert self.process.wait(30) == 0
        assert self.process.stdout.read() == ""
        return self.process.stderr.read()


@contextmanager
def simulator(*arguments):
    with subprocess.Popen([COMMAND, *map(str, arguments)], **PIPES) as process:
        try:
            yield Simulator(process)
        finally:
            process.terminate()


def nearest(table, spectrum):
    cosines = table.values @ spectrum / np.linalg.norm(table.values, axis=1)
    return table.names[cosines.argmax()]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [["sts", "--baud", 921600], ["chromation"], ["csv-serial", "--rate", 0]], ids=str)
def test_from_nothing_to_labels(tmp_path, kind):
    paths = tmp_path / "table.csv", tmp_path / "raw.csv"
    with simulator(*kind, "--table", paths[0], "--raw-table", paths[1]) as sim:
        table, raw_table = map(open_data, paths)
        seen = {}
        with reading(sim.address) as reader:
            np.testing.assert_allclose(table.bands.wavelengths_nm, reader.source.info.bands.wavelengths_nm, atol=1e-3)
            for view in ("dark", "white", *set(table.names)):
                sim.type(view)
                seen[view] = reader.next_line()[:, 0]
        dark = seen.pop("dark")
        white = seen.pop("white")
        assert len(seen) == 5
        for name, counts in seen.items():
            assert nearest(table, (counts - dark) / (white - dark)) == nearest(raw_table, counts) == name
        sim.process.send_signal(signal.SIGTERM)
        assert "frames sent" in sim.last_words()
    assert not Path(sim.address.target).parent.exists()


@pytest.mark.slow
def test_a_users_spectra_and_typed_faults(tmp_path):
    spectra = tmp_path / "mine.csv"  # the materials "white" and "quit" must not take over those words
    spectra.write_text("class,400,700,1030\nramp,0.1,0.4,0.73\nwhite,0.5,0.5,0.5\nquit,0.2,0.2,0.2\n")
    with simulator("csv-serial", "--rate", 0, "--spectra", spectra, "--port", tmp_path / "a port") as sim:
        sim.type("rampe", answer="Did you mean 'ramp'")
        with reading(sim.address) as reader:
            sim.type("white")
            white = reader.next_line()
            sim.type("ramp")
            sim.type("extra")
            ratio = (reader.next_line() - 124) / (white - 124)
            np.testing.assert_allclose(ratio[:, 0], np.linspace(0.1, 0.73, 64), rtol=0.2, atol=0.02)
            assert reader.corrupt == 1
            sim.type("unplug")
            assert "the port has gone" in str(reader.read_to_end())
        sim.type("replug")
        open_address(sim.address).close()
        print("quit", file=sim.process.stdin, flush=True)
        assert "of which 1 extra" in sim.last_words()


def test_the_stage_outlives_its_input():
    with simulator("stage") as sim:
        sim.process.stdin.close()
        with closing(open_address(sim.address)) as stage:
            assert stage.position_mm() == 5


@pytest.mark.slow
def test_tcp_replays_a_cube(tmp_path):
    cube = np.random.default_rng(0).integers(0, 4096, (40, 3, 5), dtype=np.uint16)
    cube.astype(">u2").tofile(tmp_path / "scan.raw")
    header = "samples = 5\nlines = 40\nbands = 3\ndata type = 12\ninterleave = bil\nbyte order = 1"
    (tmp_path / "scan.hdr").write_text(f"ENVI\n{header}\nwavelength = {{500.5, 600, 700}}\n")
    with simulator("tcp", tmp_path / "scan.hdr", "--rate", 0, "--fault", "corrupt=0.2") as sim:
        with reading(sim.address) as reader:
            assert isinstance(reader.read_to_end(), EOFError)
            with pytest.raises(subprocess.TimeoutExpired):  # its wavelength file must last until we are done
                sim.process.wait(0.3)
        assert reader.source.info.bands.wavelengths_nm.tolist() == [500.5, 600, 700]
        assert reader.wrong_lines(cube.__getitem__) == []
        assert f"40 frames sent, of which {40 - len(reader.lines)} corrupt" in sim.last_words()
        assert reader.total == 40


@pytest.mark.slow
def test_tcp_sends_the_conveyor():
    with simulator("tcp", "--seed", 3) as sim, reading(sim.address) as reader:
        np.testing.assert_array_equal(reader.next_line(), SimSource(SimSettings(seed=3)).line(0))
        sim.type("dark")
        while reader.next_line().mean() > 200:
            assert reader.total < 2000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sts", "--fault", "corupt=0.1"], "Did you mean 'corrupt'"),
        (["tcp", "absent.hdr"], "absent.hdr"),
        (["sts", "--spectra", "a.csv", "--table", "a.csv"], "would be overwritten"),
    ],
)
def test_bad_input_is_one_line(tmp_path, arguments, message):
    (tmp_path / "a.csv").touch()
    done = subprocess.run([COMMAND, *arguments], capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


@pytest.mark.slow
def test_the_command_line_loads_nothing_heavy():
    check = "import sys, edgehsi_sim.cli; sys.exit(' '.join({'numpy', 'numba', 'pydantic'} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", check], check=True)
