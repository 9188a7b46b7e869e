import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import edgehsi
from tests.support import materials


@parametrize_with_checks([edgehsi.RecipeClassifier(), edgehsi.RecipeClassifier("scale | knn(3)")])
def test_scikit_learn_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


@pytest.mark.slow
def test_a_grid_search_over_recipes_gives_a_model_for_the_engine():
    spectra, labels, wavelengths = materials(noise=0.01)
    names = np.array(["PE", "PET", "PP", "PS"])[labels - 1]
    estimator = edgehsi.RecipeClassifier(wavelengths_nm=wavelengths, unclassified="none")
    best = GridSearchCV(estimator, {"recipe": ["mindist", "snv | lda"]}).fit(spectra, names).best_estimator_
    assert best.recipe == "snv | lda"
    assert np.array_equal(best.classes_[edgehsi.Engine(best.model_, 300).process(spectra.T).labels - 1], names)
    assert best.predict(np.zeros((1, 40))).tolist() == ["none"]
