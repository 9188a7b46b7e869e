"""Background is a property of a class, which the model stores."""

import json
import zipfile

import pytest

import edgehsi
from tests.commands import cli, cli_json, refusal
from tests.runtime.plant import EJECT, SPECTRA, flakes, replayed, train

RUBBER = {"rubber": SPECTRA["belt"], "PE": SPECTRA["PE"], "PVC": SPECTRA["PVC"]}


def stored(path):
    with zipfile.ZipFile(path) as archive:
        version = json.loads(archive.read("manifest.json"))["format_version"]
    return [each.name for each in edgehsi.load_model(path).classes if each.is_background], version


def test_a_name_is_only_the_default_and_version_1_is_written_where_it_holds(tmp_path):
    path = tmp_path / "model.ehsi"
    assert stored(train(path)) == stored(train(path, background="belt")) == (["belt"], 1)
    assert stored(train(path, RUBBER)) == ([], 1)
    assert stored(train(path, RUBBER, background="rubber")) == (["rubber"], 2)
    assert stored(train(path, background=["PE"])) == (["PE"], 2)
    with pytest.raises(edgehsi.InputError, match="Did you mean 'rubber'"):
        train(path, RUBBER, background="ruber")


def test_train_takes_it_also_while_it_compares_recipes(scan, tmp_path):
    options = ("--labels", scan.labels, "--dark", scan.dark, "--white", scan.white, "-o", tmp_path / "new.ehsi")
    assert "background: 2" in cli("train", scan.cube, *options, "--background", 2, "--recipe", "{sam, lda}").stdout
    assert cli_json("info", tmp_path / "new.ehsi")["background"] == ["2"]


def test_ejection_is_refused_without_one_unless_the_station_names_it(tmp_path):
    train(tmp_path / "model.ehsi", RUBBER)
    assert "--background" in refusal("run", replayed(tmp_path, flakes, 1))
    assert "--background" in cli("doctor", tmp_path / "line.toml", code=1).stdout.replace("\n", "")
    named = replayed(tmp_path, flakes, 1, f"{EJECT}[objects]\nbackground = ['rubber']")
    assert cli_json("run", named)["objects"]["decisions"] == {"PVC": 7}
