"""From what the user gives to the bands, endmembers and layers of a recognition."""

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Floats, Mask, finite_rows
from edgehsi.model.dataset import Dataset
from edgehsi.scene.recognition.endmembers import Endmembers, named, purest_spectra, unit_length
from edgehsi.scene.recognition.layering import suggest_layers
from edgehsi.scene.recognition.layers import Layer, read_layers
from edgehsi.scene.recognition.scene_reader import SceneReader

log = logging.getLogger(__name__)

_UNLIKE_RADIANS = 0.3
_COMPARED_PIXELS = 1000


@dataclass(frozen=True, eq=False)
class RecognitionInputs:
    usable: Mask
    endmembers: Endmembers
    layers: tuple[Layer, ...]


def prepare_inputs(
    pixels: SceneReader, known: Dataset | None, are_pixels: bool, layers: str | None = None, purest: int | None = None
) -> RecognitionInputs:
    """`known` is labelled pixels or a library, and `purest` a number of endmembers to find. One of them is needed.

    `layers` names a preset or a file. Without it, layers are suggested.
    """
    sample, usable = pixels.sample()
    endmembers = None
    if known is not None:
        endmembers, usable = Endmembers.of(known, pixels.cube.bands, usable, are_pixels)
        if not are_pixels:
            _warn_if_unlike(sample[..., usable].reshape(-1, usable.sum()), endmembers.examples.spectra)
        if purest or layers is None:  # both compare whole spectra
            endmembers = endmembers.valid_in(np.ones(usable.sum(), dtype=bool))
    examples = endmembers
    if purest:
        endmembers = named(purest_spectra(sample[..., usable], purest), examples)
    assert endmembers is not None
    if layers is None:
        return RecognitionInputs(
            usable, endmembers, suggest_layers(examples or endmembers, pixels.cube.bands.select(usable))
        )
    return RecognitionInputs(usable, endmembers, read_layers(layers, endmembers.classes))


def _warn_if_unlike(scene: Floats, library: Floats) -> None:
    scene = scene[finite_rows(scene)]
    library = library[finite_rows(library)]
    if not len(scene) or not len(library):
        return
    cosines = unit_length(scene[:: 1 + len(scene) // _COMPARED_PIXELS]) @ unit_length(library).T
    if (angle := np.arccos(np.clip(np.median(cosines.max(axis=1)), -1, 1))) > _UNLIKE_RADIANS:
        log.warning(
            "Half of the scene is over %.2f rad from every spectrum of the library. If the library is reflectance and "
            "the scene is radiance or counts, the map will be wrong: convert the scene with `edgehsi prepare`.",
            angle,
        )
