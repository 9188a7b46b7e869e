"""Training data from cubes and tables, gathered in bounded memory."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices, Labels, Mask
from edgehsi.core.bands import Bands, format_ranges
from edgehsi.core.class_matching import ClassKey, keys_of
from edgehsi.core.classes import ClassInfo, Colour
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, check_limit
from edgehsi.core.resampling import resample, same_bands, with_joins_of
from edgehsi.core.spectra import LabelMap, Spectra, Units, scale_mismatch
from edgehsi.model.class_joining import JoinedClasses
from edgehsi.model.dataset import Dataset, Origin, pixels_to_keep
from edgehsi.model.regions import painted_regions
from edgehsi.steps.folding import NO_GROUP

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelledCube:
    """A calibrated cube with its label map, ready for `gather_dataset`."""

    cube: Cube
    """The calibrated values, with NaN for what is saturated, dead or empty."""
    labels: LabelMap
    units: Units = "unknown"

    def read(self, start: int, stop: int) -> Floats:
        """Return the lines from `start` up to `stop` as an image, (lines, samples, bands)."""
        return self.cube.read(start, stop).transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class _TrainingFile:
    """The labelled pixels of one file, before any spectrum is read."""

    origin: LabelledCube | Spectra
    bands: Bands
    good_bands: Mask | None
    pixels: Indices
    """Their flat positions in a cube, or their rows in a table, ascending."""
    labels: Labels | Indices
    """The label of each, in the file's own numbering, which `names`, `colours` and `keys` use too."""
    names: Mapping[int, str]
    colours: Mapping[int, Colour]
    keys: Sequence[ClassKey]

    @property
    def name(self) -> str:
        return str(self.origin.cube.path if isinstance(self.origin, LabelledCube) else self.origin.path)

    @property
    def label_file(self) -> Path:
        return self.origin.labels.path if isinstance(self.origin, LabelledCube) else self.origin.path


def gather_dataset(
    origins: Sequence[LabelledCube | Spectra], advance: Callable[[int], None] = lambda lines: None
) -> Dataset:
    """Read the labelled pixels of several cubes and tables into one dataset.

    Classes are joined by `match_classes`, and later files are resampled to the first one's bands. The pixels to keep
    are chosen from the labels alone, so only their lines are read. `advance` is told how many more lines of the cubes
    are done. The dataset can read a cube's lines again, so spatial steps need the cubes to stay open.
    """
    files = [_list_pixels(origin) for origin in origins]
    classes, target_tables = _join_classes(files)
    targets = np.concatenate([table[file.labels] for file, table in zip(files, target_tables, strict=True)])
    bands = with_joins_of(files[0].bands, (file.bands for file in files[1:]))
    kept = pixels_to_keep(targets, bands.count)

    good_bands = np.ones(bands.count, dtype=bool)
    spectra = []
    places = []
    descriptions = []
    start = 0  # where this file's pixels begin in `targets`
    for number, file in enumerate(files):
        stop = start + len(file.pixels)
        kept_here = kept[(kept >= start) & (kept < stop)]
        chosen = file.pixels[kept_here - start]
        found = np.bincount(targets[start:stop], minlength=len(classes))
        start = stop

        origin = file.origin
        values = _read_pixels(origin, chosen, advance) if isinstance(origin, LabelledCube) else origin.values[chosen]
        convert, usable = _conversion(file, files[0])
        spectra.append(convert(values))
        good_bands &= usable

        description = replace(_describe(origin, convert), name=file.name, found=found)
        descriptions.append(description)
        lines, samples = np.divmod(chosen, description.samples)
        places.append(np.column_stack([np.full(len(chosen), number), lines, samples]))

    if not good_bands.any():
        raise InputError("No band is good in all of the training files. Train on files of one sensor.")
    if mismatch := scale_mismatch({file.name: values for file, values in zip(files, spectra, strict=True)}):
        log.warning("%s", mismatch)
    groups, group_names = _join_groups(files)
    return Dataset(
        spectra=np.concatenate(spectra),
        targets=targets[kept],
        classes=classes,
        bands=bands,
        good_bands=good_bands,
        units=_units(origins),
        origins=tuple(descriptions),
        places=np.concatenate(places),
        groups=groups[kept],
        group_names=group_names,
    )


