"""The package of docs/plugins.md, installed with pip and used by a station."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import edgehsi
from tests.commands import cli_json

PAGE = (Path(__file__).parents[1] / "docs" / "plugins.md").read_text(encoding="utf-8")
PYPROJECT, CODE, STATION = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
RELEASED_IMPORTS = """
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.line import clock_ns
from edgehsi.core.source import Arrival, SourceInfo
from edgehsi.sinks.base import Setup as RunView, Sink
from edgehsi.sinks.ejector import Ejector
"""


def through_released_modules(code):
    code, count = re.subn(r"from edgehsi.plugins import .*", RELEASED_IMPORTS, code)
    assert count == 1
    return code.replace("class Valves:", "class Valves(Ejector):")


def install(code, folder):
    (folder / "source" / "acme").mkdir(parents=True)
    (folder / "source" / "pyproject.toml").write_text(PYPROJECT)
    (folder / "source" / "acme" / "__init__.py").write_text(code)
    offline = ["--no-index", "--no-build-isolation", "--no-deps", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site", folder / "source"]
    done = subprocess.run(pip, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder / "site"


@pytest.mark.slow
@pytest.mark.parametrize("code", [CODE, through_released_modules(CODE)], ids=["plugins", "released modules"])
def test_an_outside_package_brings_a_source_an_ejector_and_a_sink(code, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(install(code, tmp_path)), prepend=":")
    edgehsi.train([np.full(4, 100), np.full(4, 900)], ["belt", "flake"], "mindist").save(tmp_path / "flakes.ehsi")
    (tmp_path / "station.toml").write_text(STATION)

    report = cli_json("run", "station.toml", "--max-age-ms", 30_000, cwd=tmp_path, own_process=True)

    assert (report["lines"], report["alarms"]) == (40, [])
    assert report["sinks"] == [
        {"url": "acme://", "pixels": {"belt": 280, "flake": 40}, "failure": None, "missed_lines": 0}
    ]
    assert report["eject"]["outputs"] == [{"url": "acme://", "fired": 1}]
    assert (tmp_path / "pulses.txt").read_text() == "lane 1 for 50 ms\n"
