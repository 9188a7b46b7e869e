import csv

import numpy as np
import pytest
import spectral

import edgehsi
from edgehsi.steps.whitened_distance import limit_for
from edgehsi_sim import painted_belt
from edgehsi_sim.conveyor import Conveyor
from tests.commands import cli, cli_json
from tests.support import materials, read_map, write_envi


def test_with_few_bands_the_score_is_the_rx_detectors():
    spectra, _, _ = materials(bands=12, pixels=3000)
    model = edgehsi.train(spectra[:2000], None, "anomaly(0.01)")
    scores = edgehsi.Engine(model, 1000).process(spectra[2000:].T).scores
    expected = spectral.rx(spectra[None, 2000:], background=spectral.calc_stats(spectra[None, :2000]))[0]
    assert np.allclose(scores**2 / expected, np.mean(scores**2 / expected), rtol=0.02)
    assert 0.003 < np.mean(scores > 1) < 0.02


def test_a_limit_beyond_the_held_out_distances_follows_their_tail():
    distances = np.random.default_rng(0).pareto(4, (200, 300)) + 1
    assert np.median([limit_for(each, 1e-4) for each in distances]) == pytest.approx(1e4 ** (1 / 4), rel=0.1)


def test_good_product_alone_teaches_a_sorter_to_eject_the_rest(tmp_path):
    good = Conveyor(160, 64, seed=1, materials=["PET"])
    mixed = Conveyor(160, 64, seed=2, materials=["PET", "PVC"], shares=[1, 1])
    image, truth = painted_belt.scan(mixed, 300)
    for name, values in (("good", painted_belt.scan(good, 600)[0]), ("mixed", image)):
        write_envi(tmp_path / f"{name}.hdr", values.transpose(0, 2, 1).copy(), good.bands.wavelengths_nm)
    report = cli_json("train", "good.hdr", "--recipe", "anomaly(0.001)", "-o", "m.ehsi", cwd=tmp_path)
    assert [(each["label"], each["name"]) for each in report["classes"]] == [(1, "normal"), (2, "foreign")]
    assert report["background"] == ["normal"]

    outputs = ("--out", "map.hdr", "--scores", "distance.hdr", "--objects", "objects.csv")
    assert cli_json("run", "mixed.hdr", "--model", "m.ehsi", *outputs, cwd=tmp_path)["alarms"] == []
    labels = read_map(tmp_path / "map.hdr")
    assert np.mean(labels[truth == 3] == 2) > 0.99
    assert np.mean(labels[truth == 2] == 2) < 0.05
    assert np.array_equal(read_map(tmp_path / "distance.hdr") > 1, labels == 2)
    with (tmp_path / "objects.csv").open(encoding="utf-8-sig") as stream:
        assert {row["decision"] for row in csv.DictReader(stream)} == {"foreign"}


def test_a_score_map_has_no_number_for_a_flagged_pixel(scan, tmp_path):
    scan.lines[3, :, 5] = 65535
    write_envi(scan.cube, scan.lines, scan.wavelengths)
    cli(*scan.run, "--scores", tmp_path / "angles.hdr")
    with pytest.warns(UserWarning, match="NaN"):
        angles = np.asarray(spectral.envi.open(str(tmp_path / "angles.hdr")).load())[:, :, 0]
    assert np.argwhere(np.isnan(angles)).tolist() == [[3, 5]]
    assert 0 < np.nanmedian(angles) < 0.5


@pytest.mark.slow
def test_the_eraser_among_rice(data, tmp_path):
    folder = data / "rice-with-eraser"
    scene = (folder / "scan.hdr", "--white", folder / "scan-white.hdr")
    cli("train", *scene, "--labels", folder / "train-all-good.hdr", "--recipe", "anomaly", "-o", tmp_path / "m.ehsi")
    cli("run", *scene, "--model", tmp_path / "m.ehsi", "--out", tmp_path / "map.hdr", "--objects", tmp_path / "o.csv")
    assert np.mean(read_map(tmp_path / "map.hdr")[read_map(folder / "test-truth.hdr") == 2] == 2) >= 0.9
    assert len((tmp_path / "o.csv").read_text().splitlines()) <= 3
