import re
import socket
import struct
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import clock_ns
from edgehsi.core.source import Address
from edgehsi_sim.firmware.faults import Fault, Faults
from edgehsi_sim.firmware.tcp_sender import encode_line
from tests.drivers.rigs_serial import numbered_line, open_address, reading, tcp_rig, wait_until

DOCS = Path(__file__).parents[2] / "docs" / "tcp.md"
DAMAGING = [Fault.LOST, Fault.INCOMPLETE, Fault.CORRUPT, Fault.EXTRA]
BARE = {"bands": "16", "samples": "24", "dtype": "uint16"}


@contextmanager
def serving(*steps, **options):
    """The address of a sender that sends each bytes object and waits for each event, then closes."""
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(30)

        def serve():
            with suppress(ConnectionError), server.accept()[0] as connection:
                for step in steps:
                    step.wait(30) if isinstance(step, threading.Event) else connection.sendall(step)

        served = pool.submit(serve)
        yield Address("tcp", str(server.getsockname()[1]), options)
        served.result()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def frames(count):
    return [encode_line(numbered_line(i), i) for i in range(count)]


def documented(language):
    return re.search(rf"```{language}\n(.*?)```", DOCS.read_text(), re.DOTALL)[1]


@contextmanager
def listening(caplog, send, **options):
    """A reader of a source that listens, to which `send(port)` sends."""
    port = free_port()
    caplog.set_level("INFO")

    def send_when_ready():
        wait_until(lambda: "Waiting for a sender" in caplog.text)
        send(port)

    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(send_when_ready)
        with reading(Address("tcp", f":{port}", {"listen": "true", "live": "false", **options})) as reader:
            assert isinstance(reader.read_to_end(), EOFError)
        sent.result()
    yield reader


def test_the_python_sender_in_the_docs(caplog):
    def send(port):
        scope = {"camera_frames": lambda: map(numbered_line, range(5))}
        exec(documented("python").replace("5600", str(port)), scope)

    with listening(caplog, send) as reader:
        assert len(reader.lines) == reader.total == 5
        assert reader.wrong_lines(numbered_line) == []


@pytest.mark.slow
def test_the_c_sender_in_the_docs(caplog, tmp_path):
    (tmp_path / "send.c").write_text(
        documented("c")
        + """
        #include <arpa/inet.h>
        #include <stdlib.h>
        int main(int argc, char **argv) {
            struct sockaddr_in to = {AF_INET, htons(atoi(argv[argc - 1])), {htonl(INADDR_LOOPBACK)}, {0}};
            int link = socket(AF_INET, SOCK_STREAM, 0);
            uint16_t pixels[] = {1, 2, 3, 4, 5, 600};
            return connect(link, (struct sockaddr *)&to, sizeof to)
                || !send_line(link, pixels, 2, 3, 7) || !send_line(link, pixels, 2, 3, 10);
        }"""
    )
    subprocess.run(["cc", "-Wall", "-Werror", "send.c", "-o", "send"], cwd=tmp_path, check=True)
    with listening(caplog, lambda port: subprocess.run([tmp_path / "send", str(port)], check=True)) as reader:
        assert list(reader.lines) == [0, 3]
        assert reader.lines[3].tolist() == [[1, 2, 3], [4, 5, 600]]


def test_only_the_named_peer_may_send(caplog):
    def send(port):
        for number, origin in enumerate(["127.0.0.3", "127.0.0.2"]):
            with socket.create_connection(("127.0.0.1", port), source_address=(origin, 0)) as link:
                link.sendall(frames(2)[number])

    with listening(caplog, send, peer="127.0.0.2") as reader:
        np.testing.assert_array_equal(reader.lines[0], numbered_line(1))
        assert "turned away 127.0.0.3" in caplog.text


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "float32"])
@pytest.mark.parametrize("bare", [False, True])
def test_data_types(dtype, bare):
    line = (numbered_line(0) - 2000.5 * (dtype[0] != "u")).astype(dtype)
    options = BARE | {"dtype": dtype} if bare else {}
    with serving(line.tobytes() if bare else encode_line(line, 0), **options) as address, reading(address) as reader:
        assert reader.source.info.dtype == dtype
        np.testing.assert_array_equal(reader.next_line(), line)
        assert "closed the connection" in str(reader.read_to_end())


@pytest.mark.parametrize("fault", [*DAMAGING, Fault.STALLED])
def test_counts_balance(tmp_path, fault):
    script = [None, *np.random.default_rng(0).choice([None, None, fault], 200), None]
    faults = Faults(script=script, stall_s=0.002)
    with tcp_rig(tmp_path, lines=202, rate_hz=None, faults=faults, live="false") as rig, reading(rig.address) as reader:
        assert isinstance(reader.read_to_end(), EOFError)
    assert reader.total == faults.sent == 202
    assert reader.wrong_lines(rig.expected) == []
    assert list(reader.lines) == [i for i, fate in enumerate(script) if fate in (None, Fault.STALLED)]
    assert not (reader.corrupt if fault is Fault.LOST else reader.missing > 0.1 * reader.corrupt)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.lists(st.sampled_from([None, *DAMAGING]), max_size=15), st.integers(0, 2**32), st.integers(1, 5))
def test_any_damage_to_small_lines_is_counted(script, seed, samples):
    script = [None, *script, None]
    faults = Faults(script=script, seed=seed)
    line = lambda i: numbered_line(i)[:2, :samples]  # noqa: E731
    stream = b"".join(faults.strike(encode_line(line(i), i))[1] for i in range(len(script)))
    with serving(stream) as address, reading(address) as reader:
        reader.read_to_end()
    assert reader.total == len(script)
    assert reader.wrong_lines(line) == []
    assert set(reader.lines) >= {i for i, fate in enumerate(script) if not fate}


