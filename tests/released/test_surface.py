"""Commands, flags, steps, settings and Python signatures that were released must stay."""

import json
from pathlib import Path

import pytest

import edgehsi.plugins
from tests.released.surface import describe

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


def breaks(released, current):
    for name, then in released.items():
        if name not in current:
            yield f"{name} has gone"
            continue
        yield from (f"{name} has lost {each}" for each in then["offers"] if each not in current[name]["offers"])
        yield from (f"{name} now requires {each}" for each in current[name]["requires"] if each not in then["requires"])


def test_nothing_released_has_vanished_or_become_required():
    assert RELEASES
    current = describe()
    for release in RELEASES:
        assert list(breaks(json.loads(release.read_text()), current)) == [], release.name


def test_each_kind_of_break_is_noticed():
    released = {"command a": {"offers": ["--x", "--y"], "requires": []}, "step b": {"offers": [], "requires": []}}
    current = {"command a": {"offers": ["--y", "--z"], "requires": ["--z"]}, "step c": {"offers": [], "requires": []}}
    assert list(breaks(released, current)) == [
        "command a has lost --x",
        "command a now requires --z",
        "step b has gone",
    ]


@pytest.mark.parametrize("name", edgehsi.plugins.__all__)
def test_what_plugins_exports_is_documented(name):
    assert f"`{name}`" in (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
