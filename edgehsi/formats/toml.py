"""The one loader of TOML files: stations, camera profiles and recognition layers."""

import tomllib
from pathlib import Path
from typing import Any

from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES
from edgehsi.formats.text import read_text

_SYNTAX_ADVICE = "Text needs straight quotes, numbers a decimal point, and Windows paths 'single quotes'."


def read_toml(
    path: Path, max_version: int, version_key: str = "version", advice: str = _SYNTAX_ADVICE
) -> dict[str, Any]:
    """Parse a TOML file in any Unicode encoding, and refuse one that a later edgehsi wrote.

    The version is checked before the caller checks any key, so a newer file is reported as newer and not as
    mistyped. `advice` ends the message about a syntax error.
    """
    try:
        table = tomllib.loads(read_text(path, None, MAX_HEADER_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. {advice}") from error
    version = table.get(version_key)
    if isinstance(version, int) and version > max_version:
        raise InputError(
            f"{path}: its {version_key} is {version}, but this edgehsi reads up to {max_version}. Upgrade edgehsi."
        )
    return table
