"""A class is known by its name or colour, across training files and between a map and its truth."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import edgehsi
from tests.commands import cli, cli_json, refusal
from tests.engine.bench_top import warnings_of
from tests.support import materials, write_envi

PURE, _, WAVELENGTHS = materials(bands=12, classes=4, pixels=4, noise=0)
NAMES = ["", "PE", "PET", "PP", "PVC"]
COLOURS = np.array([(0, 0, 0), (255, 0, 0), (0, 255, 0), (0, 0, 255), (250, 250, 0)], np.uint8)


def stripes(*present):
    truth = np.zeros((10, 24), np.uint8)
    for place, material in enumerate(present):
        truth[2:8, 1 + 6 * place : 5 + 6 * place] = material
    return truth


def write_scan(path, truth):
    image = np.vstack([np.full(12, 0.05), PURE])[truth] + np.random.default_rng(0).normal(0, 0.003, (*truth.shape, 12))
    return write_envi(path, image.transpose(0, 2, 1).astype(np.float32), WAVELENGTHS)


def write_labels(path, truth, style, order):
    """Save labels in which `order` gives the materials their numbers, if the style has numbers."""
    numbers = np.array([0, *order], np.uint8)
    by_number = np.argsort(numbers)
    if style == "painted":
        Image.fromarray(COLOURS[truth]).save(path := path.with_suffix(".png"))
    elif style in ("palette", "LabelMe export"):
        picture = Image.fromarray(numbers[truth])
        picture.putpalette((COLOURS[by_number] if style == "palette" else COLOURS // 2).tobytes())
        path.mkdir()
        picture.save(path := path / "label.png")
        if style != "palette":
            path.with_name("label_names.txt").write_text("\n".join(NAMES[each] or "_background_" for each in by_number))
    elif style == "ENVI":
        names = ", ".join(NAMES[each] or "Unclassified" for each in by_number)
        extra = f"file type = ENVI Classification\nclasses = 5\nclass names = {{{names}}}\n"
        write_envi(path := path.with_suffix(".hdr"), numbers[truth][:, None], extra=extra)
    elif style == "points":
        rows = "".join(f"{x},{y},{NAMES[truth[y, x]]}\n" for y, x in np.argwhere(truth))
        (path := path.with_suffix(".csv")).write_text(f"x,y,class\n{rows}")
    elif style == "polygons":
        shapes = []
        for material in np.unique(truth)[1:]:
            where = np.argwhere(truth == material)[:, ::-1]
            corners = [where.min(axis=0).tolist(), (where.max(axis=0) + 1).tolist()]
            shapes.append({"label": NAMES[material], "shape_type": "rectangle", "points": corners})
        (path := path.with_suffix(".json")).write_text(json.dumps({"shapes": shapes}))
    elif style == "masks":
        path.mkdir()
        for material in range(1, 5):
            Image.fromarray(truth == material).save(path / f"mask_{NAMES[material]}.png")
    return path


def train(folder, scans, labels):
    flags = [part for path in labels for part in ("--labels", path)]
    done = cli("train", *scans, *flags, "--recipe", "mindist", "-o", folder / "m.ehsi")
    return edgehsi.load_model(folder / "m.ehsi"), done


def styled_files(styles):
    present = st.lists(st.integers(1, 4), min_size=2, max_size=4, unique=True)
    return st.lists(st.tuples(present, st.sampled_from(styles), st.permutations([1, 2, 3, 4])), min_size=2, max_size=3)


@settings(max_examples=40)
@given(styled_files(["painted", "palette"]) | styled_files(["LabelMe export", "ENVI", "points", "polygons", "masks"]))
def test_materials_come_back_however_each_file_numbers_them(tmp_path_factory, files):
    folder = tmp_path_factory.mktemp("labels")
    truths = [stripes(*present) for present, _, _ in files]
    scans = [write_scan(folder / f"scan{at}.hdr", truth) for at, truth in enumerate(truths)]
    labels = [write_labels(folder / f"labels{at}", truths[at], *files[at][1:]) for at in range(len(files))]
    model, _ = train(folder, scans, labels)

    present = np.unique(truths)[1:]
    found = model.predict(PURE[present - 1])
    assert sorted(found) == [each.label for each in model.classes]
    if files[0][1] not in ("painted", "palette"):
        assert [next(each.name for each in model.classes if each.label == label) for label in found] == [
            NAMES[each] for each in present
        ]

    cli("run", scans[-1], "--model", folder / "m.ehsi", "--out", folder / "map.hdr")
    assert cli_json("evaluate", folder / "map.hdr", "--labels", labels[-1])["oa"] == 1


def test_train_shows_what_it_found_in_each_file_and_has_nothing_to_warn_of(tmp_path):
    truths = {"a": stripes(1, 2, 4), "b": stripes(4, 1)}
    scans = [write_scan(tmp_path / f"{name}.hdr", truth) for name, truth in truths.items()]
    labels = [write_labels(tmp_path / f"{name}-labels", truth, "ENVI", (4, 3, 2, 1)) for name, truth in truths.items()]
    _, done = train(tmp_path, scans, labels)
    assert f"{tmp_path / 'b.raw'}: PVC 24, PE 24" in done.stdout
    assert not done.stderr


def test_bare_numbers_that_disagree_between_files_are_reported(tmp_path):
    scans = [write_scan(tmp_path / "a.hdr", stripes(1, 2, 3)), write_scan(tmp_path / "b.hdr", stripes(1, 3))]
    np.save(tmp_path / "a.npy", stripes(1, 2, 3))
    for numbers, told in (((1, 3), ""), ((1, 2), "its class '2' looks like class '3'")):
        np.save(tmp_path / "b.npy", stripes(*numbers))
        warnings = warnings_of(train(tmp_path, scans, [tmp_path / "a.npy", tmp_path / "b.npy"])[1])
        assert told in warnings if told else not warnings


def test_numbers_are_not_joined_to_names_that_were_only_sorted(tmp_path):
    truth = stripes(4, 1)
    scan = write_scan(tmp_path / "a.hdr", truth)
    np.save(tmp_path / "a.npy", stripes(1, 2))
    model, done = train(
        tmp_path, [scan, scan], [write_labels(tmp_path / "a", truth, "points", (1, 2, 3, 4)), tmp_path / "a.npy"]
    )
    assert len(model.classes) == 4
    assert "none could be joined" in done.stderr


@pytest.mark.parametrize(
    ("masks", "present", "classes"),
    [
        (["pe_1_mask.png", "pvc_mask.png", "pe_2_mask.png"], [1, 4, 1], ["pe", "pvc"]),
        (["oak/mask.png", "pine/mask.png"], [2, 3], ["oak", "pine"]),
        (["monday.png", "tuesday.png"], [2, 2], ["255"]),
        (["mask1.png", "mask2.png"], [2, 3], ["255"]),
    ],
)
def test_a_mask_for_each_scan_is_a_class_if_the_spectra_differ(tmp_path, masks, present, classes):
    scans = [write_scan(tmp_path / f"scan{at}.hdr", stripes(each, each)) for at, each in enumerate(present)]
    for name in masks:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(stripes(255, 255)).save(tmp_path / name)
    model, done = train(tmp_path, scans, [tmp_path / name for name in masks])
    assert [each.name for each in model.classes] == classes
    assert bool(warnings_of(done)) == (len(classes) < len(set(present)))


def test_several_masks_for_one_scan_and_one_table_for_several_scans(tmp_path):
    scans = [write_scan(tmp_path / "a.hdr", stripes(1, 2)), write_scan(tmp_path / "b.hdr", stripes(4, 1))]
    masks = sorted(write_labels(tmp_path / "masks", stripes(1, 2), "masks", ()).iterdir())
    assert [each.name for each in train(tmp_path, scans[:1], masks)[0].classes] == ["PE", "PET"]

    table = tmp_path / "boxes.csv"
    table.write_text("scan,class,x0,x1,y0,y1\na,PE,1,4,2,7\na,PET,7,10,2,7\nb,PVC,1,4,2,7\nb,PE,7,10,2,7\n")
    model, done = train(tmp_path, scans, [table])
    assert (model.training.pixels, done.stderr) == ((48, 24, 24), "")
    assert "needs its own --labels" in refusal("train", *scans, "--labels", masks[0], "-o", tmp_path / "m.ehsi")


@pytest.mark.parametrize("seed", range(3))
def test_labels_that_fit_no_better_than_chance_are_reported(caplog, seed):
    spectra, labels, _ = materials(pixels=400, noise=0.08, seed=seed)
    edgehsi.train(spectra, labels, "lda")
    assert not caplog.text
    edgehsi.train(spectra, np.random.default_rng(seed).permutation(labels), "lda")
    assert "no better than chance" in caplog.text


def test_a_truth_in_other_colours_altogether_is_compared_by_number(tmp_path):
    def save(path, palette):
        picture = Image.fromarray(stripes(1, 2, 3))
        picture.putpalette(palette.tobytes())
        picture.save(path)
        return path

    assert (
        cli_json("evaluate", save(tmp_path / "a.png", COLOURS), "--labels", save(tmp_path / "b.png", COLOURS // 2))[
            "oa"
        ]
        == 1
    )
