"""The public `train`."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.model.dataset import Dataset
from edgehsi.model.fitting import default_recipe, fit
from edgehsi.model.from_arrays import dataset_of, number_labels
from edgehsi.model.model import Model
from edgehsi.model.recipe import needs_labels

GivenLabels = ArrayLike | os.PathLike[str] | None


def train(
    spectra: ArrayLike | Cube, labels: GivenLabels, recipe: str | None = None, wavelengths_nm: ArrayLike | None = None
) -> Model:
    """Fit a recipe to (pixels, bands) spectra, a (lines, samples, bands) image, or a cube from `open_cube`.

    Integer labels keep their values, and 0 means unlabelled. Names are numbered from 1, in sorted order. A cube brings
    its references, and its labels may be the path of a file. `kmeans` and `isodata` take None.
    """
    if labels is None and (recipe is None or needs_labels(recipe)):
        raise InputError("This recipe needs labels. Without any, use kmeans or isodata.")
    if isinstance(spectra, Cube):
        data = _dataset_of_cube(spectra, labels)
        if wavelengths_nm is not None:
            data = replace(data, bands=Bands.of(data.bands.count, wavelengths_nm))
    elif isinstance(labels, str | os.PathLike):
        raise InputError("A file of labels goes with a cube from open_cube(). With an array, give an array of labels.")
    else:
        data = dataset_of(spectra, labels, wavelengths_nm)
    return fit(data, default_recipe(data) if recipe is None else recipe)


def _dataset_of_cube(cube: Cube, labels: GivenLabels) -> Dataset:
    from edgehsi.api.labelled_cube import labelled_cube
    from edgehsi.model.gathering import gather

    if isinstance(labels, str | os.PathLike | Cube):
        return gather([labelled_cube(cube, labels.path if isinstance(labels, Cube) else Path(labels))])
    if labels is None:
        return gather([labelled_cube(cube, None)])
    image = np.zeros((len(cube), cube.shape[2]), np.uint16)
    labelled, targets, classes = number_labels(labels, image.shape)
    image.flat[labelled] = np.array([each.label for each in classes], np.uint16)[targets]
    return gather([labelled_cube(cube, LabelMap(cube.path, image, {each.label: each.name for each in classes}))])
