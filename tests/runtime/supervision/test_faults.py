"""Each fault of the picture raises its own alarm and no other, in a file that is sorted as fast as it goes."""

import re
from pathlib import Path

import numpy as np
import pytest

from edgehsi.core.alarms import AlarmKind
from edgehsi.runtime.supervision import inspector
from tests.commands import cli, cli_json, refusal
from tests.runtime.plant import (
    DARK,
    EJECT,
    POSITION,
    RATE_HZ,
    SAMPLES,
    SPECTRA,
    WHITE,
    bare_belt,
    flakes,
    replayed,
    train,
)

FROM_LINE = 3 * RATE_HZ
COLUMN = np.arange(SAMPLES)
TILT = (0.9 + 0.2 * POSITION)[:, None]
WATER = 10 ** (-0.15 * np.exp(-(((POSITION - 0.85) / 0.07) ** 2)))


def of_flakes(spectrum):
    return lambda line: np.where(line.mean(axis=0) > 0.3, np.reshape(spectrum, (-1, 1)), line)


def run(folder, fault, tables=EJECT, seconds=13, until_line=10**9, scene=flakes):
    rng = np.random.default_rng(0)

    def faulty(number):
        line = fault(scene(number)) if FROM_LINE <= number < until_line else scene(number)
        return line + rng.normal(0, 0.001, line.shape)

    return cli_json("run", replayed(folder, faulty, seconds, tables))


