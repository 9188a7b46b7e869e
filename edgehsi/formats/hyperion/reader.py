"""EO-1 Hyperion products, as radiance in W/(m2 sr um)."""

import math
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.bands import format_ranges
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES
from edgehsi.formats.archives import unpack
from edgehsi.formats.envi.files import files_in
from edgehsi.formats.envi.header import Field
from edgehsi.formats.hyperion.band_files import BandFilesCube
from edgehsi.formats.hyperion.bands import BAND_COUNT, BANDS, DETECTORS, SCALING_FACTORS, VNIR_COUNT, band_set
from edgehsi.formats.hyperion.files import BAND_FILE, L1R_FILE, MTL_FILE, is_product_file
from edgehsi.formats.hyperion.l1r import L1rCube
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.scaling import ScaledCube
from edgehsi.formats.text import listing, read_text
from edgehsi.formats.wavelengths import make_bands

_ENTRY = re.compile(r'^\s*(\w+)[ \t]*=[ \t]*"?([^"\n]*?)"?[ \t]*$', re.MULTILINE)
_ENVI_KEYS = {"ACQUISITION_DATE": "acquisition date", "SUN_ELEVATION": "sun elevation", "SUN_AZIMUTH": "sun azimuth"}


class HyperionCube(ScaledCube):
    """A Hyperion scene as radiance in W/(m2 sr um), with NaN for fill. With --as-stored, it gives the stored counts.

    `factors` are the counts per unit of radiance of the VNIR and SWIR detectors, and `entries` are those of the MTL
    file. Bands that were never calibrated are marked as bad.
    """

    def __init__(self, stored: Cube, factors: tuple[float, ...], entries: dict[str, str], options: ReadOptions) -> None:
        stored.bands = make_bands(stored.path, BAND_COUNT, BANDS.wavelengths_nm, "nm", options)
        stored.good_bands = band_set("calibrated")
        gain = 1 / np.repeat(factors, (VNIR_COUNT, BAND_COUNT - VNIR_COUNT))
        super().__init__(stored, gain, offset=0, no_data=None)
        self.simulated = entries.get("SIMULATED") == "Y"
        self.about: dict[str, Field] = {"sensor type": "Hyperion"}
        """What the product says of itself, as ENVI header entries."""
        self.about |= {name: entries[key] for key, name in _ENVI_KEYS.items() if key in entries}
        self.unpacked: tempfile.TemporaryDirectory[str] | None = None
        """The folder that its archive was unpacked in, if any, which `close` deletes."""
        self._as_stored = options.as_stored
        if options.as_stored:
            self.dtype = stored.dtype
            self.saturation = None

    def read_into(self, start: int, out: Array) -> None:
        if self._as_stored:
            self.stored.read_into(start, out)
            return
        super().read_into(start, out)
        for detector in DETECTORS:  # their swaths end a pixel or so apart
            is_fill = ~(out[:, detector] != 0).any(axis=1, keepdims=True)
            if is_fill.any():
                np.copyto(out[:, detector], np.nan, where=is_fill)

    def close(self) -> None:
        super().close()
        if self.unpacked:
            self.unpacked.cleanup()


def read_l1r(path: Path, options: ReadOptions) -> HyperionCube:
    """Open an L1R file, with Hyperion's standard scaling factors."""
    return HyperionCube(L1rCube(path), SCALING_FACTORS, {}, options)


def read_hyperion(path: Path, options: ReadOptions) -> HyperionCube:
    """Open a product from its folder, its MTL file or its archive, which is unpacked to a temporary folder."""
    if path.is_dir():
        return _read_folder(path, path, options)
    if MTL_FILE.fullmatch(path.name):
        return _read_map_projected(path.parent, path, options)

    unpacked = tempfile.TemporaryDirectory(prefix="edgehsi-", ignore_cleanup_errors=True)
    try:
        unpack(path, Path(unpacked.name), is_product_file)
        cube = _read_folder(path, Path(unpacked.name), options)
    except BaseException as error:
        unpacked.cleanup()
        # A message should name the archive, and not the temporary folder.
        if isinstance(error, InputError) and unpacked.name in str(error):
            raise InputError(str(error).replace(unpacked.name, str(path))) from error
        raise
    cube.path = path
    cube.files = (path,)
    cube.unpacked = unpacked
    return cube


def _read_folder(subject: Path, folder: Path, options: ReadOptions) -> HyperionCube:
    """Open the one product in `folder`. `subject` is what the user named: that folder, or its archive."""
    files = files_in(folder)
    products = [file for file in files if MTL_FILE.fullmatch(file.name) or L1R_FILE.fullmatch(file.name)]
    if len(products) > 1:
        raise InputError(f"{subject}: holds several products: {listing(file.name for file in products)}. Name one.")
    if products and L1R_FILE.fullmatch(products[0].name):
        return read_l1r(products[0], options)
    if products:
        return _read_map_projected(subject, products[0], options)

    matches = (BAND_FILE.fullmatch(file.name) for file in files)
    scene = next((match["scene"] for match in matches if match), None)
    if scene:
        raise InputError(
            f"{subject}: has Hyperion's band files, but no MTL file, which gives their radiance scale. "
            f"Put {scene}_MTL_L1GST.TXT or {scene}_MTL_L1T.TXT beside them."
        )
    raise InputError(f"{subject}: expected a Hyperion product in this archive, but found none. Unpack it first.")


def _read_map_projected(subject: Path, mtl: Path, options: ReadOptions) -> HyperionCube:
    """Open an L1GST or L1T product: an MTL file, with a GeoTIFF for each band beside it."""
    text = read_text(mtl, options.encoding, MAX_HEADER_BYTES)
    entries = {key.upper(): value for key, value in _ENTRY.findall(text)}
    factors = tuple(_factor(mtl, entries, f"SCALING_FACTOR_{detector}") for detector in ("VNIR", "SWIR"))
    scene = mtl.name[: mtl.name.upper().index("_MTL")]
    files = _band_files(subject, mtl.parent, scene)

    needed = np.flatnonzero(band_set(options.band_set or "calibrated"))
    missing = [int(band) + 1 for band in needed if band not in files]
    if missing:
        noun = "bands" if len(missing) > 1 else "band"
        raise InputError(
            f"{subject}: there is no file for {noun} {format_ranges(missing)} "
            f"({scene}_B{missing[0]:03d}_*.TIF). Unpack or fetch the product again."
        )

    stored = BandFilesCube(subject, files, BANDS)
    stored.files += (mtl,)
    return HyperionCube(stored, factors, entries, options)


def _band_files(subject: Path, folder: Path, scene: str) -> dict[int, Path]:
    """Find a scene's band files in a folder, by band index from 0."""
    files: dict[int, Path] = {}
    for file in files_in(folder):
        found = BAND_FILE.fullmatch(file.name)
        if not found or found["scene"].upper() != scene.upper():
            continue
        band = int(found["band"])
        if not 1 <= band <= BAND_COUNT:
            continue
        if band - 1 in files:
            raise InputError(f"{subject}: both {files[band - 1].name} and {file.name} are band {band}. Remove one.")
        files[band - 1] = file
    return files


def _factor(mtl: Path, entries: dict[str, str], key: str) -> float:
    """Read a scaling factor from the MTL file's entries. Raises `InputError` unless it is a number above zero."""
    with suppress(KeyError, ValueError):
        factor = float(entries[key])
        if 0 < factor < math.inf:
            return factor
    found = f"it is {entries[key]!r:.40}" if key in entries else "it has none"
    raise InputError(f"{mtl}: expected a number above zero for {key}, but {found}. Fetch the product again.")
