"""ENVI files made with NumPy alone, and GDAL's view of a file and ours of a reference."""

import warnings
from contextlib import contextmanager

import numpy as np
import rasterio

from edgehsi.core.bands import Bands
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.reference_fit import fit_reference
from edgehsi.formats.references import average_dark, opened_reference

CODES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
AXES = {"bil": (0, 1, 2), "bip": (0, 2, 1), "bsq": (1, 0, 2)}


def counts(lines=7, bands=4, samples=5, dtype="u2", seed=0):
    return np.random.default_rng(seed).integers(1, 120, (lines, bands, samples)).astype(dtype)


def write_envi(header, values, interleave="bil", big_endian=False, offset=0, extra="", suffix=".raw"):
    lines, bands, samples = values.shape
    header.parent.mkdir(parents=True, exist_ok=True)
    header.write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\nheader offset = {offset}\n"
        f"data type = {CODES[values.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {int(big_endian)}\n{extra}\n",
        encoding="utf-8",
    )
    stored = values.transpose(AXES[interleave]).astype(values.dtype.newbyteorder(">" if big_endian else "<"))
    header.with_suffix(suffix).write_bytes(b"\xaa" * offset + stored.tobytes())
    return header


@contextmanager
def gdal(path, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, *arguments, **options) as image:
            yield image


def gdal_lines(path):
    with gdal(path) as image:
        return image.read().transpose(1, 0, 2)


def averaged(path, kind="dark", bands=4, samples=5, scan=None, **options):
    """A reference's mean line as it is fitted to a scan, before it is corrected or judged."""
    bands, samples = (Bands(bands), samples) if scan is None else (scan.bands, scan.shape[2])
    options = ReadOptions(**options)
    with opened_reference(path, kind, bands, samples, options) as cube:
        return average_dark(cube, fit_reference(kind, cube, bands, samples, options, scan)).mean
