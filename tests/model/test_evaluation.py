import numpy as np
import pytest
from sklearn import metrics

from edgehsi.model.evaluation import ConfusionMatrix


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
def test_figures_match_scikit_learn_and_label_zero_is_an_error():
    rng = np.random.default_rng(0)
    truth = rng.choice([0, 2, 3, 900], 5000).astype(np.uint16)
    found = np.where(rng.random(5000) < 0.7, truth, rng.choice([0, 2, 5], 5000)).astype(np.uint16)
    agreement = ConfusionMatrix.of(truth, found)
    pair = (truth[truth > 0], found[truth > 0])
    assert np.array_equal(agreement.confusion, metrics.confusion_matrix(*pair))
    assert agreement.oa == pytest.approx(metrics.accuracy_score(*pair))
    assert agreement.aa == pytest.approx(metrics.balanced_accuracy_score(*pair))
    assert agreement.kappa == pytest.approx(metrics.cohen_kappa_score(*pair))
