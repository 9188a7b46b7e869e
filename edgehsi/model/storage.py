"""The model file. docs/python.md describes the format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import NoneType
from typing import Any, get_args

import numpy as np

from edgehsi.core.archive import Archive, ArchiveFormat, open_archive, pack_archive
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.limits import MAX_BANDS, MAX_CLASSES, MAX_LABEL
from edgehsi.core.spectra import Units
from edgehsi.model.parts import ModelParts, TrainingRecord
from edgehsi.model.recipe import format_step, parse_recipe
from edgehsi.steps.base import Classifier, Examples, Step, Transform
from edgehsi.steps.dark_class import DarkClass
from edgehsi.steps.folding import NO_GROUP

MODEL_FORMAT = ArchiveFormat("model", 2, "Copy it again, or make it anew with `edgehsi train`.")


def model_bytes(model: ModelParts) -> bytes:
    """Return the contents of a model's file. Equal models give equal bytes."""
    wavelengths_nm = model.bands.wavelengths_nm
    manifest: dict[str, Any] = {
        "recipe": model.recipe,
        # With every parameter, so that a default can change without changing what a stored model means.
        "steps": [format_step(step, with_defaults=True) for step in model.steps],
        "classes": [{**each.describe(), "background": each.is_background} for each in model.classes],
        "bands": model.bands.count,
        "wavelengths_nm": None if wavelengths_nm is None else wavelengths_nm.tolist(),
        "bad_bands": (np.flatnonzero(~model.good_bands) + 1).tolist(),
        "training": {
            "pixels": model.training.pixels,
            "units": model.training.units,
            "cubes": list(model.training.places),
        },
    }
    arrays = {
        _array_name(position, step, key): np.asarray(getattr(step, key))
        for position, step in enumerate(model.steps)
        for key in step.learned
        if getattr(step, key) is not None
    }
    arrays["training/means"] = model.training.means
    arrays |= {f"training/places-{at}": pixels for at, pixels in enumerate(model.training.places.values())}
    if sample := model.training.sample:  # older releases pass over these, and lose nothing that they could use
        arrays["training/sample"] = sample.spectra.astype(np.float32)
        arrays["training/sample-classes"] = np.column_stack([sample.targets, np.asarray(sample.groups)]).astype(
            np.int32
        )

    kind = replace(MODEL_FORMAT, version=1)  # so that older releases read all that they can read rightly
    if model.bands.hidden_breaks:
        manifest["segment_starts"] = [band + 1 for band in model.bands.hidden_breaks]
        kind = MODEL_FORMAT
    if any(each.is_background != replace(each, background=None).is_background for each in model.classes):
        kind = MODEL_FORMAT  # version 1 tells the background by its name
    if any(map(_needs_format_2, model.steps)):
        kind = MODEL_FORMAT
    return pack_archive(kind, manifest, arrays)


def _needs_format_2(step: Step) -> bool:
    return step.model_format > 1 or any(getattr(step, key) is not None for key in step.learned_since_format_2)


@contextmanager
def read_model_file(path: Path) -> Iterator[ModelParts]:
    """Read and check a model file. A numerical fault inside the `with` block is reported as damage to the file."""
    with open_archive(path, MODEL_FORMAT) as archive, np.errstate(all="raise", under="ignore"):
        try:
            yield _read_model(archive)
        except FloatingPointError as error:
            raise ValueError(f"its arrays lead to {error}") from error


