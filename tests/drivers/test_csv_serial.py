import ctypes
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.source import HasExposure
from edgehsi_drivers.csv_line import parse_row
from edgehsi_sim.firmware.board import Board
from edgehsi_sim.firmware.csv_sensor import CsvFirmware
from edgehsi_sim.firmware.faults import Fault, Faults
from tests.drivers.rigs_serial import BAUD, Rig, bench_for, csv_rig, open_address, reading, wait_until

DAMAGING = dict.fromkeys([Fault.LOST, Fault.INCOMPLETE, Fault.CORRUPT, Fault.EXTRA, Fault.STALLED], 0.05)


def number_of(line, rig):
    return next(i for i in range(-rig.probes, rig.device.light.taken) if np.array_equal(line, rig.expected(i)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_counts_balance_for_a_sensor_that_streams(tmp_path, seed):
    with csv_rig(tmp_path, rate_hz=300) as rig, reading(rig.address) as reader:
        first = number_of(reader.next_line(), rig)
        faults = rig.device.faults = Faults(DAMAGING, seed, stall_s=0.01)
        reader.read_until(lambda: faults.sent > 100)
        # Every line sits at its own place, so whatever lies between has been counted, once.
        assert reader.wrong_lines(lambda number: rig.expected(first + number)) == []
        assert reader.corrupt > 0 < reader.missing


def test_lines_from_before_the_start_are_not_delivered(tmp_path):
    with csv_rig(tmp_path, rate_hz=300, plain=True) as rig, reading(rig.address) as reader:
        piled_up = rig.device.light.taken + 6
        wait_until(lambda: rig.device.light.taken > piled_up)
        reader.source.start()
        assert number_of(reader.next_line(), rig) + rig.probes >= piled_up
        assert reader.total == 1


def test_a_streaming_sensor_changes_exposure_before_the_next_line(tmp_path):
    bench = bench_for(CsvFirmware)
    bench.show("white")
    with csv_rig(tmp_path, bench, rate_hz=300) as rig, reading(rig.address) as reader:
        assert reader.next_line().max() < 1000
        before = reader.source.info
        reader.source.set_exposure(30_000)
        longer_s = (30_000 - before.exposure_us) / 1e6
        assert reader.source.info.max_silence_s == pytest.approx(before.max_silence_s + longer_s)
        assert reader.next_line().max() == reader.source.info.saturation == 4095


class Sketch(Board):
    """Answers each request with the next of its texts."""

    scheme = "csv-serial"

    def __init__(self, path, *texts):
        super().__init__(path, BAUD)
        self.texts = list(texts)

    def handle(self, received):
        if received.endswith(b"SPEC.READ?\n") and self.texts:
            received.clear()
            self.send(self.texts.pop(0))


def sketch_address(sketch, **options):
    return Rig(sketch, {"request": "SPEC.READ?", "timeout_s": 0.3} | options).address


def test_a_typical_sketch(tmp_path):
    wavelengths = tmp_path / "nm.txt"
    wavelengths.write_text("410\n435\n460\n")
    texts = [b"", b"Sensor v1.2 ready\r\n", b"2,3,\r\n", b"1,2,3,\r\n", b"1,2,3,\r\n"]
    texts += [b"# 21.5 C\r\n\r\n-1.5, 2e3 ,3,\r\n", b"1,2,\r\n", b"1,nan,3\r\n", b"1,2,3*0000\r\n", b"4,5,6\n"]
    with Sketch(tmp_path / "tty", *texts) as sketch, reading(sketch_address(sketch, wavelengths=wavelengths)) as reader:
        assert not isinstance(reader.source, HasExposure)
        assert reader.source.info.bands.wavelengths_nm.tolist() == [410, 435, 460]
        assert [reader.next_line()[:, 0].tolist() for _ in range(2)] == [[-1.5, 2000, 3], [4, 5, 6]]
        assert reader.corrupt == 3


def test_a_sensor_that_prints_something_else_is_quoted(tmp_path):
    with Sketch(tmp_path / "tty", *[b"R[12] G[40]\n"] * 50) as sketch, pytest.raises(DeviceError, match=r"'R\[12\] G"):
        open_address(sketch_address(sketch))


def test_a_wavelength_file_of_another_length(tmp_path):
    wavelengths = tmp_path / "nm.txt"
    wavelengths.write_text("410\n435\n")
    with (
        Sketch(tmp_path / "tty", *[b"1,2,3\n"] * 2) as sketch,
        pytest.raises(InputError, match=r"expected 3 .* found 2"),
    ):
        open_address(sketch_address(sketch, wavelengths=wavelengths))


@pytest.mark.slow
def test_the_lines_and_the_checksum_code_in_the_docs(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "spectrometers.md").read_text(encoding="utf-8")
    lines, code = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("text", "c"))
    plain, full = (line.encode() for line in lines.splitlines())
    assert [parse_row(line).layout for line in (plain, full)] == [(4, False, False), (4, True, True)]
    (tmp_path / "crc.c").write_text(f"#include <stdint.h>\n{code}")
    subprocess.run(["cc", "-shared", "-fPIC", "crc.c", "-o", "crc.so"], cwd=tmp_path, check=True)
    assert ctypes.CDLL(tmp_path / "crc.so").crc16(full[:-5]) & 0xFFFF == int(full[-4:], 16)
