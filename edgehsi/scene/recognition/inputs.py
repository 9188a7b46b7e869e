"""Turning what the user gives into the bands, endmembers and layers of a recognition."""

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats, Mask, finite_rows
from edgehsi.model.dataset import Dataset
from edgehsi.scene.recognition.endmembers import Endmembers, name_endmembers, purest_spectra, unit_length, valid_rows
from edgehsi.scene.recognition.layers import Layer, read_layers
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.suggestion import can_discriminate, suggest_angle_layers, suggest_discriminant_layer

log = logging.getLogger(__name__)

_MAX_MEDIAN_ANGLE = 0.3  # radians from a pixel to the nearest spectrum of a library, before a warning
_MAX_COMPARED_PIXELS = 1000


@dataclass(frozen=True, eq=False)
class RecognitionInputs:
    """What `recognize` needs besides the scene."""

    usable: Mask
    """The scene's bands that are good, hold data and are covered by the endmembers, which are on these bands."""
    endmembers: Endmembers
    layers: tuple[Layer, ...]


def prepare_inputs(
    pixels: SceneReader, known: Dataset | None, are_pixels: bool, layers: str | None = None, purest: int | None = None
) -> RecognitionInputs:
    """Choose the bands, endmembers and layers with which to recognise a scene.

    `known` holds labelled pixels of this scene if `are_pixels`, and else a library. `purest` is a number of endmembers
    to find in the scene. At least one of the two is needed. With both, those found take the names of known classes.

    `layers` names a preset or a file. Without it, layers are suggested.
    """
    sample, usable = pixels.sample()
    given = None
    if known is not None:
        given, usable = Endmembers.of(known, pixels.cube.bands, usable, are_pixels)
        if not are_pixels:
            _warn_if_unlike(sample[..., usable].reshape(-1, usable.sum()), given.examples.spectra)
        if purest or layers is None:  # both compare whole spectra
            known = known.take(valid_rows(given.examples.spectra))
            given = given.valid_in(np.ones(usable.sum(), dtype=bool))

    endmembers = given
    if purest:
        endmembers = name_endmembers(purest_spectra(sample[..., usable], purest), given)
    assert endmembers is not None
    del sample  # it is large, and choosing a scale needs the room

    if layers is not None:
        chosen_layers = read_layers(layers, endmembers.classes)
    elif known is not None and can_discriminate(endmembers):
        chosen_layers = (suggest_discriminant_layer(pixels, usable, known, endmembers),)
    else:
        chosen_layers = suggest_angle_layers(given or endmembers, pixels.cube.bands.select(usable))
    return RecognitionInputs(usable, endmembers, chosen_layers)


def _warn_if_unlike(scene: Floats, library: Floats) -> None:
    """Warn if the library seems to measure another quantity than the scene does. Both are (spectra, bands)."""
    scene = scene[finite_rows(scene)]
    library = library[finite_rows(library)]
    if not len(scene) or not len(library):
        return
    compared = scene[:: 1 + len(scene) // _MAX_COMPARED_PIXELS]
    cosines = unit_length(compared) @ unit_length(library).T
    angle = np.arccos(np.clip(np.median(cosines.max(axis=1)), -1, 1))
    if angle > _MAX_MEDIAN_ANGLE:
        log.warning(
            "Half of the scene is over %.2f rad from every spectrum of the library. If the library is reflectance and "
            "the scene is radiance or counts, the map will be wrong: convert the scene with `edgehsi prepare`.",
            angle,
        )
