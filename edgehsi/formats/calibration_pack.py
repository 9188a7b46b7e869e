"""Specim's calibration pack (.scp): a zip that holds a table of wavelengths for each spectral binning."""

import re
import zipfile
from pathlib import Path

from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES
from edgehsi.formats.sniffing import library_errors

_TABLE = re.compile(r"(?:^|[/\\])wlcal(\d+)b\.wls$", re.IGNORECASE)
_MAX_TABLES = 16


def is_calibration_pack(path: Path) -> bool:
    """Tell whether a file that should hold wavelengths is a pack, whatever its name."""
    return path.suffix.lower() == ".scp" or zipfile.is_zipfile(path)


def is_for_corrected_image(pack: Path) -> bool:
    """Tell whether its name marks it as the one for a camera that corrects smile and keystone itself."""
    return "FX" in pack.stem.upper()


def wavelength_table(pack: Path, count: int) -> str:
    """Return the text of the table for `count` bands, in which a row is a band's centre and width in nanometres.

    Each binning gives another number of bands, so the count chooses among them. Raises InputError if none has it.
    """
    rows_by_binning: dict[int, int] = {}
    with library_errors(pack, "a Specim calibration pack"), zipfile.ZipFile(pack) as archive:
        tables = [(int(found[1]), name) for name in archive.namelist() if (found := _TABLE.search(name))]
        for binning, name in sorted(tables)[:_MAX_TABLES]:
            with archive.open(name) as member:
                text = member.read(MAX_HEADER_BYTES).decode("utf-8-sig", errors="replace")
            rows_by_binning[binning] = len(re.findall(r"^[ \t]*\d", text.replace("\r", "\n"), re.MULTILINE))
            if rows_by_binning[binning] == count:
                return text

    if not rows_by_binning:
        raise InputError(
            f"{pack}: expected a Specim calibration pack, but it holds no spectral/wlcal1b.wls. "
            "Give the unit's .scp file, or a list of wavelengths."
        )
    offered = ", ".join(f"{rows} at a binning of {binning}" for binning, rows in rows_by_binning.items())
    raise InputError(
        f"{pack}: expected {count} wavelengths, but this pack has {offered}. "
        "Use the pack of this unit, and leave the camera's window as the factory set it."
    )
