"""Opening whatever the user names: find the files, tell their format, and call its reader.

locate          path -> Located                which files, and in which format
read_located    Located -> Cube or Spectra     the data alone
open_located    Located -> Cube or Spectra     also with a cube's bad bands, and the references beside it
open_data       path -> Cube or Spectra        all of these steps
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from os import PathLike
from pathlib import Path

from edgehsi.core.cube import Cube, bright_value
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.spectra import Spectra
from edgehsi.formats.empty_bands import mark_empty_bands
from edgehsi.formats.envi.captures import dark_of_white, reference_beside, scan_in
from edgehsi.formats.envi.files import DATA_SUFFIXES, SIDECAR_SUFFIXES, data_beside, header_beside
from edgehsi.formats.envi.header import Header, read_header
from edgehsi.formats.envi.reader import apply_header, open_envi, read_layout
from edgehsi.formats.field.folders import own_candidates, read_folder
from edgehsi.formats.foreign import refuse_foreign
from edgehsi.formats.hyperion.bands import within_set
from edgehsi.formats.hyperion.files import is_product
from edgehsi.formats.options import DEFAULTS, ReadOptions
from edgehsi.formats.raw_cube import RawLayout
from edgehsi.formats.recording import Recording, is_recording
from edgehsi.formats.scaling import ScaledCube, is_rescaled, scaled
from edgehsi.formats.sniffing import MAYBE_RAW, Format, sniff

log = logging.getLogger(__name__)

# Each is `function(path, options) -> Cube | Spectra` in a module of this package, imported when first needed.
_READERS = {
    Format.TIFF: ("tiff", "read_tiff"),
    Format.HYPERION: ("hyperion.reader", "read_hyperion"),
    Format.HDF4: ("hyperion.reader", "read_l1r"),
    Format.MATLAB: ("matlab", "read_matlab"),
    Format.NUMPY: ("npy", "read_npy"),
    Format.ASD: ("field.asd", "read_asd"),
    Format.TEXT: ("field.text", "read_text_spectra"),
    Format.ZIP: ("field.text", "read_workbook"),
}
_ADVICE = {
    Format.HDF5: "Of HDF5, only MATLAB's files can be read. Export the cube as ENVI, GeoTIFF or .npy.",
    Format.PNG: "A PNG can hold labels: give it as --labels.",
    Format.OLD_EXCEL: "Save it as .xlsx or CSV.",
}


@dataclass(frozen=True)
class Located:
    """The files that a path leads to, and their format. No pixel has been read yet."""

    format: Format
    data: Path | None
    """The data file or folder. None for a header whose data are missing."""
    header: Header | None = None
    """The ENVI header, if there is one. A file of another format, such as TIFF, may have one too."""
    layout: RawLayout | None = None
    """The layout that the header describes. None if there is no header."""

    @property
    def files(self) -> list[Path]:
        """The data file and the header, as far as they exist."""
        files = []
        if self.data is not None:
            files.append(self.data)
        if self.header is not None:
            files.append(self.header.path)
        return files

    def any_header(self) -> Header | None:
        """Return `header` or, for a TIFF that edgehsi wrote, the one that is kept inside it."""
        if self.header is None and self.data is not None and self.format is Format.TIFF:
            from edgehsi.formats.tiff import embedded_header

            return embedded_header(self.data)
        return self.header


def open_cube(
    path: str | PathLike[str],
    *,
    variable: str | None = None,
    axes: str | None = None,
    wavelengths_nm: Sequence[float] | None = None,
    as_stored: bool = False,
) -> Cube:
    """Open an ENVI, TIFF, MATLAB or .npy cube, a capture folder, a recording or a Hyperion product, to read on demand.

    `variable` names a MATLAB array. `axes` gives an array's order, such as "lines,samples,bands". `wavelengths_nm`
    replaces the file's own. `as_stored` applies no scale factor or no-data value, and looks for no references.
    """
    units = None if wavelengths_nm is None else "nm"
    options = ReadOptions(variable, axes=axes, wavelengths=wavelengths_nm, wavelength_units=units, as_stored=as_stored)
    opened = open_data(Path(path), options)
    if isinstance(opened, Spectra):
        raise InputError(f"{path}: expected an image cube, but found {len(opened.names)} separate spectra.")
    return opened


def open_data(path: Path, options: ReadOptions = DEFAULTS) -> Cube | Spectra:
    """Open a path as a cube, with the references that lie beside it, or as spectra. The caller closes a cube."""
    return open_located(locate(path, options), options)


def open_located(found: Located, options: ReadOptions) -> Cube | Spectra:
    """Read what `locate` found, and apply the user's scale. A cube also gets its bad bands and its references."""
    opened = read_located(found, options)
    if options.reflectance_scale:
        opened = _divided(opened, options.reflectance_scale)
    if not isinstance(opened, Cube):
        return opened

    if options.band_set:
        opened.good_bands = within_set(opened.path, opened.bands, options.band_set) & opened.usable_bands
    if not options.as_stored and found.format is not Format.RECORDING:  # a recording brings its own references
        mark_empty_bands(opened)
        opened.dark = _open_reference(opened, found, "dark", options)
        opened.white = _open_reference(opened, found, "white", options)
        for reference in (opened.dark, opened.white):
            if reference is not None:
                reference.scan = opened
                opened.files += reference.files
    return opened