def _read_model(archive: Archive) -> ModelParts:
    """Rebuild the steps from their text, and give them their learned arrays. Raises ValueError for any damage."""
    count = archive.field("bands", int)
    if not 1 <= count <= MAX_BANDS:
        raise ValueError(f"it claims {count} bands")
    bands = Bands.of(count, archive.field("wavelengths_nm", list | NoneType))
    if "segment_starts" in archive.manifest:
        starts = archive.field("segment_starts", list)
        if not all(isinstance(start, int) and 1 < start <= count for start in starts):
            raise ValueError("its segment_starts are not among its bands")
        bands = bands.with_breaks(start - 1 for start in starts)
    good_bands = ~np.isin(np.arange(1, count + 1), archive.field("bad_bands", list))
    classes = tuple(_read_class(archive, entry) for entry in archive.field("classes", list))
    has_repeats = len({each.label for each in classes}) != len(classes)
    if has_repeats or not 1 <= len(classes) <= MAX_CLASSES or not good_bands.any():
        raise ValueError("its classes or bands are missing or repeated")

    steps = parse_recipe(" | ".join(archive.field("steps", list)))
    step_bands = bands.select(good_bands)
    step_classes = len(classes)
    for position, step in enumerate(steps):
        step.connect(step_bands)
        _read_learned(archive, position, step, {"inputs": step_bands.count, "classes": step_classes})
        if isinstance(step, Classifier) and step.fixed_classes and len(step.fixed_classes) != step_classes:
            raise ValueError(f"{step.name} cannot have {step_classes} classes")
        if isinstance(step, DarkClass):
            if step.target not in range(len(classes)):
                raise ValueError("its dark class is not among its classes")
            step_classes -= 1
        if isinstance(step, Transform):
            step_bands = step.output_bands

    recipe = archive.field("recipe", str)
    training = _read_training(archive, (len(classes), count))
    if archive.has_array("training/sample"):
        training = replace(training, sample=_read_sample(archive, len(classes), int(good_bands.sum())))
    return ModelParts(recipe, classes, bands, good_bands, steps, training)


def _array_name(position: int, step: Step, key: str) -> str:
    return f"{position}-{step.name}/{key}"


def _read_class(archive: Archive, entry: Any) -> ClassInfo:
    label = archive.field("label", int, entry)
    red, green, blue = bytes(archive.field("colour", list, entry))
    if not 1 <= label <= MAX_LABEL:
        raise ValueError(f"a class has the label {label}")
    background = archive.field("background", bool, entry) if "background" in entry else None
    return ClassInfo(label, archive.field("name", str, entry), (red, green, blue), background)


def _read_training(archive: Archive, shape: tuple[int, int]) -> TrainingRecord:
    """Read the training record, whose class means must have this (classes, bands) shape."""
    entry = archive.field("training", dict)
    units = archive.field("units", str, entry)
    pixels = tuple(map(int, archive.field("pixels", list, entry)))
    means = archive.array("training/means")
    if means.shape != shape or len(pixels) != shape[0] or units not in get_args(Units):
        raise ValueError("its training record does not match its classes and bands")
    places = {}
    for at, fingerprint in enumerate(archive.field("cubes", list, entry)):
        places[str(fingerprint)] = archive.array(f"training/places-{at}").astype(np.intp).ravel()
    return TrainingRecord(pixels, means, units, places)


def _read_sample(archive: Archive, classes: int, bands: int) -> Examples:
    spectra = archive.array("training/sample")
    targets, groups = archive.array("training/sample-classes").astype(np.intp).reshape(-1, 2).T
    is_valid = spectra.shape == (len(targets), bands) and len(targets) > 0 and np.isfinite(spectra).all()
    if not is_valid or targets.min() < 0 or targets.max() >= classes or groups.min() < NO_GROUP:
        raise ValueError("its sample of the training data does not match its classes and bands")
    return Examples(spectra, targets, classes, groups=groups)


def _read_learned(archive: Archive, position: int, step: Step, sizes: dict[str, int]) -> None:
    """Read and check the arrays that a step learned, and set them on it.

    `sizes` holds the known length of each named axis. An axis that is not in it is added when it is first met, so all
    the step's arrays must agree on it.
    """
    for key, axes in step.learned.items():
        name = _array_name(position, step, key)
        if key in step.learned_since_format_2 and not archive.has_array(name):
            setattr(step, key, None)
            continue
        values = archive.array(name)
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, values.shape, strict=False))
        if values.ndim != len(axes) or values.shape != expected or not values.size:
            raise ValueError(f"the array {name!r} should be {' x '.join(axes) or 'one number'}, but is {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError(f"the array {name!r} holds values that are not finite")
        setattr(step, key, values)
