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
    """Ready for JSON. Keys beyond the shape, type and wavelengths appear only where they apply."""
    found = locate(path, options)
    report: dict[str, Any] = {"path": str(path), "format": str(found.format)}
    header = found.header
    if header is not None and found.layout is not None and found.data is None:
        return report | _header_alone(header, found.layout, options)
    if holds_labels(found, options):
        return report | _labels(read_labels(path, None, options), found)
    opened = open_located(found, options)
    if isinstance(opened, Spectra):
        return report | _spectra(opened)
    with opened:
        report |= _cube(opened)
    if isinstance(opened, HyperionCube):
        about = {key.removesuffix(" type").replace(" ", "_"): value for key, value in opened.about.items()}
        report |= about | _known(simulated=opened.simulated)
    if header is not None:
        report |= _known(interleave=header.word("interleave"), sensor=header.get("sensor type"))
    return report


def _known(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}


def _outline(
    kind: str, lines: int, samples: int, bands: Bands, dtype: np.dtype[Any], good: Mask | None = None
) -> dict[str, Any]:
    return {
        "kind": kind,
        "lines": lines,
        "samples": samples,
        "bands": bands.count,
        "dtype": dtype.name,
        "wavelengths_nm": None if bands.wavelengths_nm is None else bands.wavelengths_nm.tolist(),
    } | _known(bad_bands=None if good is None else (np.flatnonzero(~good) + 1).tolist())


def _header_alone(header: Header, layout: RawLayout, options: ReadOptions) -> dict[str, Any]:
    is_library = envi.is_library(header)
    samples, count = (1, layout.samples) if is_library else (layout.samples, layout.bands)
    bands = envi.read_bands(header, count, options)
    good = envi.read_good_bands(header, count)
    return _outline("header", layout.lines, samples, bands, layout.dtype, good) | _known(
        spectra=is_library and layout.lines,
        interleave=header.word("interleave"),
        sensor=header.get("sensor type"),
        map_info=envi.read_georeference(header).get("map info"),
        data_missing=True,
        note=f"The data are missing: no data file named {header.path.stem} lies beside this header.",
    )


def _spectra(spectra: Spectra) -> dict[str, Any]:
    count = len(spectra.names)
    outline = _outline("spectra", count, 1, spectra.bands, spectra.values.dtype, spectra.good_bands)
    return outline | {"spectra": count, "names": dict(Counter(spectra.names))}


def _cube(cube: Cube) -> dict[str, Any]:
    stored = cube.stored if isinstance(cube, ScaledCube) else cube
    return _outline("cube", len(cube), cube.shape[2], cube.bands, stored.dtype, cube.good_bands) | _known(
        read_as=stored is not cube
        and cube.dtype == np.float32
        and "float32, with the file's scale and no-data value applied",
        data_file=str(cube.path),
        dark=cube.dark is not None and str(cube.dark.path),
        white=cube.white is not None and str(cube.white.path),
        saturation=stored.saturation,
        exposure_us=cube.exposure_us,
        map_info=cube.georeference.get("map info"),
    )


def _labels(labels: LabelMap, found: Located) -> dict[str, Any]:
    pixels = np.bincount(labels.labels.ravel(), minlength=max(labels.names, default=0) + 1)
    classes = [
        {"label": each.label, "name": each.name, "pixels": int(pixels[each.label])} for each in classes_of(labels)
    ]
    lines, samples = labels.labels.shape
    dtype = labels.labels.dtype if found.layout is None else found.layout.dtype
    georeference = {} if found.header is None else envi.read_georeference(found.header)
    outline = _outline("labels", lines, samples, Bands(1), dtype)
    return outline | _known(map_info=georeference.get("map info")) | {"classes": classes}