def open_reference(path: Path, kind: str, options: ReadOptions) -> Cube | Spectra:
    """Open a file as a "dark" or "white" reference. A white gets its own dark as `dark`, if one lies beside it."""
    found = locate(path, options)
    reference = read_located(found, options)
    if kind == "white" and isinstance(reference, Cube) and found.format is not Format.RECORDING:
        beside = dark_of_white(found.header.path if found.header else reference.path)
        own_dark = None if beside is None else read_located(locate(beside, options), options)
        if isinstance(own_dark, Cube):
            reference.dark = own_dark
            reference.files += own_dark.files
    return reference


def locate(path: Path, options: ReadOptions) -> Located:
    """Find the files that a path stands for, and tell their format.

    The path may be a file, either file of an ENVI pair, the pair's name without ".hdr", or a folder. Raises
    `InputError` if it leads to nothing, or if it is unclear which files are meant.
    """
    if path.is_dir():
        if is_product(path, Format.FOLDER):
            return Located(Format.HYPERION, path)
        if is_recording(path):
            return Located(Format.RECORDING, path)
        scan = scan_in(path, options.encoding)
        if scan is None or _is_among_spectra(scan, options):
            return Located(Format.FOLDER, path)
        return locate(scan, options)

    if not path.exists() and path.name:
        named = path.with_name(f"{path.name}.hdr")
        if named.is_file():
            path = named
    kind = sniff(path)
    if kind is Format.ENVI or path.suffix.lower() == ".hdr":
        if kind not in (Format.ENVI, Format.TEXT):
            raise InputError(f"{path}: expected an ENVI header, but this is a {kind} file. Name the cube's own header.")
        return _locate_envi(path, None, options)

    may_be_envi_data = kind in MAYBE_RAW and path.suffix.lower() not in SIDECAR_SUFFIXES
    header = header_beside(path) if may_be_envi_data else None
    if header is not None:
        found = _locate_envi(header, path, options)
        assert found.layout is not None
        if kind is Format.UNKNOWN or not _describes_another_file(header, found.layout, path):
            return found
    return Located(Format.HYPERION if is_product(path, kind) else kind, path)


def input_files(*names: object) -> list[Path]:
    """List the files that these names stand for, such as both of an ENVI pair, so that no output overwrites one.

    A name that is neither a string nor a path stands for none, and an unreadable file raises no error.
    """
    files: list[Path] = []
    for path in (Path(name) for name in names if isinstance(name, str | Path)):
        with suppress(InputError, OSError):  # whoever reads it will say what is wrong
            if path.exists():
                files.append(path)
            files += locate(path, ReadOptions(axes="bil")).files
    return files


def read_located(found: Located, options: ReadOptions) -> Cube | Spectra:
    """Call the reader for what `locate` found, without looking for references. The caller closes a cube."""
    if found.data is None:
        assert found.header is not None
        path = found.header.path
        raise InputError(
            f"{path}: the header is here, but its data are missing. "
            f"Put the data file beside it, named {path.stem} with any extension."
        )
    if found.header is not None and found.layout is not None and found.format is Format.ENVI:
        return open_envi(found.header, found.layout, found.data, options)
    if found.format is Format.RECORDING:
        return Recording(found.data, options)
    if found.format is Format.FOLDER:
        return read_folder(found.data, lambda path: read_located(locate(path, options), options), options.name_from)
    if found.format in (Format.UNKNOWN, Format.TEXT, Format.ZIP):
        refuse_foreign(found.data, is_text=found.format is Format.TEXT)
    if found.format not in _READERS:
        raise _unreadable(found.data, found.format)

    # An ENVI header beside a file of another format supplies its wavelengths, and describes a TIFF further.
    has_wavelengths = options.wavelengths is not None or found.format is Format.HDF4
    if found.header is not None and "wavelength" in found.header and not has_wavelengths:
        options = replace(options, wavelengths=found.header.path)
    module, function = _READERS[found.format]
    reader = getattr(import_module(f"{__package__}.{module}"), function)
    opened: Cube | Spectra = reader(found.data, options)
    if found.header is None or isinstance(opened, Spectra):
        return opened
    opened.files += (found.header.path,)
    return apply_header(opened, found.header, options) if found.format is Format.TIFF else opened


