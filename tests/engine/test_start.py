"""Starting up, in fresh processes."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.commands import cli
from tests.support import read_map

pytestmark = pytest.mark.slow

COLD_START = """
import numpy as np, edgehsi
from numba.core import event
model = edgehsi.train(np.eye(5) + 1, np.arange(1, 6), "sam")
engine = edgehsi.Engine(model, 50)
line = np.ones((5, 50), np.uint16)
line[2] = 2
frozen = line.copy()
frozen.flags.writeable = False
with event.install_recorder("numba:compiler_lock") as compiling:
    for each in (frozen, np.repeat(line, 2, axis=1)[:, ::2], line.astype("f8"), line.astype(">i2")):
        assert (engine.process(each).labels == 3).all()
assert not compiling.buffer
"""


def test_from_a_cold_cache_everything_is_compiled_before_the_first_line_and_damage_is_survived(tmp_path, scan):
    cache = {"EDGEHSI_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", COLD_START], env={**os.environ, **cache}, check=True)
    stored = list((tmp_path / "cache").rglob("*.nb[ci]"))
    assert stored
    for path in stored:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "kernel cache" in cli(*scan.run, "--out", tmp_path / "map.hdr", env=cache, own_process=True).stderr
    assert np.array_equal(read_map(tmp_path / "map.hdr"), scan.truth)
    assert not list((tmp_path / "cache").rglob("*_walk*.nbi"))


def test_without_a_writable_place_it_starts_with_one_warning(scan):
    """Root can write anywhere, so the home and the install are put under a plain file, where nobody can."""
    script = f"""
import logging, os, numpy as np, edgehsi, edgehsi.engine.engine, edgehsi.core.jit as jit
logging.basicConfig()
model = edgehsi.load_model({str(scan.model)!r})
jit.__file__ = {str(scan.cube / "read-only-install" / "jit.py")!r}
print(*edgehsi.Engine(model, 4).process(model.training.means.T).labels)
"""
    bare = {key: value for key, value in os.environ.items() if "CACHE" not in key} | {"HOME": str(scan.cube / "none")}
    done = subprocess.run([sys.executable, "-c", script], env=bare, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1", "2", "3", "4"]
    assert done.stderr.count("\n") == done.stderr.count("No kernel cache can be written") == 1


def test_a_run_imports_no_training_library_and_help_no_numpy(scan):
    imported = cli(*scan.run, env={"PYTHONPROFILEIMPORTTIME": "1"}, own_process=True).stderr
    assert "edgehsi.engine.plan" in imported
    assert not [
        name for name in ("sklearn", "scipy.signal", "scipy.linalg._", "scipy.stats", "pywt") if name in imported
    ]
    assert "numpy" not in cli("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}, own_process=True).stderr
