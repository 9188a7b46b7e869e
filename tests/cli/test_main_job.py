import json
import signal

import numpy as np
import pytest
import spectral

import edgehsi
from tests.commands import cli, cli_json, refusal, running
from tests.sinks.recording.examples import record_with_a_new_white
from tests.support import Listener, materials, read_map, write_envi


def test_train_run_and_evaluate(scan, tmp_path):
    model = tmp_path / "new.ehsi"
    out = tmp_path / "maps" / "map.hdr"
    references = scan.run[4:]
    trained = cli_json("train", scan.cube, "--labels", scan.labels, *references, "-o", model)
    assert sum(each["pixels"] for each in trained["classes"]) == scan.truth.size
    report = cli_json("run", scan.cube, "--model", model, *references, "--out", out)
    assert (report["lines"], sum(report["dropped"].values()), report["alarms"]) == (60, 0, [])
    assert report["class_counts"] == {"Unclassified": 0, "1": 555, "2": 555, "3": 555, "4": 555}
    assert list(report["latency_ms"]) == ["p50", "p99", "p999", "max"]
    assert np.array_equal(read_map(out), scan.truth)
    header = spectral.envi.open(str(out)).metadata
    assert (header["map info"][3], len(header["class lookup"]), header["class names"][4]) == ("500", 15, "4")
    done = cli("evaluate", out, "--labels", scan.labels, "--report", tmp_path / "report.html")
    assert "100.00%" in done.stdout
    assert "2220 of the 2220 tested pixels were also training pixels" in done.stderr
    page = (tmp_path / "report.html").read_text()
    assert (page.count("data:image/png"), page.count("stroke-width"), page.count("http")) == (3, 4, 0)


def test_a_replay_gives_the_same_bytes_every_time(scan, tmp_path):
    for name in "ab":
        cli(*scan.run, "--loop", "--lines", 130, "--out", tmp_path / f"{name}.hdr")
    assert np.array_equal(read_map(tmp_path / "a.hdr"), np.tile(scan.truth, (3, 1))[:130])
    assert [path.read_bytes() for path in sorted(tmp_path.glob("a.*"))] == [
        path.read_bytes() for path in sorted(tmp_path.glob("b.*"))
    ]


@pytest.mark.slow
def test_a_rate_that_cannot_be_kept_loses_lines_and_accounts_for_each(scan, tmp_path):
    report = cli_json(*scan.run, "--loop", "--lines", 300_000, "--rate", 1e6, "--out", tmp_path / "map.hdr")
    labels = read_map(tmp_path / "map.hdr")
    kept = np.flatnonzero(labels.any(axis=1))
    assert report["lines"] + sum(report["dropped"].values()) == len(labels) == 300_000
    assert 0 < report["lines"] == len(kept) < 300_000
    assert np.array_equal(labels[kept], scan.truth[kept % 60])


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("pace", [(), ("--rate", 200)])
def test_a_signal_ends_the_run_in_good_order(scan, tmp_path, number, pace):
    options = ("--loop", *pace, "--publish", 0, "--wait-subscribers", 1, "--out", tmp_path / "map.hdr")
    with (
        running(*scan.run, *options, new_interpreter=bool(pace) and number == signal.SIGINT) as run,
        Listener(run.bus) as listener,
    ):
        listener.until("line")
        run.process.send_signal(number)
        end = listener.until("end")
        report = run.finish()
    assert (end["reason"], end["lines"]) == ("stopped", len(listener.all("line")))
    assert len(read_map(tmp_path / "map.hdr")) == report["lines"] + sum(report["dropped"].values())


def test_counts_without_references_for_a_reflectance_model_raise_an_alarm(scan, tmp_path):
    cli("train", scan.cube, "--labels", scan.labels, *scan.run[4:], "--recipe", "sam", "-o", scan.model)
    assert "trained on reflectance" in cli_json(*scan.run[:4])["alarms"][0]


