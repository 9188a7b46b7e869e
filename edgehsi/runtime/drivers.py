"""From a URL to the driver that opens it. Drivers are found through entry points."""

import re
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from edgehsi.core.errors import EdgehsiError, InputError, suggest
from edgehsi.core.source import Address, Device

SOURCES = "edgehsi.sources"
STAGES = "edgehsi.stages"
FINDERS = "edgehsi.finders"

_URL = re.compile(r"(?P<scheme>[A-Za-z][\w+.-]+)://(?P<target>[^?]*)(?:\?(?P<query>.*))?", re.DOTALL)
_MAY_BE_PATHS = ("cti", "profile", "wavelengths")


def parse_address(url: str, options: Mapping[str, Any] | None = None, folder: Path = Path()) -> Address | None:
    """None if it is a path. `options` are added to those of the URL, and paths among them count from `folder`."""
    if not (found := _URL.fullmatch(url)):
        return None
    merged: dict[str, Any] = {}
    for pair in filter(None, (found["query"] or "").split("&")):
        key, equals, value = map(unquote, pair.partition("="))
        if key in merged or key in (options or {}):
            raise InputError(f"{url}: the option {key!r} is given twice.")
        merged[key] = value if equals else "true"
    merged |= options or {}
    for key, value in merged.items():
        if isinstance(value, str) and (key.endswith("_file") or (key in _MAY_BE_PATHS and (folder / value).is_file())):
            merged[key] = str(folder / value)
    return Address(found["scheme"].lower(), unquote(found["target"]), merged)


def open_device(group: str, address: Address) -> Any:
    drivers = entry_points(group=group)
    if address.scheme not in drivers.names:
        raise InputError(
            f"{address}: there is no driver for {address.scheme!r}. {suggest(address.scheme, drivers.names)}"
        )
    return drivers[address.scheme].load()(address)


def find_devices(options: Mapping[str, Any]) -> tuple[list[Device], list[str]]:
    """What each driver finds, and why any of them could not look."""
    devices = []
    notes = []
    for finder in entry_points(group=FINDERS):
        try:
            devices += finder.load()(options)
        except EdgehsiError as error:
            notes.append(str(error))
    return devices, notes
