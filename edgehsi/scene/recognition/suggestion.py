"""The layers that a recognition uses when the user gives none."""

from dataclasses import replace

from edgehsi.core.arrays import Mask
from edgehsi.core.bands import Bands
from edgehsi.model.dataset import Dataset
from edgehsi.scene.recognition.endmembers import Endmembers
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.tuning import tune_layer
from edgehsi.steps.layered import suggest_windows

_ANGLE_ENDMEMBERS = 4
_DISCRIMINANT_ENDMEMBERS = 16
_DISCRIMINANT_SHAPE = 0.7  # with less, objects gather pixels of like noise, and their means stay noisy
_MIN_PIXELS_PER_CLASS = 2  # on average. With fewer, too little is known of how a class varies.


def can_discriminate(endmembers: Endmembers) -> bool:
    """Tell whether the endmembers are labelled pixels from which the discriminant angle can be learned."""
    classes = len(endmembers.classes)
    return endmembers.are_pixels and classes > 1 and len(endmembers.examples.targets) >= _MIN_PIXELS_PER_CLASS * classes


def suggest_discriminant_layer(pixels: SceneReader, usable: Mask, labelled: Dataset, endmembers: Endmembers) -> Layer:
    """Suggest one layer that keeps every class by the discriminant angle, with the scale and vote that validate best.

    `labelled` and `endmembers` hold the same pixels of the scene, all of which are valid in its `usable` bands.
    """
    layer = Layer(
        targets=tuple(each.name for each in endmembers.classes),
        metric="discriminant",
        shape=_DISCRIMINANT_SHAPE,
        endmembers=_DISCRIMINANT_ENDMEMBERS,
        clump=1,  # it leaves no gap to close
    )
    return tune_layer(pixels, usable, labelled, endmembers, layer)


def suggest_angle_layers(endmembers: Endmembers, bands: Bands) -> tuple[Layer, ...]:
    """Suggest windows in which the spectral angle tells the classes apart. Endmembers must be valid in every band."""
    examples = endmembers.examples
    views = [examples]
    can_differentiate = len(bands.segments) < bands.count
    if can_differentiate:
        derivative = Layer(targets=("every class",), derivative=True).view(bands)
        views.append(replace(examples, spectra=derivative.apply(examples.spectra)))
    return tuple(
        Layer(
            targets=tuple(endmembers.classes[target].name for target in suggestion.targets),
            window_nm=suggestion.window_nm,
            derivative=suggestion.view == 1,
            endmembers=_ANGLE_ENDMEMBERS if endmembers.are_pixels else 1,
        )
        for suggestion in suggest_windows(views, bands)
    )
