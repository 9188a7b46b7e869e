"""From a URL to the driver that opens it. Drivers are found through entry points."""

import re
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from edgehsi.core.errors import EdgehsiError, InputError, suggest
from edgehsi.core.source import Address, Device

# The entry-point groups.
SOURCES = "edgehsi.sources"
STAGES = "edgehsi.stages"
FINDERS = "edgehsi.finders"

_URL = re.compile(r"(?P<scheme>[A-Za-z][\w+.-]+)://(?P<target>[^?]*)(?:\?(?P<query>.*))?", re.DOTALL)
_MAY_BE_PATHS = ("cti", "profile", "wavelengths")
"""Options that are paths only if such a file exists. One whose name ends in `_file` always is."""


def parse_address(url: str, options: Mapping[str, Any] | None = None, folder: Path = Path()) -> Address | None:
    """Parse `scheme://target?option=value`, or return None if `url` is a plain path.

    `options` are added to those of the URL, and paths among them all count from `folder`. An option without a value is
    "true". Raises InputError if one is given twice.
    """
    found = _URL.fullmatch(url)
    if not found:
        return None

    options = options or {}
    merged: dict[str, Any] = {}
    query = found["query"] or ""
    for pair in query.split("&"):
        if not pair:
            continue
        key, equals, value = map(unquote, pair.partition("="))
        if key in merged or key in options:
            raise InputError(f"{url}: the option {key!r} is given twice.")
        merged[key] = value if equals else "true"
    merged |= options

    for key, value in merged.items():
        if not isinstance(value, str):
            continue
        if key.endswith("_file") or (key in _MAY_BE_PATHS and (folder / value).is_file()):
            merged[key] = str(folder / value)
    return Address(found["scheme"].lower(), unquote(found["target"]), merged)


def open_device(group: str, address: Address) -> Any:
    """Open an address with the driver for its scheme in an entry-point group. Raises InputError if there is none."""
    drivers = entry_points(group=group)
    if address.scheme not in drivers.names:
        raise InputError(
            f"{address}: there is no driver for {address.scheme!r}. {suggest(address.scheme, drivers.names)}"
        )
    return drivers[address.scheme].load()(address)


def find_devices(options: Mapping[str, Any]) -> tuple[list[Device], list[str]]:
    """Ask every driver for its devices. Return them, and a note from each driver that could not look."""
    devices = []
    notes = []
    for finder in entry_points(group=FINDERS):
        try:
            devices += finder.load()(options)
        except EdgehsiError as error:
            notes.append(str(error))
    return devices, notes
