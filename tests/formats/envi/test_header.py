from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi import InputError
from edgehsi.formats.envi.header import format_header, name_fields, parse_header
from edgehsi.reports.file_info import describe_file

ENTRIES = {
    "samples": "5",
    "lines": "7",
    "bands": "3",
    "data type": "12",
    "interleave": "bip",
    "byte order": "1",
    "wavelength units": "µm",
    "wavelength": ["0.4", "0.55", "1"],
    "bbl": ["1", "0", "1"],
    "description": ["a = b {nested}", "lines = 3"],
}


@st.composite
def untidy_headers(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    lines = [pick("ENVI", "envi ", "\nENVI")]
    for key, value in draw(st.permutations(list(ENTRIES.items()))):
        if isinstance(value, list):
            between = pick(",", " , ", ",\n", "\n,", "\t", "\n; a remark }\n,")
            value = pick("{", "{\n", "{\n,", "\n{ ") + between.join(value) + pick("}", ",}", "\n}  ")
        lines.append(pick(key, key.upper(), f"  {key.title()}") + pick("=", " = ", "\t=   ") + value)
        lines += pick([], [""], [";bands = 9"], ["sensor type ="], ["fwhm = {}"], ["header offset = "])
    return (
        "\n".join(lines)
        .replace("\n", pick("\n", "\r\n", "\r"))
        .encode(pick("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"))
    )


@pytest.mark.slow
@given(content=untidy_headers())
def test_an_untidy_header_reads_as_the_clean_one(tmp_path_factory, content):
    folder = tmp_path_factory.mktemp("header")
    (folder / "a.hdr").write_bytes(content)
    report = describe_file(folder / "a.hdr")
    keys = ("lines", "samples", "bands", "dtype", "interleave", "wavelengths_nm", "bad_bands")
    assert [report[key] for key in keys] == [7, 5, 3, "uint16", "bip", [400, 550, 1000], [2]]


@pytest.mark.slow
@given(content=untidy_headers(), start=st.integers(0, 300), cut=st.integers(0, 30), junk=st.binary(max_size=6))
def test_a_damaged_header_is_read_or_refused_but_never_crashes(tmp_path_factory, content, start, cut, junk):
    folder = tmp_path_factory.mktemp("header")
    (folder / "a.hdr").write_bytes(content[:start] + junk + content[start + cut :])
    with suppress(InputError):
        assert describe_file(folder / "a.hdr")["data_missing"]


hostile_text = st.lists(st.sampled_from([*"{},;=\n\r\t\0 %aé\u2028", "\nbands = 9\n"])).map("".join) | st.text()


@given(names=st.lists(hostile_text, min_size=2, max_size=5), text=hostile_text)
def test_no_text_breaks_out_of_its_entry(names, text):
    fields = {"description": text, "source": text, **name_fields("class names", ["a", *names]), "bands": 1}
    header = parse_header(format_header(fields), Path("a.hdr"))
    assert set(header) <= set(fields)
    assert header.integer("bands") == 1
    assert header.names("class names", len(names) + 1) == ["a", *names]


def test_a_stray_brace_in_a_description_swallows_nothing():
    header = parse_header("ENVI\ndescription = {a { b}\nbands = 3\nfwhm = {1,\n2}", Path("a.hdr"))
    assert header == {"description": "a { b", "bands": "3", "fwhm": "1,\n2"}