FAULTS = {
    "clean": (lambda line: line, None),
    "a lamp that sags a little": (lambda line: 0.9 * line, None),
    "a dim lamp": (lambda line: 0.6 * line, "light-level"),
    "a bright lamp": (lambda line: 1.4 * line, "light-level"),
    "no lamp": (lambda line: 0 * line, "no-light"),
    "a red lamp": (lambda line: TILT * line, "light-colour"),
    "a warm detector": (lambda line: line + 60 / (WHITE - DARK), "dark-drift"),
    "a cold detector": (lambda line: line - 60 / (WHITE - DARK), "dark-drift"),
    "dust": (lambda line: np.where((COLUMN > 20) & (COLUMN < 24), 0.2, 1) * line, "columns-changed"),
    "a dead column": (lambda line: (COLUMN != 27) * line, "columns-changed"),
    "a sheet over the belt": (lambda line: np.tile(SPECTRA["PE"][:, None], SAMPLES), "belt-not-seen"),
    "a flood of light": (lambda line: 100 * line.clip(0, 0.1), "pixels-unreadable"),
    "glints": (of_flakes(3), "pixels-saturated"),
    "wet flakes": (of_flakes(SPECTRA["PVC"] * WATER), "material-changed"),
    "black flakes": (of_flakes(SPECTRA["PVC"] / 6), "objects-unseen"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_raises_its_own_alarm_within_ten_seconds(tmp_path, name):
    fault, code = FAULTS[name]
    assert run(tmp_path, fault)["alarms_raised"] == ({code: 1} if code else {})


def test_an_alarm_is_logged_with_its_code_and_clears_when_the_fault_has_gone(tmp_path):
    path = replayed(tmp_path, lambda number: flakes(number) * (0.5 if 600 <= number < 1600 else 1), 13)
    done = cli("--log-json", "run", path, "--json")
    raised, cleared = [line for line in done.stderr.splitlines() if '"code": "light-level"' in line]
    assert "The belt is 50% as bright" in raised
    assert "has cleared" in cleared
    assert '"alarms": []' in done.stdout


@pytest.mark.parametrize("blind", ["pass", "reject"])
def test_a_sorter_without_light_is_blind_until_the_light_is_back(tmp_path, blind):
    report = run(tmp_path, lambda line: 0 * line, f"{EJECT}blind = '{blind}'", until_line=FROM_LINE + 6 * RATE_HZ)
    eject = report["eject"]
    assert 5 * RATE_HZ < eject["blind_lines"] < 8 * RATE_HZ
    assert (eject["pulses"] > 2 * eject["ejected"]) == (blind == "reject")
    assert (eject["blind"], report["alarms_raised"], report["alarms"]) == (False, {"no-light": 1}, [])


@pytest.mark.parametrize(("light", "code"), [(0, "no-light"), (0.4, "light-level"), (0.8, None)])
def test_a_lamp_that_is_wrong_from_the_start_is_judged_by_the_training(tmp_path, light, code):
    report = cli_json("run", replayed(tmp_path, lambda number: light * flakes(number), 8))
    assert report["alarm_codes"] == ([code] if code else [])


@pytest.mark.parametrize("recipe", ["mask(0.2) | mindist", "mindist | majority(3)"])
def test_the_belt_is_also_found_by_a_mask_and_behind_a_spatial_step(tmp_path, recipe):
    materials = {name: each for name, each in SPECTRA.items() if name != "belt" or "mask" not in recipe}
    train(tmp_path / "model.ehsi", materials, recipe)
    assert run(tmp_path, lambda line: 0.7 * line)["alarms_raised"] == {"light-level": 1}


def test_unknown_material_is_an_alarm_if_most_of_it_is_rejected(tmp_path):
    train(tmp_path / "model.ehsi", recipe="mindist(max_distance=0.3)")
    assert run(tmp_path, of_flakes(0.9))["alarms_raised"] == {"pixels-rejected": 1}


def test_a_black_void_behind_the_material_is_no_failed_lamp(tmp_path):
    train(tmp_path / "model.ehsi", {**SPECTRA, "belt": 0 * POSITION})
    assert run(tmp_path, lambda line: 0 * line, scene=lambda number: flakes(number) - bare_belt())["alarms"] == []


def test_limits_are_the_station_s_to_set(tmp_path):
    dim = FAULTS["a lamp that sags a little"][0]
    assert run(tmp_path, dim, f"{EJECT}[supervision]\nlight_level = 0.05")["alarm_codes"] == ["light-level"]
    assert run(tmp_path, FAULTS["no lamp"][0], f"{EJECT}[supervision]\nwatch_image = false")["alarms"] == []
    assert "no strip" in refusal("run", replayed(tmp_path, flakes, 1, f"{EJECT}[supervision]\nwhite_strip = [30, 40]"))


def with_strip(number):
    return np.where(COLUMN >= 28, 1, flakes(number))


@pytest.mark.parametrize("light", [0.45, TILT, 0.6 * TILT], ids=["level", "colour", "both"])
def test_a_white_strip_keeps_the_sort_under_a_changing_lamp(tmp_path, light):
    report = run(tmp_path, lambda line: light * line, f"{EJECT}[supervision]\nwhite_strip = [28, 31]", scene=with_strip)
    assert report["alarms_raised"] == {}
    assert report["objects"]["decisions"].keys() == {"PVC"}  # the strip is no object
    assert report["eject"]["ejected"] >= 13 * RATE_HZ // 30 - 2


def test_a_covered_strip_is_not_followed(tmp_path):
    tables = f"{EJECT}[supervision]\nwhite_strip = [28, 31]"
    report = run(tmp_path, lambda line: np.where(COLUMN >= 30, 0.5, 1) * line, tables, scene=with_strip)
    assert (report["alarm_codes"], report["alarm_severities"]) == (["white-strip"], ["warning"])
    assert report["eject"]["ejected"] == 13 * RATE_HZ // 30 + 1


def test_a_failure_of_supervision_is_an_alarm_and_sorting_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(inspector, "blindness", None)
    report = run(tmp_path, lambda line: line, seconds=3)
    assert (report["alarms_raised"].keys(), report["eject"]["ejected"]) == ({"supervision-failed"}, 20)


def test_the_manual_lists_every_alarm_with_its_bit_and_severity():
    page = (Path(__file__).parents[3] / "docs" / "supervision.md").read_text()
    listed = re.findall(r"^\| `([a-z-]+)` \| (\d+) \| (\w+) \|", page, re.MULTILINE)
    assert sorted(listed) == sorted((kind.code, str(kind.bit), str(kind.severity)) for kind in AlarmKind)