def test_several_files_join_their_classes_by_name_and_a_table_runs_spectrum_by_spectrum(tmp_path):
    spectra, labels, wavelengths = materials(bands=20, classes=3, pixels=30, noise=0.002)
    names = np.array(["", "PET", "[red]PE", "=PP"])[labels]
    is_row = labels > 1
    rows = [",".join([name, *map(str, values)]) for name, values in zip(names[is_row], spectra[is_row], strict=True)]
    (tmp_path / "t.csv").write_text("\n".join([",".join(["class", *map(str, wavelengths)]), *rows]))
    cube = write_envi(tmp_path / "c.hdr", spectra.T[None].copy(), wavelengths)
    heading = "file type = ENVI Classification\nclasses = 3\nclass names = {none, PET, [red]PE}\n"
    painted = write_envi(tmp_path / "l.hdr", (labels % 3).astype(np.uint8)[None, None], extra=heading)
    model = cli_json(
        "train", cube, tmp_path / "t.csv", "--labels", painted, "--recipe", "sam", "-o", tmp_path / "m.ehsi"
    )
    assert [(each["label"], each["name"], each["pixels"]) for each in model["classes"]] == [
        (1, "PET", 10),
        (2, "[red]PE", 20),
        (3, "=PP", 10),
    ]
    results = cli_json("run", tmp_path / "t.csv", "--model", tmp_path / "m.ehsi")["spectra"]
    assert [each["class"] for each in results] == [each["name"] for each in results] == names[is_row].tolist()
    assert "[red]PE  [red]PE  [angle: [red]PE" in cli("run", tmp_path / "t.csv", "--model", tmp_path / "m.ehsi").stdout


def test_a_ci_job_can_fail_on_lost_lines_and_on_accuracy(scan, tmp_path):
    out = tmp_path / "map.hdr"
    cli(*scan.run, "-o", out, "--max-lost", 0)
    record_with_a_new_white(tmp_path / "rec", lost=2)
    assert (
        "2 lines were lost"
        in cli("run", tmp_path / "rec", "--record", tmp_path / "again", "--max-lost", 1, code=1).stderr
    )
    wrong = write_envi(tmp_path / "wrong.hdr", np.ones((60, 1, 37), np.uint8))
    done = cli("evaluate", out, "--labels", wrong, "--min-accuracy", 0.9, "--json", code=1)
    assert json.loads(done.stdout)["oa"] == pytest.approx(0.25, abs=0.02)
    done = cli(*scan.run, "-o", out, "--rate", 1e5, "--max-age-ms", 1e-9, "--json", code=1)
    assert "All 60 lines were lost" in done.stderr
    assert (json.loads(done.stdout)["reason"], json.loads(done.stdout)["dropped"]["late"]) == ("error", 60)
    assert "No such option: --max-loss" in refusal(*scan.run, "--max-loss", 0)


@pytest.mark.slow
def test_steps_and_bench_report(scan):
    assert {"bands", "savgol", "derivative", "snv", "scale", "pca", "sam", "svm"} <= {
        each["name"] for each in cli_json("steps")["steps"]
    }
    assert "savgol(window=11, order=2, deriv=0)" in cli("steps").stdout
    assert len(cli_json("bench", "--seconds", 0, "--samples", 64)["results"]) == 2
    assert "snv | sam" in cli("bench", "--model", scan.model, "--seconds", 0).stdout


