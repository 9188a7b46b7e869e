"""Writing ENVI, or GeoTIFF by way of it, line by line. Nothing that exists is touched before `commit`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType, TracebackType
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.atomic import PendingFile
from edgehsi.core.bands import Bands
from edgehsi.core.classes import UNCLASSIFIED, ClassInfo
from edgehsi.core.errors import EdgehsiError, InputError, StorageError, import_extra
from edgehsi.core.spectra import Spectra
from edgehsi.formats.envi.as_geotiff import TIFF_SUFFIXES, write_geotiff
from edgehsi.formats.envi.files import DATA_SUFFIXES, SIDECAR_SUFFIXES
from edgehsi.formats.envi.header import DATA_TYPES, Field, format_header, name_fields
from edgehsi.formats.envi.reader import SEGMENTS_KEY

UNUSED_CLASS = "Unused"
"""The name for a label that no class has. ENVI's list of names cannot skip one."""
CUBE_SUFFIX = ".raw"
LIBRARY_SUFFIX = ".sli"

_NO_FIELDS: Mapping[str, str] = MappingProxyType({})
_CODES = {np.dtype(name): code for code, name in DATA_TYPES.items()}
_NEXT_WIDER = {"int8": "int16", "float16": "float32", "bool": "uint8"}  # for the types that ENVI lacks
_MAX_BYTE_LABEL = 255
_ROOM_FOR_LINE_COUNT = 16


def data_type_code(dtype: DTypeLike) -> int:
    """ENVI's 'data type' code for a NumPy type of either byte order. Raises `KeyError` if ENVI has none."""
    return _CODES[np.dtype(dtype).newbyteorder("=")]


def output_files(path: Path, data_suffix: str = CUBE_SUFFIX) -> tuple[Path, ...]:
    """The (header, data file) to write for an output that the user named by either file, or without an extension.

    `data_suffix` is used if neither the name nor an existing pair settles the data file's extension. An image whose
    name ends in .tif is one GeoTIFF instead.
    """
    suffix = path.suffix.lower()
    if suffix in TIFF_SUFFIXES and not path.is_dir():
        if data_suffix == LIBRARY_SUFFIX:
            raise InputError(f"{path}: separate spectra make no image. Give a name that ends in .hdr, for a library.")
        import_extra("rasterio", "files", f"Writing {path.name}")
        return (path,)
    if not path.name or path.is_dir() or (suffix != ".hdr" and suffix in SIDECAR_SUFFIXES):
        raise InputError(f"{path}: this output is ENVI or GeoTIFF, so give it a name that ends in .hdr or .tif.")
    if suffix and suffix in DATA_SUFFIXES:
        return path.with_suffix(".hdr"), path

    header = path if suffix == ".hdr" else path.with_name(f"{path.name}.hdr")
    if Path(header.stem).suffix.lower() in DATA_SUFFIXES[1:]:
        return header, header.with_suffix("")  # "scan.bil.hdr" goes with "scan.bil"

    # An older pair is replaced as a pair. Otherwise its data would linger, and be read with the new header.
    if header.exists():
        for older_suffix in DATA_SUFFIXES:
            older_data = header.with_suffix(older_suffix)
            if older_data.is_file():
                return header, older_data
    return header, header.with_suffix(data_suffix)


def _remove_stale_sidecars(data: Path) -> None:
    """Delete the statistics and overviews that GDAL or ENVI kept of an older file, and would show for the new one."""
    for suffix in (".aux.xml", ".ovr", ".enp", ".sta"):
        with suppress(OSError):
            data.with_name(data.name + suffix).unlink()