def _join_groups(files: Sequence[_TrainingFile]) -> tuple[Indices, dict[int, str]]:
    """Return the group of every labelled pixel, and the names of the tables' groups. Equal names are one group."""
    tables = [file.origin for file in files if isinstance(file.origin, Spectra)]
    names = dict.fromkeys(name for table in tables for name in table.groups or () if name)
    numbers = {name: number for number, name in enumerate(names)}

    groups = []
    next_number = len(numbers)
    for file in files:
        if isinstance(file.origin, LabelledCube):
            groups.append(next_number + painted_regions(file.pixels, file.labels, file.origin.cube.shape[2]))
            next_number = groups[-1].max() + 1
        else:
            own = file.origin.groups or ("",) * len(file.origin.names)
            groups.append(np.array([numbers.get(own[row], NO_GROUP) for row in file.pixels], np.intp))
    return np.concatenate(groups), dict(enumerate(names))


def _describe(origin: LabelledCube | Spectra, convert: Callable[[Array], Array]) -> Origin:
    """Return the dataset's record of a file. A cube's lines are read through `convert`, as its pixels were."""
    if isinstance(origin, Spectra):
        return Origin(len(origin.values), 1)
    lines, bands, samples = origin.cube.shape

    def read(start: int, stop: int) -> Array:
        return convert(origin.read(start, stop).reshape(-1, bands)).reshape(stop - start, samples, -1)

    return Origin(lines, samples, read, origin.cube.fingerprint())


def _list_pixels(origin: LabelledCube | Spectra) -> _TrainingFile:
    """Find the labelled pixels of a file. A table's names are numbered from 1, in sorted order."""
    if isinstance(origin, Spectra):
        rows = _example_rows(origin)
        names, targets = np.unique(np.array(origin.names, dtype=object)[rows], return_inverse=True)
        check_limit(origin.path, "classes", len(names), MAX_CLASSES)
        good_bands = _well_covered_bands(origin)
        names_by_label = dict(enumerate(names, 1))
        keys = [ClassKey.of(label, name, has_own_number=False) for label, name in names_by_label.items()]
        return _TrainingFile(origin, origin.bands, good_bands, rows, targets + 1, names_by_label, {}, keys)

    cube = origin.cube
    labels = origin.labels
    pixels = np.flatnonzero(labels.labels)
    if not len(pixels):
        raise InputError(f"{labels.path}: no pixel is labelled. Label 0 means unlabelled; number the classes from 1.")
    pixel_labels = labels.labels.ravel()[pixels]
    return _TrainingFile(
        origin, cube.bands, cube.good_bands, pixels, pixel_labels, labels.names, labels.colours, keys_of(labels)
    )


def _example_rows(spectra: Spectra) -> Indices:
    """Return the rows that may be trained on, with a warning if that is not all."""
    rows = np.arange(len(spectra.names)) if spectra.is_example is None else np.flatnonzero(spectra.is_example)
    if not len(rows):
        raise InputError(
            f"{spectra.path}: no valid reading has a material. Log with --material NAME, fill in that column, "
            "or choose another with --name-column."
        )
    if left_out := len(spectra.names) - len(rows):
        log.warning("%s: left out %d readings that have no material, or are invalid.", spectra.path, left_out)
    return rows


