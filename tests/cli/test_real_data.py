import numpy as np
import pytest

import edgehsi
from tests.commands import cli, cli_json, running
from tests.support import Listener, read_map, real_pixels, write_envi


@pytest.mark.slow
def test_indian_pines_on_the_blocked_split(data, tmp_path):
    folder = data / "indian-pines"
    model = tmp_path / "m.ehsi"
    out = tmp_path / "map.hdr"
    cli(
        "train",
        folder / "scene.hdr",
        "--labels",
        folder / "blocked-train.hdr",
        "--recipe",
        "scale | svm(C=100)",
        "-o",
        model,
    )
    cli("run", folder / "scene.hdr", "--model", model, "--out", out)
    report = cli_json("evaluate", out, "--labels", folder / "blocked-test.hdr")
    assert report["oa"] == pytest.approx(0.763, abs=0.003)
    assert report["trained_on_pixels"] == 0


def test_the_fx10_capture_streams_from_raw_counts_with_its_own_references(data, tmp_path):
    names = ("", "DARKREF_", "WHITEREF_")
    raw, dark, white = (
        real_pixels(data / f"specim-fx10/capture/{name}ice.hdr")[0].reshape(2, 1024, -1) for name in names
    )
    reflectance = (raw - dark.mean(axis=0)) / (white - dark).mean(axis=0)
    thirds = write_envi(tmp_path / "thirds.hdr", np.tile(np.arange(1024) // 342 + 1, (2, 1, 1)).astype(np.uint8))
    cli(
        "train",
        data / "specim-fx10",
        "--labels",
        thirds,
        "--recipe",
        "bands(450, 950) | snv | sam",
        "-o",
        tmp_path / "m.ehsi",
    )
    report = cli_json("run", data / "specim-fx10", "--model", tmp_path / "m.ehsi", "--out", tmp_path / "map.hdr")
    assert (report["lines"], report["class_counts"]["Unclassified"], report["alarms"]) == (2, 0, [])
    assert (
        np.mean(read_map(tmp_path / "map.hdr") == edgehsi.load_model(tmp_path / "m.ehsi").predict(reflectance)) >= 0.999
    )


@pytest.mark.slow
def test_paris_replays_onto_the_bus(data, tmp_path):
    spectra, wavelengths = real_pixels(data / "hyperion-paris/hyperion.hdr")
    model = edgehsi.train(spectra[::1000], np.arange(1, 7), "savgol(7, 2, deriv=1) | sam", wavelengths)
    model.save(tmp_path / "m.ehsi")
    options = ("--model", tmp_path / "m.ehsi", "--publish", 0, "--wait-subscribers", 1)
    with running("run", data / "hyperion-paris/hyperion.hdr", *options) as run, Listener(run.bus) as listener:
        listener.until("end")
    assert np.mean(np.concatenate(list(listener.labels().values())) == model.predict(spectra)) >= 0.999
