"""The binary files of ASD field spectrometers, versions 1 to 8."""

import logging
import struct
from pathlib import Path

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.field.naming import file_name
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.text import open_binary
from edgehsi.formats.wavelengths import make_bands

log = logging.getLogger(__name__)

# The kind of measurement, the first wavelength and the step in nm, the number format and the count of channels.
_HEADER = struct.Struct("<186xB4xffB4xH278x")
# Whether a white reference was taken, two times, and the length of the description that precedes it.
_REFERENCE_HEADER = struct.Struct("<H16xH")
_SPLICES = struct.Struct("<444xff")  # the last wavelength of the first detector and of the second, in nm
_NUMBER_FORMATS = {0: "<f4", 1: "<i4", 2: "<f8"}
_REFLECTANCE = 1
_TRANSMITTANCE = 6
_MAX_BYTES = 2 << 20  # of the header, a spectrum and its reference


def read_asd(path: Path, options: ReadOptions) -> Spectra:
    """Read the one spectrum of an ASD file: divided by its white reference if it has one, and else as counts."""
    with open_binary(path) as stream, library_errors(path, "an ASD file"):
        content = stream.read(_MAX_BYTES)
        kind, first_nm, step_nm, number_format, count = _HEADER.unpack_from(content)
        if number_format not in _NUMBER_FORMATS or not count:
            raise InputError(f"{path}: has {count} channels in number format {number_format}. Is it damaged?")
        dtype = np.dtype(_NUMBER_FORMATS[number_format])
        values = np.frombuffer(content, dtype, count, _HEADER.size).astype(np.float64)

        is_ratio = kind in (_REFLECTANCE, _TRANSMITTANCE)
        # Version 1 stores the ratio itself. Later ones store counts of any kind, and then any white reference.
        position = _HEADER.size + count * dtype.itemsize
        may_have_white = not content.startswith(b"ASD") and (is_ratio or len(content) > position)
        if may_have_white and not options.as_stored:
            has_white, description_bytes = _REFERENCE_HEADER.unpack_from(content, position)
            is_ratio = bool(has_white)
            if has_white:
                white = np.frombuffer(content, dtype, count, position + _REFERENCE_HEADER.size + description_bytes)
                values = np.divide(values, white, out=np.full(count, np.nan), where=white != 0)

    if not is_ratio and not options.as_stored:
        log.warning("%s holds no white reference, so its counts are used as they are.", path)
    centres = first_nm + step_nm * np.arange(count)
    splices = [nm for nm in _SPLICES.unpack_from(content) if centres[0] <= nm < centres[-1]]
    bands = make_bands(path, count, centres, "nm", options).with_breaks(
        np.searchsorted(centres, splices, "right").tolist()
    )
    return complete_spectra(Spectra(path, values[None], bands, (file_name(path),)))