def _is_among_spectra(scan: Path, options: ReadOptions) -> bool:
    """Whether a folder's one array is only a matrix, such as ground truth, beside several files of spectra."""
    if scan.suffix.lower() not in (".npy", ".mat") or len(own_candidates(scan.parent)) < 3:
        return False
    with suppress(InputError):
        opened = read_located(locate(scan, options), options)
        if isinstance(opened, Spectra):
            return True
        with opened:
            return opened.bands.count == 1
    return False


def _locate_envi(header_path: Path, data: Path | None, options: ReadOptions) -> Located:
    """Read an ENVI header, and look for its data file if `data` is None."""
    header = read_header(header_path, options.encoding)
    layout = read_layout(header, options)
    data = data or data_beside(header_path, layout.file_bytes, in_tiff="tiff" in header.word("file type"))
    kind = sniff(data) if data else Format.ENVI
    # A header beside a container, as Hyperion's is beside HDF4, does not describe the container's bytes.
    return Located(Format.ENVI if kind in MAYBE_RAW else kind, data, header, layout)


def _describes_another_file(header: Path, layout: RawLayout, named: Path) -> bool:
    """Whether the header fits another file's size, and not that of the file that the user `named`.

    That happens when `leaves.dat` was converted to a library, and the table still lies beside `leaves.hdr`.
    """
    if named.stat().st_size == layout.file_bytes:
        return False
    with suppress(InputError):  # several fit, so the one that was named is as good as any
        best = data_beside(header, layout.file_bytes)
        return best is not None and best.stat().st_size == layout.file_bytes
    return False


def _unreadable(path: Path, kind: Format) -> InputError:
    """Make the error for a file that no reader takes, with advice that fits its format."""
    if kind is Format.UNKNOWN and path.suffix.lower() in (*DATA_SUFFIXES, ".gz"):
        return InputError(f"{path}: looks like raw ENVI data, but has no header. Put {path.stem}.hdr beside it.")
    if kind is Format.UNKNOWN and path.suffix.lower() in (".csv", ".tsv", ".txt", ".sig", ".sed"):
        return InputError(f"{path}: expected text, but found binary bytes in it. Copy or export it again.")
    advice = _ADVICE.get(kind, "Give ENVI, TIFF, Hyperion, MATLAB, .npy, a table or a field spectrometer's file.")
    return InputError(f"{path}: expected a cube or spectra, but this is a {kind} file. {advice}")


def _divided(opened: Cube | Spectra, factor: float) -> Cube | Spectra:
    """Apply --reflectance-scale, except to a file that has its own scale or already runs from 0 to 1.

    So one command can take files of both kinds.
    """
    if not 0 < factor < math.inf:
        raise InputError(f"--reflectance-scale: expected the value that stands for 100 %, but found {factor:g}.")
    if isinstance(opened, Spectra):
        is_fraction = (bright_value([opened.values]) or 0) <= MAX_REFLECTANCE
        return opened if is_fraction else replace(opened, values=opened.values / factor)
    if isinstance(opened, Recording):
        raise InputError(f"{opened.path}: a recording holds counts, so --reflectance-scale does not apply to it.")
    if is_rescaled(opened) or (opened.bright_value or 0) <= MAX_REFLECTANCE:
        log.info("%s states its own scale or is in fractions, so --reflectance-scale is not applied.", opened.path)
        return opened
    return scaled(opened, 1 / factor)


def _open_reference(scan: Cube, found: Located, kind: str, options: ReadOptions) -> Cube | None:
    """Open the "dark" or "white" reference that lies beside a scan. None if there is none that can be used."""
    stored = scan.stored if isinstance(scan, ScaledCube) and not scan.rescales else scan
    named = found.header.path if found.header else scan.path
    beside = reference_beside(named, kind, found.header, is_counts=stored.dtype.kind in "ui")
    if beside is None:
        return None
    path, is_its_own = beside

    reference_options = options if is_its_own else replace(options, wavelengths=None)
    try:
        reference = open_reference(path, kind, reference_options)
    except InputError as error:
        raise InputError(f"{error} It is the {kind} reference of {named.name}; --as-stored does without.") from error
    if isinstance(reference, Spectra):
        log.warning("%s is not used as a reference, since it is no cube. To use it, give it as --%s.", path, kind)
        return None
    if not is_its_own and reference.bands.count != scan.bands.count:
        log.warning("%s is not used as a reference: it has %s, and the scan has %s.", path, reference.bands, scan.bands)
        reference.close()
        return None
    return reference
