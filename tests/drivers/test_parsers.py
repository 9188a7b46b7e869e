"""The parsers on damaged streams, cut into chunks of any size."""

import hashlib
import struct
from binascii import crc_hqx

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi.core.line import Gap, Loss
from edgehsi_drivers import csv_line, obp, zaber
from edgehsi_drivers.counting import LossCounter
from edgehsi_sim.firmware.faults import Fault, Faults

fates = st.lists(st.sampled_from([None, None, Fault.LOST, Fault.INCOMPLETE, Fault.CORRUPT, Fault.EXTRA]), max_size=12)
seeds = st.integers(0, 2**32)
chunk_sizes = st.integers(1, 300)


def parse(take, stream, chunk_size):
    received = bytearray()
    found = []
    for start in range(0, len(stream), chunk_size):
        received += stream[start : start + chunk_size]
        while (item := take(received)) is not None:
            found.append(item)
    return found


def damage(frames, script, seed):
    faults = Faults(script=script, seed=seed)
    return [faults.strike(frame)[1] for frame in frames]


def after_a_whole_line(script, pieces):
    """The valid lines, less those that are glued to one that lost its end."""
    return [i for i, fate in enumerate(script) if not fate and b"".join([b"\n", *pieces[:i]]).endswith(b"\n")]


def obp_frame(regarding, payload):
    body = bytes.fromhex("c1c0 0011 0100 0000 00101000") + struct.pack("<I6xB17xI", regarding, 1, len(payload) + 20)
    return body + payload + hashlib.md5(body + payload).digest() + bytes.fromhex("c5c4c3c2")


def test_obp_request_is_the_documented_one():
    header = bytes.fromhex("c1c0 0011 0400 0000 10001100 00000000 000000000000 01 04 10270000" + "00" * 12 + "14000000")
    frame = obp.request(0x00110010, 0, struct.pack("<I", 10_000), want_ack=True)
    assert frame == header + hashlib.md5(header).digest() + bytes.fromhex("c5c4c3c2")


@given(fates, seeds, chunk_sizes, st.lists(st.sampled_from([b"\xc1\xc0", b"\xc5\xc4\xc3\xc2", b"\x14", bytes(9)])))
def test_obp_finds_every_sound_frame_and_no_other(script, seed, chunk_size, marks):
    payload = b"".join(marks) + bytes(range(17))
    pieces = damage([obp_frame(i, payload) for i in range(len(script))], script, seed)
    replies = [reply for reply in parse(obp.take_reply, b"".join(pieces), chunk_size) if reply.checksummed]
    assert all(reply.data == payload and reply.kind == 0x00101000 for reply in replies)
    whole = [i for i, piece in enumerate(pieces) if obp_frame(i, payload) in piece]
    assert [reply.regarding for reply in replies] == whole


@given(fates, seeds, chunk_sizes, st.lists(st.integers(-9, 65535), min_size=1, max_size=30))
def test_csv_with_checksums_finds_sound_lines_and_no_other(script, seed, chunk_size, values):
    texts = [f"{i}:{','.join(str(value + i) for value in values)}".encode() for i in range(len(script))]
    pieces = damage([b"%s*%04X\r\n" % (text, crc_hqx(text, 0xFFFF)) for text in texts], script, seed)
    rows = map(csv_line.parse_row, parse(csv_line.take_line, b"".join(pieces), chunk_size))
    rows = [row for row in rows if row and row.layout == (len(values), True, True)]
    assert all((row.values - row.counter).tolist() == values for row in rows)
    assert {row.counter for row in rows} >= set(after_a_whole_line(script, pieces))


@given(fates, seeds, chunk_sizes)
def test_zaber_finds_sound_replies_and_no_other(script, seed, chunk_size):
    texts = [b"01 1 %02d OK IDLE -- %d" % (i, 1234 * i) for i in range(len(script))]
    pieces = damage([b"@%s:%02X\r\n" % (text, -sum(text) & 255) for text in texts], script, seed)
    replies = [reply for reply in parse(zaber.take_reply, b"".join(pieces), chunk_size) if reply.checksummed]
    # A sum of 8 bits lets one in 256 bursts through, so only single changed bytes and short lines are sure.
    if Fault.EXTRA not in script:
        assert all(reply.data == str(1234 * reply.regarding[2]) for reply in replies)
    assert {reply.regarding[2] for reply in replies} >= {i for i, fate in enumerate(script) if not fate}


def test_zaber_checksums_and_lines_between_replies():
    assert [zaber.checksum(text) for text in (b"1 1 04 move abs 1234", b"1 1 06 get pos")] == [b"E3", b"26"]
    stream = b"#01 1 07 some text\r\n!01 1 IDLE --\r\n@01 1 07 RJ BUSY WR BADDATA\r\n"
    assert parse(zaber.take_reply, stream, 5) == [zaber.ZaberReply((1, 1, 7), False, True, "WR", "BADDATA", False)]


@pytest.mark.parametrize(
    ("take", "pattern"),
    [(obp.take_reply, b"\xc1\xc0\x14\0\0\0"), (csv_line.take_line, b"1,"), (zaber.take_reply, b"@")],
)
def test_endless_rubbish_takes_bounded_memory(take, pattern):
    received = bytearray()
    for _ in range(12):
        received += pattern * (60_000 if take is csv_line.take_line else 1000)
        take(received)
        assert len(received) <= (csv_line.MAX_LINE_BYTES if take is csv_line.take_line else 2200)


@given(st.binary(max_size=300) | st.text("0123456789,.:*eE+- \t\r\n#", max_size=40).map(str.encode), chunk_sizes)
def test_no_bytes_make_a_parser_fail(stream, chunk_size):
    assert parse(obp.take_reply, stream, chunk_size) == parse(zaber.take_reply, stream, chunk_size) == []
    for row in filter(None, map(csv_line.parse_row, parse(csv_line.take_line, stream, chunk_size))):
        assert abs(row.values).max() < 3.5e38


def test_the_csv_checksum_is_crc16_ccitt_false():
    assert csv_line.parse_row(b"123456789*29B1").checksummed


@pytest.mark.parametrize("line", [b"1,,2", b"1 2,3", b"1_0,2", b"inf,1", b"1e39,1", b"1;2", b",", b"1,2*12", b"1:2:3"])
def test_csv_refuses(line):
    assert csv_line.parse_row(line) is None


@pytest.mark.parametrize(
    ("before", "damaged", "after", "corrupt", "missing"),
    [
        (99, 0, 105, 0, 5),
        (7, 2, 9, 1, 0),  # one line split in two
        (7, 1, 10, 1, 1),  # two lines joined
        (7, 1, 8, 0, 0),  # noise between lines
        (65535, 0, 0, 0, 0),
        (500, 1, 3, 1, 0),
        (5, 0, 3_000_000_000, 0, 0),
    ],
)
def test_losses_follow_the_senders_counter(before, damaged, after, corrupt, missing):
    losses = LossCounter()
    assert losses.settle(before) == (None, 0)
    losses.damaged = damaged
    assert losses.settle(after) == (Gap(corrupt, Loss.CORRUPT) if corrupt else None, missing)
    assert losses.settle(after + 1) == (None, 0)
