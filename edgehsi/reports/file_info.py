"""What `edgehsi info` says about a data file."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Mask
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.formats.envi import reader as envi
from edgehsi.formats.envi.header import Header
from edgehsi.formats.hyperion.reader import HyperionCube
from edgehsi.formats.labels.reader import holds_labels, read_labels
from edgehsi.formats.labels.values import classes_of
from edgehsi.formats.opening import Located, locate, open_located
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.raw_cube import RawLayout
from edgehsi.formats.scaling import ScaledCube


def describe_file(path: Path, options: ReadOptions = DEFAULTS) -> dict[str, Any]:
    """Describe a cube, a label map, spectra, or an ENVI header whose data are missing, ready for JSON.

    Keys beyond the shape, type and wavelengths appear only where they apply.
    """
    located = locate(path, options)
    report: dict[str, Any] = {"path": str(path), "format": str(located.format)}
    header = located.header
    if header is not None and located.layout is not None and located.data is None:
        return report | _describe_header_alone(header, located.layout, options)
    if holds_labels(located, options):
        return report | _describe_labels(read_labels(path, None, options), located)
    opened = open_located(located, options)
    if isinstance(opened, Spectra):
        return report | _describe_spectra(opened)

    with opened:
        report |= _describe_cube(opened)
    if isinstance(opened, HyperionCube):
        about = {key.removesuffix(" type").replace(" ", "_"): value for key, value in opened.about.items()}
        report |= about | _if_set(simulated=opened.simulated)
    if header is not None:
        report |= _if_set(interleave=header.word("interleave"), sensor=header.get("sensor type"))
    return report


def _if_set(**entries: Any) -> dict[str, Any]:
    """Keep the entries that have something to say: not None, False, zero or empty."""
    return {key: value for key, value in entries.items() if value}


def _outline(
    kind: str, lines: int, samples: int, bands: Bands, dtype: np.dtype[Any], good: Mask | None = None
) -> dict[str, Any]:
    """Return the keys that every kind of file has, and the bad bands, numbered from 1, if there are any."""
    outline = {
        "kind": kind,
        "lines": lines,
        "samples": samples,
        "bands": bands.count,
        "dtype": dtype.name,
        "wavelengths_nm": None if bands.wavelengths_nm is None else bands.wavelengths_nm.tolist(),
    }
    if good is not None:
        outline |= _if_set(bad_bands=(np.flatnonzero(~good) + 1).tolist())
    return outline


def _describe_header_alone(header: Header, layout: RawLayout, options: ReadOptions) -> dict[str, Any]:
    is_library = envi.is_library(header)
    if is_library:  # ENVI stores a library as one band, with a spectrum along each line
        samples = 1
        count = layout.samples
    else:
        samples = layout.samples
        count = layout.bands
    bands = envi.read_bands(header, count, options)
    good = envi.read_good_bands(header, count)
    return _outline("header", layout.lines, samples, bands, layout.dtype, good) | _if_set(
        spectra=layout.lines if is_library else None,
        interleave=header.word("interleave"),
        sensor=header.get("sensor type"),
        map_info=envi.read_georeference(header).get("map info"),
        data_missing=True,
        note=f"The data are missing: no data file named {header.path.stem} lies beside this header.",
    )


def _describe_spectra(spectra: Spectra) -> dict[str, Any]:
    count = len(spectra.names)
    outline = _outline("spectra", count, 1, spectra.bands, spectra.values.dtype, spectra.good_bands)
    return outline | {"spectra": count, "names": dict(Counter(spectra.names))}


def _describe_cube(cube: Cube) -> dict[str, Any]:
    stored = cube.stored if isinstance(cube, ScaledCube) else cube
    is_scaled = stored is not cube and cube.dtype == np.float32
    outline = _outline("cube", len(cube), cube.shape[2], cube.bands, stored.dtype, cube.good_bands)
    return outline | _if_set(
        read_as="float32, with the file's scale and no-data value applied" if is_scaled else None,
        data_file=str(cube.path),
        dark=None if cube.dark is None else str(cube.dark.path),
        white=None if cube.white is None else str(cube.white.path),
        saturation=stored.saturation,
        exposure_us=cube.exposure_us,
        map_info=cube.georeference.get("map info"),
    )


def _describe_labels(labels: LabelMap, located: Located) -> dict[str, Any]:
    pixels = np.bincount(labels.labels.ravel(), minlength=max(labels.names, default=0) + 1)
    classes = [
        {"label": each.label, "name": each.name, "pixels": int(pixels[each.label])} for each in classes_of(labels)
    ]
    lines, samples = labels.labels.shape
    dtype = labels.labels.dtype if located.layout is None else located.layout.dtype
    outline = _outline("labels", lines, samples, Bands(1), dtype)
    return outline | _if_set(map_info=labels.georeference.get("map info")) | {"classes": classes}
