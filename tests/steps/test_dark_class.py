import numpy as np
import pytest

import edgehsi
from edgehsi.search.final_fit import compiled_labels
from tests.commands import cli_json
from tests.support import materials


def belt(seed):
    """Squares of three materials on a dark belt, whose label lies among theirs."""
    rng = np.random.default_rng(seed)
    labels = np.kron(rng.choice([2, 2, 2, 1, 3, 5], (8, 14)), np.ones((5, 5), int))
    spectra, _, _ = materials(bands=24, classes=5, pixels=5 * labels.size, noise=0.04)
    image = spectra.reshape(*labels.shape, 5, 24)[*np.indices(labels.shape), labels - 1]
    image[labels == 2] = rng.normal(0.04, 0.01, ((labels == 2).sum(), 24))
    return image, labels


@pytest.mark.parametrize(
    "recipe",
    [
        "dark_class | snv | sam",
        "dark_class | snv | pca(8) | svm | reject(0.1)",
        "mask(0.01) | scale | dark_class | knn",
        "dark_class | lda | majority(3) | mrf",
        "dark_class | pca(6) | context(3) | lda | majority(3)",
        "dark_class | blocks | lda",
    ],
)
def test_the_belt_gets_its_class_by_brightness_in_engine_and_reference(recipe, tmp_path):
    edgehsi.train(*belt(0), recipe).save(tmp_path / "m.ehsi")
    model = edgehsi.load_model(tmp_path / "m.ehsi")
    image, truth = belt(1)
    expected = model.predict(image)
    assert [each.label for each in model.classes] == [1, 2, 3, 5]
    assert np.mean(expected[truth == 2] == 2) > 0.97
    assert np.mean(expected[truth != 2] == truth[truth != 2]) > 0.8
    assert np.mean(compiled_labels(model, image) == expected.ravel()) > 0.999

    engine = edgehsi.Engine(model, image.shape[1])
    results = [*filter(None, (engine.process(line.T) for line in image)), *engine.flush()]
    assert all(np.array_equal(each.flags != 0, each.labels == 0) for each in results)


def test_a_point_spectrometer_names_the_other_classes_rightly(tmp_path):
    image, labels = belt(0)
    names = np.array(["", "a", "belt", "c", "", "e"])[labels]
    edgehsi.train(image, names, "dark_class | lda").save(tmp_path / "m.ehsi")
    np.save(tmp_path / "s.npy", np.array([image[names == name][0] for name in ("belt", "c", "e")]))
    readings = cli_json("run", tmp_path / "s.npy", "--spectra-in", "rows", "--model", tmp_path / "m.ehsi")["spectra"]
    assert [(each["class"], [match["class"] for match in each["matches"][:1]]) for each in readings] == [
        ("belt", []),
        ("c", ["c"]),
        ("e", ["e"]),
    ]


@pytest.mark.parametrize(
    ("recipe", "problem"),
    [
        ("dark_class | lda", "no class is darker"),
        ("dark_class(5) | lda", "above its limit"),
        ("dark_class | kmeans", "Use mask"),
        ("context | dark_class | lda", "before any spatial step"),
    ],
)
def test_what_it_refuses(recipe, problem):
    with pytest.raises(edgehsi.InputError, match=problem):
        edgehsi.train(*materials()[:2], recipe)