def _well_covered_bands(spectra: Spectra) -> Mask:
    """Return a mask of the bands to train on, for a library whose entries often lack some.

    A spectrum that lacks a kept band is lost to training. So the bands that are most often lacking are dropped, as far
    as that raises the number of values left: complete spectra times kept bands.
    """
    good = spectra.bands.usable(spectra.good_bands)
    lacking = ~np.isfinite(spectra.values[:, good])
    order = np.argsort(lacking.sum(axis=0), kind="stable")

    # complete[n - 1] is the number of spectra that have all of the first n bands in that order.
    lacks_any_so_far = np.logical_or.accumulate(lacking[:, order], axis=1)
    complete = np.count_nonzero(~lacks_any_so_far, axis=0)
    values_left = complete * np.arange(1, len(order) + 1)
    count = int(values_left.argmax()) + 1

    if complete[count - 1] > complete[-1]:
        dropped = np.sort(np.flatnonzero(good)[order[count:]])
        good[dropped] = False
        log.warning(
            "%s: bands %.120s are left out, because many spectra lack them. That keeps %d spectra instead of %d.",
            spectra.path,
            format_ranges(dropped + 1),
            complete[count - 1],
            complete[-1],
        )
    return good


def _join_classes(files: Sequence[_TrainingFile]) -> tuple[tuple[ClassInfo, ...], list[Indices]]:
    """Return the classes by ascending label, and for each file a table from its own labels to positions among them."""
    joined = JoinedClasses()
    renumberings = [joined.add(file.label_file, file.keys, file.names, file.colours) for file in files]
    classes = joined.classes()
    ordered = [each.label for each in classes]
    check_limit("The labels", "as a label", ordered[-1], np.iinfo(np.uint16).max)

    tables = []
    for renumbering in renumberings:
        table = np.zeros(max(renumbering) + 1, dtype=np.intp)
        table[list(renumbering)] = np.searchsorted(ordered, list(renumbering.values()))
        tables.append(table)
    return classes, tables


def _read_pixels(scene: LabelledCube, pixels: Indices, advance: Callable[[int], None]) -> Floats:
    """Read the spectra at these ascending flat positions, a line at a time, as (pixels, bands)."""
    lines, samples = np.divmod(pixels, scene.cube.shape[2])
    values = np.empty((len(pixels), scene.cube.bands.count))
    numbers, starts = np.unique(lines, return_index=True)
    rows_by_line = np.split(np.arange(len(pixels)), starts[1:])
    done = 0
    for number, rows in zip(numbers, rows_by_line, strict=False):
        values[rows] = scene.read(int(number), int(number) + 1)[0, samples[rows]]
        advance(number + 1 - done)
        done = number + 1
    advance(len(scene.cube) - done)
    return values


def _conversion(file: _TrainingFile, first: _TrainingFile) -> tuple[Callable[[Array], Array], Mask]:
    """Return a function that puts (pixels, bands) on the first file's bands, and a mask of those it fills well."""
    good = file.bands.usable(file.good_bands)
    if same_bands(first.bands, file.bands):
        return np.asarray, good
    mismatch = f"{file.name} has {file.bands}, but {first.name} has {first.bands}."
    if file.bands.wavelengths_nm is None or first.bands.wavelengths_nm is None:
        raise InputError(f"{mismatch} Without wavelengths they cannot be matched. Give --wavelengths.")
    affine, covered = resample(file.bands.select(good), first.bands)
    if not covered.any():
        raise InputError(f"{mismatch} They do not overlap. Train on files of one sensor.")
    log.warning("%s It is resampled, and the %d bands that both cover are used.", mismatch, covered.sum())

    def convert(values: Array) -> Array:
        return affine.apply(values[:, good])

    return convert, covered


def _units(origins: Sequence[LabelledCube | Spectra]) -> Units:
    """Return the units that all the files share, or "unknown". A table of unknown units has no say."""
    units = {origin.units for origin in origins if isinstance(origin, LabelledCube) or origin.units != "unknown"}
    if {"counts", "reflectance"} <= units:
        log.warning("Some training files have references and some are plain counts, so their values may not compare.")
    return units.pop() if len(units) == 1 else "unknown"
