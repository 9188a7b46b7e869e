"""Training from Python: the function that is exported as `edgehsi.train`."""

import logging
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.api.recipe_search import train_model
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.model.dataset import Dataset
from edgehsi.model.from_arrays import dataset_of, number_labels, with_groups
from edgehsi.model.label_checks import check_labels
from edgehsi.model.model import Model
from edgehsi.search.final_fit import final_fit
from edgehsi.search.request import RecipeRequest

log = logging.getLogger(__name__)

GivenLabels = ArrayLike | os.PathLike[str] | None


def train(
    spectra: ArrayLike | Cube,
    labels: GivenLabels,
    recipe: str | None = None,
    wavelengths_nm: ArrayLike | None = None,
    *,
    background: str | Collection[str] | None = None,
    groups: ArrayLike | None = None,
) -> Model:
    """Fit a recipe to labelled spectra, and return the trained `Model`.

        model = edgehsi.train(spectra, ["PE", "PE", "PVC", "PVC"], "snv | sam")
        model = edgehsi.train(edgehsi.open_cube("scan.hdr"), "painted.png")

    `spectra` is a (pixels, bands) array, a (lines, samples, bands) image, or a cube from `open_cube`. Arrays are taken
    as they are, while a cube is calibrated with the references that it brings. Steps that pool neighbouring pixels need
    an image or a cube.

    `labels` has one entry for each spectrum, so it is (pixels,) or (lines, samples). Integer labels keep their values,
    and 0 means unlabelled. Names are numbered from 1, in sorted order. The labels of a cube may also be the path of a
    file. `anomaly`, `kmeans` and `isodata` need none, and take None.

    `recipe` names the steps, as in "savgol(11, 2) | snv | lda"; docs/recipes.md lists them. The default is the
    best of a few by validation, or `sam` for data such as a library, with few spectra for each of many classes. "auto"
    and alternatives in braces work as on the command line.

    `groups` names the object of each spectrum, in the shape of `labels`. Validation holds each object out whole. In an
    image, the painted regions serve by default.

    `wavelengths_nm` gives the centre of each band, and replaces a cube's own. Some steps need them, and so does running
    the model on a sensor with other bands.

    `background` names the class or classes that objects lie on, which a sorter must know. By default that is any class
    named belt, background or conveyor.

    Invalid pixels are left out, and very large data are subsampled, each with a warning to the logger `edgehsi`. So
    are labels reported that fit the spectra no better than chance. Raises InputError if
    the data, the labels or the recipe cannot be used.
    """
    request = RecipeRequest.of(recipe)
    if labels is None and request.needs_labels:
        raise InputError("This recipe needs labels. Without any, use anomaly, kmeans or isodata.")
    if isinstance(spectra, Cube):
        data = _dataset_of_cube(spectra, labels)
        if wavelengths_nm is not None:
            data = replace(data, bands=Bands.of(data.bands.count, wavelengths_nm))
    elif isinstance(labels, str | os.PathLike):
        raise InputError("A file of labels goes with a cube from open_cube(). With an array, give an array of labels.")
    else:
        data = dataset_of(spectra, labels, wavelengths_nm)
    if background is not None:
        data = data.with_background([background] if isinstance(background, str) else background)
    if groups is not None:
        data = with_groups(data, groups)
    if request.needs_labels:
        check_labels(data)
    if len(request.recipes) == 1:
        return final_fit(data, request.recipes[0])

    model, result = train_model(data, request)
    if result:
        log.info("Chose %s, which validated at %.1f%%.", model.recipe, 100 * result.validation.matrix.oa)
    return model


def _dataset_of_cube(cube: Cube, labels: GivenLabels) -> Dataset:
    from edgehsi.api.labelled_cube import labelled_cube
    from edgehsi.model.gathering import gather_dataset

    if isinstance(labels, Cube):  # a label map that was opened with `open_cube`
        return gather_dataset([labelled_cube(cube, labels.path)])
    if isinstance(labels, str | os.PathLike):
        return gather_dataset([labelled_cube(cube, Path(labels))])
    if labels is None:
        return gather_dataset([labelled_cube(cube, None)])

    image = np.zeros((len(cube), cube.shape[2]), np.uint16)
    labelled, targets, classes = number_labels(labels, image.shape)
    image.flat[labelled] = np.array([each.label for each in classes], np.uint16)[targets]
    names = {each.label: each.name for each in classes}
    return gather_dataset([labelled_cube(cube, LabelMap(cube.path, image, names))])
