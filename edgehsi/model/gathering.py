"""Training data from cubes and tables, gathered in bounded memory."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices, Labels, Mask
from edgehsi.core.bands import Bands, format_ranges
from edgehsi.core.classes import ClassInfo, Colour, default_colour
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, check_limit
from edgehsi.core.resampling import resample, same_bands
from edgehsi.core.spectra import LabelMap, Spectra, Units
from edgehsi.model.dataset import Dataset, Origin, pixels_to_keep

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelledCube:
    cube: Cube
    """Calibrated already, with NaN for what is saturated, dead or empty."""
    labels: LabelMap
    units: Units = "unknown"

    def read(self, start: int, stop: int) -> Floats:
        """These lines as an image, (lines, samples, bands)."""
        return self.cube.read(start, stop).transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class _Piece:
    """The labelled pixels of one file, before any is read."""

    origin: LabelledCube | Spectra
    bands: Bands
    good_bands: Mask | None
    pixels: Indices
    labels: Labels | Indices
    names: Mapping[int, str]
    colours: Mapping[int, Colour]

    @property
    def name(self) -> str:
        return str(self.origin.cube.path if isinstance(self.origin, LabelledCube) else self.origin.path)


def gather(origins: Sequence[LabelledCube | Spectra], advance: Callable[[int], None] = lambda lines: None) -> Dataset:
    """Classes are joined by name. Later files are resampled to the first one's bands. `advance` counts cube lines."""
    pieces = [_piece(origin) for origin in origins]
    classes, positions = _join_classes(pieces)
    targets = np.concatenate([position[piece.labels] for piece, position in zip(pieces, positions, strict=True)])
    bands = pieces[0].bands
    kept = pixels_to_keep(targets, bands.count)
    good_bands = np.ones(bands.count, dtype=bool)
    spectra = []
    places = []
    first = 0
    described = []
    for number, piece in enumerate(pieces):
        chosen = piece.pixels[kept[(kept >= first) & (kept < first + len(piece.pixels))] - first]
        first += len(piece.pixels)
        origin = piece.origin
        values = _read_pixels(origin, chosen, advance) if isinstance(origin, LabelledCube) else origin.values[chosen]
        convert, usable = _conversion(piece, pieces[0])
        spectra.append(convert(values))
        described.append(_describe(origin, convert))
        places.append(np.column_stack([np.full(len(chosen), number), *np.divmod(chosen, described[number].samples)]))
        good_bands &= usable
    if not good_bands.any():
        raise InputError("No band is good in all of the training files. Train on files of one sensor.")
    return Dataset(
        np.concatenate(spectra),
        targets[kept],
        classes,
        bands,
        good_bands,
        _units(origins),
        tuple(described),
        np.concatenate(places),
    )


def _describe(origin: LabelledCube | Spectra, convert: Callable[[Array], Array]) -> Origin:
    if isinstance(origin, Spectra):
        return Origin(len(origin.values), 1)
    lines, bands, samples = origin.cube.shape

    def read(start: int, stop: int) -> Array:
        return convert(origin.read(start, stop).reshape(-1, bands)).reshape(stop - start, samples, -1)

    return Origin(lines, samples, read, origin.cube.fingerprint())


def _piece(origin: LabelledCube | Spectra) -> _Piece:
    if isinstance(origin, Spectra):
        rows = _examples(origin)
        names, targets = np.unique(np.array(origin.names, dtype=object)[rows], return_inverse=True)
        check_limit(origin.path, "classes", len(names), MAX_CLASSES)
        return _Piece(origin, origin.bands, _well_covered(origin), rows, targets + 1, dict(enumerate(names, 1)), {})
    cube = origin.cube
    labels = origin.labels
    pixels = np.flatnonzero(labels.labels)
    if not len(pixels):
        raise InputError(f"{labels.path}: no pixel is labelled. Label 0 means unlabelled; number the classes from 1.")
    return _Piece(
        origin, cube.bands, cube.good_bands, pixels, labels.labels.ravel()[pixels], labels.names, labels.colours
    )


def _examples(spectra: Spectra) -> Indices:
    rows = np.arange(len(spectra.names)) if spectra.is_example is None else np.flatnonzero(spectra.is_example)
    if not len(rows):
        raise InputError(
            f"{spectra.path}: no sound reading has a material. Log with --material NAME, fill in that column, "
            "or choose another with --name-column."
        )
    if left_out := len(spectra.names) - len(rows):
        log.warning("%s: left out %d readings that have no material, or are spoilt.", spectra.path, left_out)
    return rows


