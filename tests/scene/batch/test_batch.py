import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

import edgehsi
from edgehsi.core.errors import EdgehsiError
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.options import ReadOptions
from edgehsi.scene.batch import cluster, tasks
from edgehsi.scene.batch.jobs import plan_jobs
from edgehsi_sim.hyperion_product import write_l1gst
from tests.commands import cli, cli_json, refusal, running
from tests.support import TIMEOUT_S, materials, read_map, write_envi

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def flags(scan):
    return "--model", scan.model, "--dark", scan.dark, "--white", scan.white


def assert_same_maps(one, other):
    assert one.with_suffix(".raw").read_bytes() == other.with_suffix(".raw").read_bytes()
    assert one.read_text() == other.read_text()


def listening(process):
    each = (process, *process.children(recursive=True))
    return {link.laddr.ip for one in each for link in one.net_connections() if link.status == psutil.CONN_LISTEN}


class Dask:
    """A scheduler and its workers as separate programs, as a cluster has them."""

    def __init__(self, stack, folder):
        self.stack = stack
        self.folder = folder
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", folder / "scheduler.json")
        self.client = stack.enter_context(Client(scheduler_file=str(folder / "scheduler.json"), set_as_default=False))
        self.address = self.client.scheduler.address

    def worker(self, name):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny", "--name", name)

    def _start(self, kind, *arguments):
        program = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *LOOPBACK, *map(str, arguments)]
        environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        process = self.stack.enter_context(subprocess.Popen(program, stderr=subprocess.DEVNULL, env=environment))
        self.stack.callback(process.kill)
        return process


@pytest.fixture
def dask(tmp_path):
    with ExitStack() as stack:
        yield Dask(stack, tmp_path)


@pytest.mark.slow
def test_a_worker_is_killed_then_the_client_and_the_map_still_equals_runs(scan, dask, tmp_path):
    workers = [dask.worker(name) for name in ("first", "second")]
    long = write_envi(tmp_path / "long.hdr", np.tile(scan.lines, (20, 1, 1)), scan.wavelengths)
    dask.client.wait_for_workers(2, TIMEOUT_S)
    assert set().union(*(listening(psutil.Process(each.pid)) for each in (dask.scheduler, *workers))) == {"127.0.0.1"}
    out = tmp_path / "out"
    arguments = ("batch", long, *flags(scan), "-o", out, "--scheduler", dask.address, "--piece-lines", 6)

    def pieces():
        return len(list(out.glob(".edgehsi-batch/*/*.labels")))

    with running(*arguments):
        until(lambda: pieces() >= 10 and all(dask.client.processing().values()))
        workers[0].kill()
        done = pieces()
        until(lambda: pieces() >= done + 20)
    until(lambda: not any(dask.client.processing().values()))
    assert not (out / "long-map.hdr").exists()

    workers[0] = dask.worker("third")
    dask.client.wait_for_workers(2, TIMEOUT_S)
    with running(*arguments) as batch:
        assert int(batch.wait_for(r"resuming with (\d+) of its 200 pieces")[1]) >= 30
        until(lambda: len(busy := dask.client.processing()) == 2 and all(busy.values()))
        workers[1].kill()
        assert pieces() < 200
        (scene,) = batch.finish()["scenes"]
    report = cli_json("run", long, *flags(scan), "--out", out / "run.hdr")
    assert_same_maps(out / "long-map.hdr", out / "run.hdr")
    assert scene["class_counts"] == report["class_counts"]
    assert not pieces()


@pytest.mark.slow
def test_no_worker_and_no_scheduler_end_the_wait(dask, monkeypatch):
    monkeypatch.setattr(cluster, "TIMEOUT_S", 0.1)
    monkeypatch.setattr(cluster, "_POLL_S", 0.1)
    with cluster.open_cluster(dask.address, None) as idle:
        future = idle.submit(abs, -1)
        with pytest.raises(EdgehsiError, match="has had no worker"):
            idle.finished([future])
        monkeypatch.setattr(cluster, "TIMEOUT_S", TIMEOUT_S)
        dask.scheduler.kill()
        with pytest.raises(EdgehsiError, match="the work broke off"):
            idle.finished([future])
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(EdgehsiError, match="no Dask scheduler answered"), cluster.open_cluster(address, None):
            pass


