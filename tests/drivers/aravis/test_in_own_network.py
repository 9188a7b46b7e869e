"""Aravis broadcasts, so its tests run in a second pytest, in a network namespace that has nothing but loopback."""

import os
import re
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.source import Address
from edgehsi_drivers.aravis import discovery, find_devices, library, open_source
from edgehsi_sim.camera.gige import in_own_network, why_no_own_network

SUITES = {
    "contract": (["tests/drivers/test_contract.py", "-k", "aravis"], 8),
    "real cameras": (["tests/drivers/camera/test_both_transports.py"], 10),
    "gige": (["tests/drivers/aravis/test_gige.py"], 10),
}


@pytest.mark.slow
@pytest.mark.parametrize(("arguments", "least"), SUITES.values(), ids=SUITES)
def test_aravis(arguments, least, tmp_path, model_folder):
    if reason := why_no_own_network():
        pytest.skip(f"no network namespace can be made here: {reason}")
    if not find_library(library.ARAVIS):
        pytest.skip("libaravis 0.8 is not installed")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/t", *arguments]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    environment |= {"EDGEHSI_OWN_NETWORK": "1", "EDGEHSI_TEST_MODELS": str(model_folder)}
    root = Path(__file__).parents[3]
    inner = subprocess.run(in_own_network(command), cwd=root, env=environment, capture_output=True, text=True)
    assert inner.returncode == 0, inner.stdout + inner.stderr
    assert int(re.search(r"(\d+) passed", inner.stdout)[1]) >= least
    assert "skipped" not in inner.stdout


def test_a_missing_library_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setattr(library, "ARAVIS", "aravis-absent")
    with pytest.raises(InputError, match=r"needs the library libaravis-absent.*apt install libaravis-0\.8-0"):
        open_source(Address("aravis", "127.0.0.1"))


def test_aravis_is_not_even_loaded_to_list_devices_unless_usb_has_a_camera(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "ARAVIS", "aravis-absent")
    monkeypatch.setattr(discovery, "USB_DEVICES", tmp_path)
    interface = tmp_path / "2-1:1.0"
    interface.mkdir()
    (interface / "bInterfaceClass").write_text("ef\n")
    (interface / "bInterfaceSubClass").write_text("02\n")
    assert find_devices({}) == []
    (interface / "bInterfaceSubClass").write_text("05\n")
    with pytest.raises(InputError, match="Install it"):
        find_devices({})
