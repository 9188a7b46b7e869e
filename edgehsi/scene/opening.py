"""Opening the inputs of work on a whole scene, where it matters whether a file is an image or separate spectra."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.envi.header import Header
from edgehsi.formats.opening import locate, open_data, open_located
from edgehsi.formats.options import ReadOptions


@contextmanager
def open_scene(path: Path, options: ReadOptions) -> Iterator[tuple[Cube, Header | None]]:
    """Open an image, and yield it with its ENVI header if it has one. Separate spectra raise `InputError`."""
    located = locate(path, options)
    opened = open_located(located, options)
    if isinstance(opened, Spectra):
        raise InputError(f"{path}: expected an image, but found {len(opened.names)} separate spectra. Name a cube.")
    with opened:
        yield opened, located.any_header()


def read_known_spectra(flag: str, path: Path, options: ReadOptions, advice: str) -> Spectra:
    """Read the table or library of spectra that is given together with a cube.

    An image raises `InputError`, with a message that begins with `flag` and ends with `advice`.
    """
    opened = open_data(path, options.for_known_spectra())
    if not isinstance(opened, Spectra):
        opened.close()
        raise InputError(f"{flag} {path}: expected a table or library of spectra, but found an image. {advice}")
    return opened
