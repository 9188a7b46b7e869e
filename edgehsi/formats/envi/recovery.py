"""Recovering the lines that a killed run had written to a map."""

import logging
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from edgehsi.core.atomic import unfinished_files
from edgehsi.core.errors import InputError
from edgehsi.formats.envi.header import DATA_TYPES, read_header
from edgehsi.formats.envi.writer import CUBE_SUFFIX, output_files

log = logging.getLogger(__name__)


def recover_map(path: Path) -> None:
    """If a run with `draft_header` was killed while it wrote this map, make a map of its lines under another name."""
    files = output_files(path)
    try:
        left = [each for file in files for each in unfinished_files(file, in_use=False)]
        drafts = [each for each in left if _is_header(each)]
        if len(left) == 2 and len(drafts) == 1:
            left.remove(drafts[0])
            _complete(drafts[0], left[0], files[0])
    except (OSError, InputError) as error:
        log.warning("%s: what an earlier run left of it cannot be recovered: %s", path, error)


def _is_header(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(5) == b"ENVI\n"


def _complete(draft: Path, data: Path, destination: Path) -> None:
    header = read_header(draft)
    dtype = np.dtype(DATA_TYPES.get(int(header.number("data type") or 0), "uint16"))
    line_bytes = int(header.number("samples") or 1) * dtype.itemsize
    status = data.stat()
    lines = status.st_size // line_bytes
    if not lines:
        return

    ended = datetime.fromtimestamp(status.st_mtime).astimezone()
    recovered = destination.with_name(f"{destination.stem}-recovered-{ended:%Y%m%d-%H%M%S}.hdr")
    text = re.sub(rb"(?m)^lines = 0$", b"lines = %d" % lines, draft.read_bytes().rstrip(b" "), count=1)
    with draft.open("r+b") as stream:  # in place, which needs no room on the disk
        stream.write(text)
        stream.truncate()
    with data.open("r+b") as stream:
        stream.truncate(lines * line_bytes)
    data.replace(recovered.with_suffix(CUBE_SUFFIX))
    draft.replace(recovered)
    log.warning("An earlier run was killed while it wrote %s. Its %d lines are in %s.", destination, lines, recovered)