@pytest.mark.slow
def test_locally_bad_files_stop_nothing_and_valid_maps_are_kept(scan, tmp_path):
    (tmp_path / "other").mkdir()
    twin = write_envi(tmp_path / "other/scan.hdr", scan.lines[::-1], scan.wavelengths)
    cut = write_envi(tmp_path / "cut.hdr", scan.lines, scan.wavelengths)
    cut.with_suffix(".raw").write_bytes(bytes(100))
    arguments = ("batch", cut, scan.cube, twin, *flags(scan), "-o", tmp_path / "out", "--workers", 1)
    with running(*arguments, "--piece-lines", 25, new_interpreter=True) as batch:
        batch.wait_for("cut.raw: is truncated")
        assert listening(psutil.Process(batch.process.pid)) <= {"127.0.0.1"}
        scenes = batch.finish(code=2)["scenes"]
    assert [each["status"] for each in scenes] == ["bad input", "done", "done"]
    assert Path(scenes[2]["map"]).name == "other-scan-map.hdr"
    np.testing.assert_array_equal(read_map(scenes[2]["map"]), scan.truth[::-1])
    cli(*scan.run, "--out", tmp_path / "out/run.hdr")
    assert_same_maps(Path(scenes[1]["map"]), tmp_path / "out/run.hdr")

    write_envi(cut, scan.lines, scan.wavelengths)
    write_envi(twin, scan.lines[:30], scan.wavelengths)
    assert [each["status"] for each in cli_json(*arguments)["scenes"]] == ["done", "kept", "done"]


def one_job(source, model, folder, piece_lines=None, **references):
    return plan_jobs([source], model, folder, CalibrationSettings(**references), ReadOptions(), piece_lines)[0]


def work(job):
    plan = tasks.begin(job)
    for piece in reversed(plan.missing):
        tasks.classify_piece(job, plan.key, piece)
    return (plan.report or tasks.join(job, plan.key, plan.pieces).report)["status"], len(plan.pieces)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "pieces"),
    [("context(3) | sam | majority(5)", 9), ("blocks | sam", 0), ("sam | mrf", 0)],
)
def test_spatial_recipes_equal_run_across_pieces(tmp_path, recipe, pieces):
    spectra, labels, wavelengths = materials(bands=12, pixels=60 * 30, noise=0.08)
    order = np.argsort(labels, kind="stable").reshape(30, 60).T
    cube = write_envi(tmp_path / "cube.hdr", spectra[order].transpose(0, 2, 1).astype(np.float32), wavelengths)
    truth = write_envi(tmp_path / "truth.hdr", labels[order][:, None].astype(np.uint8))
    model = tmp_path / "m.ehsi"
    cli("train", cube, "--labels", truth, "--recipe", recipe, "-o", model)
    cli("run", cube, "--model", model, "--out", tmp_path / "run.hdr")
    assert work(one_job(cube, model, tmp_path, 7)) == ("done", pieces)
    assert_same_maps(tmp_path / "cube-map.hdr", tmp_path / "run.hdr")


@pytest.mark.slow
def test_whatever_could_change_a_map_has_it_made_again(scan, tmp_path):
    def status():
        return work(one_job(scan.cube, scan.model, tmp_path / "out", dark=scan.dark, white=scan.white))[0]

    assert [status(), status()] == ["done", "kept"]
    for file in (scan.white.with_suffix(".raw"), scan.cube, tmp_path / "out/scan-map.raw"):
        os.utime(file, (1, 1))
        assert [status(), status()] == ["done", "kept"]
    edgehsi.train(*materials(bands=24)[:2], "sam", scan.wavelengths).save(scan.model)
    assert status() == "done"
    (tmp_path / "out/.edgehsi-batch/scan-map/done.json").write_text("[")
    assert status() == "done"


def test_a_scene_that_changes_between_pieces_is_not_mixed(scan, tmp_path):
    job = one_job(scan.cube, scan.model, tmp_path / "out", 20)
    plan = tasks.begin(job)
    os.utime(scan.cube.with_suffix(".raw"), (1, 1))
    assert "changed during the batch" in tasks.attempt(tasks.classify_piece, job, plan.key, plan.pieces[1]).error


@pytest.mark.slow
def test_an_archive_is_unpacked_once_and_a_folder_is_split(tmp_path):
    spectra, labels, _ = materials(bands=242, pixels=80, noise=0.002)
    product = write_l1gst(tmp_path / "product", 100 * spectra.reshape(8, 10, 242).transpose(0, 2, 1))
    with edgehsi.open_cube(product) as cube:
        edgehsi.train(cube[:].transpose(0, 2, 1).reshape(80, 242), labels, "sam").save(model := tmp_path / "m.ehsi")
    job = one_job(Path(shutil.make_archive(tmp_path / "packed", "gztar", product)), model, tmp_path, 3)
    assert [work(job), work(job), work(one_job(product, model, tmp_path, 3))] == [("done", 0), ("kept", 0), ("done", 3)]
    for name in ("packed-map.hdr", "product-map.hdr"):
        np.testing.assert_array_equal(read_map(tmp_path / name).ravel(), labels)


def test_refusals(scan, tmp_path):
    start = ("batch", scan.cube, "--model", scan.model, "-o", tmp_path)
    assert "such as tcp://HOST:8786" in refusal(*start, "--scheduler", "nonsense")
    assert "no such file" in refusal(*start, "--dark", tmp_path / "absent.hdr")
    assert "also an input" in refusal(*start, write_envi(tmp_path / "scan-map.hdr", scan.lines))