@pytest.mark.parametrize("lacking", range(1, 9))
def test_a_trailer_cut_short_borrows_nothing_from_the_next_line(lacking):
    first, second, third = frames(3)
    with serving(first, second[:-lacking], third) as address, reading(address) as reader:
        reader.read_to_end()
    assert (list(reader.lines), reader.corrupt) == ([0, 2], 1)


def test_a_damaged_first_line_is_counted_like_any_other():
    first, second = frames(2)
    with serving(first[:500], second) as address, reading(address) as reader:
        reader.read_to_end()
    assert (list(reader.lines), reader.corrupt) == ([1], 1)


def test_a_short_line_without_a_crc_is_not_filled_from_the_next():
    first, second, third = (frame[:-8] + b"\0\0\0\0OVER" for frame in frames(3))
    with serving(first, second[:100] + second[102:], third) as address, reading(address) as reader:
        reader.read_to_end()
    assert (list(reader.lines), reader.corrupt) == ([0, 2], 1)


def test_unplugged_in_mid_line_and_back(tmp_path):
    faults = Faults(script=[None, None, Fault.UNPLUGGED], away_s=60)
    with tcp_rig(tmp_path, rate_hz=None, faults=faults) as rig:
        with reading(rig.address) as reader:
            assert isinstance(reader.read_to_end(), DeviceError)
        assert (len(reader.lines), reader.corrupt, faults.sent) == (2, 1, 3)
        rig.unplug()
        rig.replug()
        with reading(rig.address) as reader:
            np.testing.assert_array_equal(reader.next_line(), rig.expected(3))


@pytest.mark.parametrize("bare", [False, True])
def test_half_a_line_is_kept_for_the_next_read(bare):
    first, second = (numbered_line(i).tobytes() for i in range(2)) if bare else frames(2)
    go = threading.Event()
    with serving(first + second[:300], go, second[300:], second[:9], **BARE if bare else {}) as address:  # noqa: SIM117
        with reading(address) as reader:
            reader.next_line()
            assert [reader.read(0.02), reader.read(0)] == [None, None]
            go.set()
            reader.read_to_end()
    assert (len(reader.lines), reader.corrupt, reader.wrong_lines(numbered_line)) == (2, 1, [])


@pytest.mark.parametrize(("age_us", "taken_ns"), [(2_000_000, 2e9), (2**32 - 1, 10e9)])
def test_age_dates_a_line_back_within_reason(age_us, taken_ns):
    with serving(encode_line(numbered_line(0), 0, age_us)) as address:
        before = clock_ns()
        with reading(address) as reader:
            assert before <= reader.read(30).clock_ns + taken_ns <= clock_ns()


def test_a_change_of_shape_ends_in_an_error():
    others = [encode_line(numbered_line(i).reshape(24, 16), i) for i in range(1, 40)]
    with serving(*frames(1), *others) as address, reading(address) as reader:
        assert "keeps to the shape" in str(reader.read_to_end())
    assert len(reader.lines) == 1


def header(version=1, code=12, bands=16, samples=24):
    return struct.pack("<4sHHIIII", b"EHSI", version, code, bands, samples, 0, 0)


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (bytes(800), "For bare lines, give bands, samples and dtype"),
        (header(version=2), "format version 1, but found 2"),
        (header(code=5), "data types"),
        (header(bands=0), "found 0 by 24"),
        (header(bands=2**32 - 1, samples=2**32 - 1), "at most 64 MiB"),
        (header(bands=16_384, samples=262_144), "at most 64 MiB"),
        (header() + bytes(2000), "trailer is not where"),
        (header(), "closed the connection before a whole line"),
    ],
    ids=range(8),
)
def test_a_bad_first_line(stream, message):
    with serving(stream) as address, pytest.raises(DeviceError, match=message):
        open_address(address)


def test_headers_are_not_taken_for_bare_lines():
    with serving(*frames(2), **BARE) as address, reading(address) as reader:
        assert "found a header" in str(reader.read_to_end())
    assert not reader.lines


def test_a_silent_sender():
    done = threading.Event()
    with serving(done, timeout_s=0.1) as address:
        with pytest.raises(DeviceError, match=r"no whole line came within 0\.1 s"):
            open_address(address)
        done.set()


def test_nobody_at_the_other_end():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        target = f"127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(DeviceError, match="Start the sender first"):
            open_address(Address("tcp", target))
        with pytest.raises(DeviceError, match="cannot listen there"):
            open_address(Address("tcp", target, {"listen": True}))
    with pytest.raises(DeviceError, match=r"no sender connected within 0\.05 s"):
        open_address(Address("tcp", target, {"listen": True, "timeout_s": 0.05}))


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("", {}, "tcp://PORT"),
        ("localhost", {}, "tcp://PORT"),
        ("70000", {}, "tcp://PORT"),
        ("", {"bands": 5}, "all of bands, samples and dtype"),
        ("", {"bands": 16384, "samples": 16384, "dtype": "uint8"}, "64 MiB"),
        ("", {"peer": "127.0.0.2"}, "needs listen=true"),
        ("0.0.0.0:5600", {"listen": True}, "Add peer=ADDRESS"),
        ("5600", {"listen": True, "peer": "192.0.2.1"}, "could never connect"),
    ],
)
def test_bad_addresses(target, options, message):
    with pytest.raises(InputError, match=message):
        open_address(Address("tcp", target, options))
