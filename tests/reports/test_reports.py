"""What `info` and `evaluate` show."""

import numpy as np

import edgehsi
from tests.commands import cli, cli_json
from tests.support import materials, write_envi


def test_info_on_a_model_lists_the_bands_that_it_drops(tmp_path):
    spectra, labels, _ = materials(bands=242)
    recipe = "bands(8, 221, drop=[58, 78, 121, 141, 165, 184], unit=band) | sam"
    edgehsi.train(spectra, labels, recipe).save(tmp_path / "m.ehsi")
    assert "1-7, 58-78, 121-141, 165-184, 222-242" in cli("info", tmp_path / "m.ehsi").stdout
    assert len(cli_json("info", tmp_path / "m.ehsi")["dropped_bands"]) == 242 - 152


def test_evaluate_matches_classes_by_name_when_the_numbers_differ(tmp_path):
    def class_map(name, values, names):
        heading = f"file type = ENVI Classification\nclasses = 3\nclass names = {{none, {names}}}\n"
        return write_envi(tmp_path / name, np.array([[values]], np.uint8), extra=heading)

    found = class_map("a.hdr", [1, 1, 2, 0], "PE, PP")
    truth = class_map("b.hdr", [2, 2, 1, 1], "PP, PE")
    report = cli_json("evaluate", found, "--labels", truth)
    assert (report["oa"], report["per_class"]) == (0.75, {"PE": 1.0, "PP": 0.5})
    warning = cli("evaluate", found, "--labels", class_map("c.hdr", [1, 1, 2, 2], "PE, PVC")).stderr
    assert "2 is 'PP' in the map and 'PVC' in the truth" in warning