def _well_covered(spectra: Spectra) -> Mask:
    """Library entries often lack bands. Those most often lacking go, as far as that saves more than it costs."""
    good = spectra.bands.usable(spectra.good_bands)
    lacking = ~np.isfinite(spectra.values[:, good])
    order = np.argsort(lacking.sum(axis=0), kind="stable")
    whole = np.count_nonzero(~np.logical_or.accumulate(lacking[:, order], axis=1), axis=0)
    count = int((whole * np.arange(1, len(order) + 1)).argmax()) + 1
    if whole[count - 1] > whole[-1]:
        dropped = np.sort(np.flatnonzero(good)[order[count:]])
        good[dropped] = False
        log.warning(
            "%s: bands %.120s are left out, because many spectra lack them. That keeps %d spectra instead of %d.",
            *(spectra.path, format_ranges(dropped + 1), whole[count - 1], whole[-1]),
        )
    return good


def _join_classes(pieces: Sequence[_Piece]) -> tuple[tuple[ClassInfo, ...], list[Indices]]:
    """The classes by ascending label, and for each piece a table from its own labels to positions among them.

    A label keeps its value unless an earlier file gave that value another name.
    """
    classes: dict[int, ClassInfo] = {}
    renumberings = []
    for piece in pieces:
        earlier = {each.name: each.label for each in classes.values()}
        renumbering = {}
        free = max([*classes, int(piece.labels.max())]) + 1
        for label in map(int, np.unique(piece.labels)):
            name = piece.names.get(label)
            joined = label if name is None else earlier.get(name)
            if joined is None:
                joined, free = (free, free + 1) if label in classes else (label, free)
            colour = piece.colours.get(label) or default_colour(len(classes))
            renumbering[label] = classes.setdefault(joined, ClassInfo(joined, name or str(label), colour)).label
        renumberings.append(renumbering)
    ordered = sorted(classes)
    check_limit("The labels", "as a label", ordered[-1], np.iinfo(np.uint16).max)
    tables = [np.zeros(max(renumbering) + 1, dtype=np.intp) for renumbering in renumberings]
    for table, renumbering in zip(tables, renumberings, strict=True):
        table[list(renumbering)] = np.searchsorted(ordered, list(renumbering.values()))
    return tuple(classes[label] for label in ordered), tables


def _read_pixels(scene: LabelledCube, pixels: Indices, advance: Callable[[int], None]) -> Floats:
    lines, samples = np.divmod(pixels, scene.cube.shape[2])
    values = np.empty((len(pixels), scene.cube.bands.count))
    numbers, starts = np.unique(lines, return_index=True)
    done = 0
    for number, rows in zip(numbers, np.split(np.arange(len(pixels)), starts[1:]), strict=False):
        values[rows] = scene.read(int(number), int(number) + 1)[0, samples[rows]]
        advance(number + 1 - done)
        done = number + 1
    advance(len(scene.cube) - done)
    return values


def _conversion(piece: _Piece, first: _Piece) -> tuple[Callable[[Array], Array], Mask]:
    """What puts (pixels, bands) on the first piece's bands, and which of those it fills well."""
    good = piece.bands.usable(piece.good_bands)
    if same_bands(first.bands, piece.bands):
        return np.asarray, good
    mismatch = f"{piece.name} has {piece.bands}, but {first.name} has {first.bands}."
    if piece.bands.wavelengths_nm is None or first.bands.wavelengths_nm is None:
        raise InputError(f"{mismatch} Without wavelengths they cannot be matched. Give --wavelengths.")
    affine, covered = resample(piece.bands.select(good), first.bands)
    if not covered.any():
        raise InputError(f"{mismatch} They do not overlap. Train on files of one sensor.")
    log.warning("%s It is resampled, and the %d bands that both cover are used.", mismatch, covered.sum())
    return lambda values: affine.apply(values[:, good]), covered


def _units(origins: Sequence[LabelledCube | Spectra]) -> Units:
    units = {origin.units for origin in origins if isinstance(origin, LabelledCube) or origin.units != "unknown"}
    if {"counts", "reflectance"} <= units:
        log.warning("Some training files have references and some are plain counts, so their values may not compare.")
    return units.pop() if len(units) == 1 else "unknown"
