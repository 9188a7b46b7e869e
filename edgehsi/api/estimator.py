"""A recipe as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from edgehsi.api.train import train
from edgehsi.core.arrays import Array
from edgehsi.core.errors import InputError
from edgehsi.search.request import RecipeRequest


class RecipeClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A recipe as a scikit-learn classifier, for pipelines, cross-validation and grid search.

        scores = cross_val_score(RecipeClassifier("snv | lda"), spectra, materials)

    `recipe` and `wavelengths_nm` mean what they do in `train`. Unlike there, the label 0 is a class like any other. A
    spectrum that the model leaves unclassified is predicted as `unclassified` or, if that is None, as the commonest
    class in the training data.

    `fit` sets `classes_`, the sorted classes, and `model_`, a `Model` that can be saved or given to an `Engine`. The
    model's label i + 1 stands for `classes_[i]`.
    """

    def __init__(
        self, recipe: str | None = None, wavelengths_nm: ArrayLike | None = None, unclassified: Any = None
    ) -> None:
        self.recipe = recipe
        self.wavelengths_nm = wavelengths_nm
        self.unclassified = unclassified

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:  # noqa: N803 - scikit-learn's name
        """Train on the (pixels, bands) spectra `X`, with one class for each in `y`, and return this classifier.

        Raises InputError if the recipe is invalid, cannot be fitted, or ignores labels, as clustering does.
        """
        spectra, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        if not RecipeRequest.of(self.recipe).needs_labels:
            raise InputError(f"Recipe {self.recipe!r}: a classifier must learn from the labels, which this ignores.")
        self.classes_, targets = np.unique(labels, return_inverse=True)
        self.model_ = train(spectra, targets + 1, self.recipe, self.wavelengths_nm)
        self.commonest_ = self.classes_[np.bincount(targets).argmax()]
        return self

    def predict(self, X: ArrayLike) -> Array:  # noqa: N803
        """Return the class of each of the (pixels, bands) spectra `X`, in the values that `fit` was given."""
        check_is_fitted(self)
        labels = self.model_.predict(validate_data(self, X, dtype=np.float64, reset=False))

        # The model's labels index a table whose entry 0 stands for an unclassified spectrum.
        if self.unclassified is None:
            return np.concatenate([[self.commonest_], self.classes_], dtype=self.classes_.dtype)[labels]
        same_kind = isinstance(self.unclassified, str) == isinstance(self.commonest_, str)
        dtype = None if same_kind else object  # or NumPy would turn the numbers among names into text
        return np.array([self.unclassified, *self.classes_], dtype=dtype)[labels]
