import numpy as np
import pytest
from harvesters.util.pfnc import Dictionary, dict_by_names
from hypothesis import given
from hypothesis import strategies as st

from edgehsi_drivers.camera.pixels import BY_NAME, FORMATS, unpacker


def decode(name, raw, height, width, padding=0):
    frame = np.full((height, width), 0xEEEE, np.uint16)
    return frame if unpacker(BY_NAME[name], padding)(np.frombuffer(raw, np.uint8), frame) else None


@pytest.mark.parametrize(
    ("name", "raw", "pixels"),
    [
        ("Mono8", "01 ff", [1, 255]),
        ("Mono10", "ff 03 01 02", [0x3FF, 0x201]),
        ("Mono12", "bc 0a 23 01", [0xABC, 0x123]),
        ("Mono16", "cd ab ff ff", [0xABCD, 0xFFFF]),
        ("Mono12p", "bc 3a 12", [0xABC, 0x123]),
        ("Mono12Packed", "ab 3c 12", [0xABC, 0x123]),
        ("Mono12p", "bc 3a 12 ef 0d", [0xABC, 0x123, 0xDEF]),
        ("Mono12Packed", "ab 3c 12 de 0f", [0xABC, 0x123, 0xDEF]),
        # 0x3FF | 0x001 << 10 | 0x2AA << 20 | 0x155 << 30 = 0x556AA007FF
        ("Mono10p", "ff 07 a0 6a 55", [0x3FF, 0x001, 0x2AA, 0x155]),
    ],
)
def test_worked_vectors(name, raw, pixels):
    assert decode(name, bytes.fromhex(raw), 1, len(pixels)).tolist() == [pixels]


@pytest.mark.parametrize("pixel_format", FORMATS, ids=lambda each: each.name)
def test_agrees_with_harvesters(pixel_format):
    assert pixel_format.code == dict_by_names[pixel_format.name]
    raw = np.random.default_rng(0).bytes(pixel_format.size_bytes(6 * 40))
    theirs = Dictionary.get_proxy(pixel_format.name).expand(np.frombuffer(raw, np.uint8))
    np.testing.assert_array_equal(decode(pixel_format.name, raw, 6, 40).ravel(), theirs)


@given(st.sampled_from([10, 12]), st.integers(1, 5), st.integers(1, 70), st.integers(0, 9))
def test_any_width_and_padding(bits, height, width, padding):
    frame = np.random.default_rng(width).integers(0, 1 << bits, (height, width))
    rows = frame if padding else frame.reshape(1, -1)
    packed = [np.packbits(row[:, None] >> np.arange(bits) & 1, bitorder="little").tobytes() for row in rows]
    raw = (b"\xa5" * padding).join(packed)
    np.testing.assert_array_equal(decode(f"Mono{bits}p", raw, height, width, padding), frame)
    assert decode(f"Mono{bits}p", raw[:-1], height, width, padding) is None