class TestRefusals:
    @pytest.fixture(autouse=True)
    def _outputs_stay_untouched(self, scan, tmp_path):
        (tmp_path / "out").mkdir()
        self.out = write_envi(tmp_path / "out" / "map.hdr", np.ones((2, 1, 3), np.uint8))
        before = {path: path.read_bytes() for path in self.out.parent.iterdir()}
        yield
        assert {path: path.read_bytes() for path in self.out.parent.iterdir()} == before

    def test_a_truncated_cube(self, scan):
        data = scan.cube.with_suffix(".raw")
        data.write_bytes(data.read_bytes()[:-100])
        assert "scan.raw" in refusal(*scan.run, "--out", self.out)

    @pytest.mark.slow
    def test_a_cube_that_is_cut_while_it_runs(self, scan):
        with running(*scan.run, "--out", self.out, "--publish", 0, "--wait-subscribers", 1) as run:
            endpoint = run.bus
            scan.cube.with_suffix(".raw").write_bytes(scan.lines[:20].tobytes())
            with Listener(endpoint) as listener:
                assert listener.until("end")["reason"] == "error"
            assert "scan.raw" in run.wait_for("error: .*")[0]
            assert run.process.wait()

    def test_references_of_the_wrong_shape(self, scan):
        write_envi(scan.white, scan.lines[:2, :, :30].copy())
        assert "has 30 samples and 24 bands, but the scan has 37" in refusal(*scan.run, "--out", self.out)

    def test_a_damaged_model(self, scan):
        scan.model.write_bytes(scan.model.read_bytes()[:500])
        assert "model.ehsi: not a valid model file" in refusal(*scan.run, "--out", self.out)

    def test_a_model_for_other_bands(self, scan):
        spectra, labels, _ = materials(bands=24)
        edgehsi.train(spectra, labels, "sam", np.linspace(400, 1000, 24)).save(scan.model)
        told = refusal(*scan.run, "--out", self.out)
        assert "400-1000 nm" in told
        assert "900-1700 nm" in told

    def test_a_mistyped_recipe(self, scan):
        assert "Did you mean 'snv'" in refusal(
            "train", scan.cube, "--labels", scan.labels, "--recipe", "snvv | sam", "-o", self.out
        )

    @pytest.mark.slow
    def test_a_port_in_use(self, scan):
        with running(*scan.run, "--publish", 0, "--wait-subscribers", 1) as first:
            assert f"{first.bus} is in use" in refusal(*scan.run, "--out", self.out, "--publish", first.bus, code=1)

    def test_an_endpoint_that_is_a_file_of_the_user(self, scan):
        assert "is in use" in refusal(*scan.run, "--publish", f"ipc://{self.out}", code=1)

    def test_an_output_that_is_an_input(self, scan):
        assert "also an input" in refusal(*scan.run, "--out", scan.cube)
        assert "also an input" in refusal("train", scan.cube, "--labels", scan.labels, "-o", scan.labels)

    @pytest.mark.slow
    def test_an_interrupted_start(self, scan):
        with running(*scan.run, "--out", self.out, "--publish", 0, "--wait-subscribers", 1) as run:
            run.wait_for("Waiting")
            run.process.terminate()
            run.finish(code=130)


def test_destripe_evens_out_a_column_that_drifted_after_calibration(tmp_path):
    rng = np.random.default_rng(0)
    lines = rng.normal(1000, 5, (1500, 8, 40)).astype(np.uint16)
    lines[:, :, 17] += 100
    edgehsi.train([np.full(8, 1000), np.full(8, 1100)], [1, 2], "mindist").save(tmp_path / "m.ehsi")
    run = ("run", write_envi(tmp_path / "c.hdr", lines), "--model", tmp_path / "m.ehsi", "--out", tmp_path / "map.hdr")
    for options, stripe in (((), [17]), (("--destripe",), [])):
        cli(*run, *options)
        assert np.flatnonzero(read_map(tmp_path / "map.hdr")[-1] == 2).tolist() == stripe


def test_structured_logs(scan):
    done = cli("--log-json", *scan.run[:4], "--publish", 0, "--record", scan.cube, code=2)
    entry = json.loads(done.stderr.splitlines()[-1])
    assert (list(entry), entry["level"]) == (["time", "level", "logger", "message"], "error")
    assert all(json.loads(line) for line in cli(*scan.run, "--publish", 0, "--log-json").stderr.splitlines())


def test_destripe_also_works_on_lines_that_are_recorded_without_a_model(tmp_path):
    lines = np.random.default_rng(0).normal(1000, 5, (1500, 8, 40)).astype(np.uint16)
    lines[:, :, 17] += 100
    cli("run", write_envi(tmp_path / "c.hdr", lines), "--destripe", "--record", tmp_path / "rec")
    with edgehsi.open_cube(tmp_path / "rec") as recorded:
        assert recorded[-20:, :, 17].mean() == pytest.approx(1000, abs=10)
