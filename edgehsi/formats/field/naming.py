"""Whether spectra that carry no name of their own are named after their files, or after the folders that hold those.

oak/scan_001.sig    pine/scan_001.sig       the folders are the classes, since the files are only numbered
monday/PET.txt      tuesday/PET.txt         the files are
"""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from edgehsi.core.spectra import Spectra
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

_MIN_COUNTER_DIGITS = 3  # so many make a running number or a date, even where some of the series are missing


def file_name(path: Path) -> str:
    """The name that a file gives its spectrum. The oldest ASD software numbers a series in the extension."""
    return path.name if path.suffix[1:].isdigit() else path.stem


def naming_files(spectra: Spectra) -> tuple[Path | None, ...]:
    """For each spectrum, the file that it is named after, or None if it has a name of its own."""
    if spectra.naming_files is not None:
        return spectra.naming_files
    own = (file_name(spectra.path), spectra.path.stem)
    prefix = f"{spectra.path.stem}, "  # and then its place in the file
    return tuple(spectra.path if name in own or name.startswith(prefix) else None for name in spectra.names)


def name_after_folders(sets: Sequence[Spectra], choice: str | None) -> list[Spectra]:
    """Name the spectra that are named after their files after their folders instead, if `choice` is "folder".

    With None, that is done if the files lie in several folders and are only numbered. What was assumed is logged.
    """
    names_by_folder: defaultdict[Path, set[str]] = defaultdict(set)
    for path in filter(None, (path for spectra in sets for path in naming_files(spectra))):
        names_by_folder[path.parent.resolve()].add(file_name(path))
    if choice == "file" or (choice is None and not _are_folders_classes(names_by_folder)):
        return list(sets)

    renamed = []
    for spectra in sets:
        pairs = zip(spectra.names, naming_files(spectra), strict=True)
        names = tuple(path.parent.resolve().name if path else name for name, path in pairs)
        renamed.append(replace(spectra, names=names, naming_files=(None,) * len(names)))
    return renamed


def _are_folders_classes(names_by_folder: dict[Path, set[str]]) -> bool:
    groups = list(names_by_folder.values())
    names = set().union(*groups)
    recur = len(names) < sum(map(len, groups))
    if len(groups) < 2 or (len(names) == len(groups) and all(len(group) == 1 for group in groups)):
        return False

    folders = listing(folder.name for folder in names_by_folder)
    if all(map(_are_numbered, groups)) and len({folder.name for folder in names_by_folder}) > 1:
        log.info("The files in %s are only numbered, so these folders name their spectra. See --name-from.", folders)
        return True
    log.log(
        logging.INFO if recur else logging.WARNING,
        "Spectra are named after their files (%s). If the folders (%s) are the classes, give --name-from folder.",
        listing(sorted(names), most=3),
        folders,
    )
    return False


def _are_numbered(names: set[str]) -> bool:
    """Whether file names are those of one series: alike but for numbers, which are long or count up in ones."""
    if len({re.sub(r"\d+", "0", name) for name in names}) > 1:
        return False
    last_numbers = [numbers[-1] for name in names if (numbers := re.findall(r"\d+", name))]
    if not last_numbers:
        return False
    has_long_numbers = all(sum(map(str.isdecimal, name)) >= _MIN_COUNTER_DIGITS for name in names)
    counts_up = len(names) > 1 and max(map(int, last_numbers)) - min(map(int, last_numbers)) < 2 * len(names)
    return has_long_numbers or counts_up or all(name.isdecimal() for name in names)
