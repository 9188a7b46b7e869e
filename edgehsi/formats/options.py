"""What a user can tell us about a file that the file does not say itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices for reading a file. None leaves the matter to the file or its reader."""

    variable: str | None = None
    """The array to take from a MATLAB file."""
    labels_variable: str | None = None
    """The array of labels to take from a MATLAB file."""
    axes: str | None = None
    """An array's axis order: "lines,samples,bands" in any order, or bip, bil or bsq."""
    wavelengths: str | PathLike[str] | Sequence[float] | None = None
    """Band centres: numbers, FIRST:LAST, a text file, an ENVI header or a MATLAB variable."""
    wavelength_units: str | None = None
    """The unit of the band centres, whatever the file says: nm, um, cm-1, or index to do without them."""
    encoding: str | None = None
    """The encoding of a text file. A byte order mark or evident UTF-16 overrules it."""
    spectra_in: Literal["rows", "columns"] | None = None
    """Whether each spectrum of a table or matrix is a row or a column."""
    name_column: str | None = None
    """The heading of the column that names the spectra of a table."""
    name_from: Literal["file", "folder"] | None = None
    """What a spectrum without a name of its own is named after."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of a table's numbers."""
    sheet: str | None = None
    """The name of the sheet to take from a workbook."""
    reference_offset: int | None = None
    """The column of the references, from 0, that lies under the scan's first sample."""
    reference_binning: Literal["mean", "sum"] | None = None
    """How the camera binned the scan, where the references were taken at a finer binning."""
    reflectance_scale: float | None = None
    """The stored value that stands for a reflectance of 100 %, in a file that does not say."""
    band_set: str | None = None
    """A named set of Hyperion's bands. The others are marked as bad."""
    as_stored: bool = False
    """Apply no scale factor or no-data value, and look for no references beside the file."""
    group_column: str | None = None
    """The heading of the column that tells which spectra of a table are of one object, and so validated together."""

    def for_known_spectra(self) -> "ReadOptions":
        """The options for a table or library that is given with a cube: without what the user said about that cube."""
        return replace(
            self, variable=None, axes=None, wavelengths=None, wavelength_units=None, band_set=None, as_stored=False
        )


DEFAULTS = ReadOptions()
