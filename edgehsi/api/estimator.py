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
from edgehsi.model.recipe import needs_labels


class RecipeClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """For pipelines, cross-validation and grid search. Here 0 is a class like any other.

    After `fit`, `model_` can be saved or given to an Engine; its label i + 1 is `classes_[i]`.
    A spectrum that the model leaves unclassified is predicted as `unclassified`, or else as the commonest class.
    """

    def __init__(
        self, recipe: str | None = None, wavelengths_nm: ArrayLike | None = None, unclassified: Any = None
    ) -> None:
        self.recipe = recipe
        self.wavelengths_nm = wavelengths_nm
        self.unclassified = unclassified

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:  # noqa: N803 - scikit-learn's name
        spectra, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        if self.recipe is not None and not needs_labels(self.recipe):
            raise InputError(f"Recipe {self.recipe!r}: a classifier must learn from the labels, which this ignores.")
        self.classes_, targets = np.unique(labels, return_inverse=True)
        self.model_ = train(spectra, targets + 1, self.recipe, self.wavelengths_nm)
        self.commonest_ = self.classes_[np.bincount(targets).argmax()]
        return self

    def predict(self, X: ArrayLike) -> Array:  # noqa: N803
        check_is_fitted(self)
        labels = self.model_.predict(validate_data(self, X, dtype=np.float64, reset=False))
        if self.unclassified is None:
            return np.concatenate([[self.commonest_], self.classes_], dtype=self.classes_.dtype)[labels]
        same_kind = isinstance(self.unclassified, str) == isinstance(self.commonest_, str)
        return np.array([self.unclassified, *self.classes_], dtype=None if same_kind else object)[labels]