class _Writer:
    """Writes an ENVI pair as little-endian BIL, under temporary names until `commit`.

    As a context manager, it commits when the block ends, and discards if the block raises.
    """

    _data_suffix = CUBE_SUFFIX

    def __init__(self, path: Path, bands: int, samples: int, dtype: DTypeLike, fields: Mapping[str, Field]) -> None:
        self.files = output_files(path, self._data_suffix)
        """The header and the data file, or one GeoTIFF."""
        self.lines = 0
        """How many lines have been written."""
        self._shape = (bands, samples)
        self._fields = fields
        self._dtype = np.dtype(dtype).newbyteorder("<")
        self._header = PendingFile(self.files[0])
        try:
            self._data = PendingFile(self.files[-1])
        except BaseException:
            self._header.discard()
            raise

    def commit(self) -> None:
        """Write the header, and move both files into place. Does nothing a second time, or after `discard`."""
        if self._header.stream.closed:
            return
        try:
            if len(self.files) == 1:
                self._commit_geotiff(self._header_text())
            else:
                self._commit_pair(self._header_text())
            _remove_stale_sidecars(self.files[-1])
        except OSError as error:
            raise self._failure(error) from error
        finally:
            self.discard()

    def draft_header(self) -> None:
        """Write the unfinished header now, so that a full disk has room for it, and a killed run leaves it behind."""
        try:
            self._write_header(self._header_text() + " " * _ROOM_FOR_LINE_COUNT)
        except OSError as error:
            raise self._failure(error) from error

    def flush(self) -> None:
        """Hand the buffered lines to the system, so that a full disk shows."""
        try:
            self._data.stream.flush()
        except OSError as error:
            raise self._failure(error) from error

    def keep_written(self) -> None:
        """After a write has failed, let `commit` keep the lines that did reach the disk."""
        self.lines = self._data.keep_whole_records(self._shape[0] * self._shape[1] * self._dtype.itemsize)

    def _header_text(self) -> str:
        layout: dict[str, Field] = {
            "samples": self._shape[1],
            "lines": self.lines,
            "bands": self._shape[0],
            "header offset": 0,
            "data type": data_type_code(self._dtype),
            "interleave": "bil",
            "byte order": 0,
        }
        # The layout comes first in the header, and no other field can replace its values.
        return format_header({**layout, **self._fields, **layout})

    def _write_header(self, text: str) -> None:
        self._header.stream.seek(0)
        self._header.stream.write(text.encode())
        self._header.stream.truncate()
        self._header.stream.flush()

    def _commit_pair(self, header_text: str) -> None:
        self._write_header(header_text)  # a full disk must show before the first file is replaced
        if self._data.stream.tell() == 1:
            self._data.stream.write(b"\0")  # GDAL opens no file of a single byte
        self._data.commit()
        self._header.commit()

    def _commit_geotiff(self, header_text: str) -> None:
        """Make the GeoTIFF in place of the header. The lines have only been waiting in the data file."""
        self._data.stream.seek(0)
        self._write_header("")
        with self._header.written_by_name() as partial:
            write_geotiff(partial, self.files[0], header_text, self._data.stream)
        self._header.commit()

    def discard(self) -> None:
        """Delete what was written, and leave any older files as they are. Does nothing after `commit`."""
        for pending in (self._data, self._header):
            with suppress(OSError):  # closing flushes, which fails again on a full disk
                pending.discard()

    def _append(self, values: Array, lines: int) -> None:
        try:
            self._data.stream.write(np.ascontiguousarray(values, self._dtype).data)
        except OSError as error:
            raise self._failure(error) from error
        self.lines += lines

    def _failure(self, error: OSError) -> StorageError:
        return StorageError(
            f"{self.files[-1]}: writing failed ({error.strerror}). Free some space, or write elsewhere."
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if kind is None:
            self.commit()
        else:
            self.discard()


class CubeWriter(_Writer):
    """Writes an ENVI cube line by line. `extra` holds further header fields, and a type that ENVI lacks is widened."""

    def __init__(
        self,
        path: Path,
        samples: int,
        bands: Bands,
        dtype: DTypeLike,
        georeference: Mapping[str, str] = _NO_FIELDS,
        extra: Mapping[str, Field] = _NO_FIELDS,
    ) -> None:
        fields: dict[str, Field] = {"file type": "ENVI Standard", **georeference, **extra, **_wavelength_fields(bands)}
        name = np.dtype(dtype).name
        super().__init__(path, bands.count, samples, _NEXT_WIDER.get(name, name), fields)

    def write(self, lines: Array) -> None:
        """Append one line as (bands, samples), or several as (lines, bands, samples), converted to the file's type."""
        if lines.shape[-2:] != self._shape or lines.ndim > 3:
            raise ValueError(f"expected lines of shape {self._shape}, but got {lines.shape}")
        self._append(lines, len(lines) if lines.ndim == 3 else 1)


class ClassMapWriter(_Writer):
    """Writes an ENVI classification image line by line, with the names and colours of its classes.

    Labels keep their values. They take one byte each if all classes fit, which ENVI itself prefers, and otherwise two.
    """

    def __init__(
        self,
        path: Path,
        samples: int,
        classes: Sequence[ClassInfo],
        georeference: Mapping[str, str] = _NO_FIELDS,
        extra: Mapping[str, Field] = _NO_FIELDS,
    ) -> None:
        count = max((each.label for each in classes), default=0) + 1
        names = [UNCLASSIFIED] + [UNUSED_CLASS] * (count - 1)
        colours = [(0, 0, 0)] * count
        for each in classes:
            names[each.label] = each.name
            colours[each.label] = each.colour

        fields: dict[str, Field] = {"file type": "ENVI Classification", **georeference, **extra}
        fields |= {"classes": count, "class lookup": [part for rgb in colours for part in rgb]}
        fields |= name_fields("class names", names)
        self._is_narrow = count - 1 <= _MAX_BYTE_LABEL
        super().__init__(path, 1, samples, np.uint8 if self._is_narrow else np.uint16, fields)

    def write(self, labels: Array) -> None:
        """Append one line of labels as (samples,), or several as (lines, samples)."""
        if labels.shape[-1] != self._shape[1] or labels.ndim > 2:
            raise ValueError(f"expected {self._shape[1]} labels a line, but got shape {labels.shape}")
        if self._is_narrow and labels.max(initial=0) > _MAX_BYTE_LABEL:
            raise EdgehsiError(f"{self.files[0]}: label {labels.max()} is not among the classes that it began with.")
        self._append(labels, len(labels) if labels.ndim == 2 else 1)


class LibraryWriter(_Writer):
    """Writes an ENVI spectral library. The constructor writes every spectrum, so it only remains to commit."""

    _data_suffix = LIBRARY_SUFFIX

    def __init__(self, path: Path, spectra: Spectra) -> None:
        fields: dict[str, Field] = {"file type": "ENVI Spectral Library", **_wavelength_fields(spectra.bands)}
        fields |= name_fields("spectra names", spectra.names) | bad_band_fields(spectra.good_bands)
        super().__init__(path, 1, spectra.bands.count, np.float64, fields)
        try:
            self._append(spectra.values, len(spectra.values))
        except BaseException:
            self.discard()
            raise


def bad_band_fields(good_bands: Mask | None) -> dict[str, Field]:
    """The header field that lists the bad bands, or no field if `good_bands` is None."""
    return {} if good_bands is None else {"bbl": good_bands.astype(int).tolist()}


def _wavelength_fields(bands: Bands) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    if bands.wavelengths_nm is not None:
        fields = {"wavelength units": "Nanometers", "wavelength": bands.wavelengths_nm.tolist()}
    if bands.hidden_breaks:
        fields[SEGMENTS_KEY] = [band + 1 for band in bands.hidden_breaks]
    return fields
