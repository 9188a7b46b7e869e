"""Opening any data file as a cube, even one that holds separate spectra."""

from pathlib import Path

from edgehsi.core.cube import ArrayCube, Cube
from edgehsi.core.spectra import Spectra
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions


class SpectraCube(ArrayCube):
    """Separate spectra as a cube, with each spectrum as a line one sample wide. `spectra` keeps their names."""

    def __init__(self, spectra: Spectra) -> None:
        super().__init__(spectra.path, spectra.values[:, :, None], spectra.bands)
        self.spectra = spectra
        self.good_bands = spectra.good_bands
        if spectra.path.is_dir():  # what an earlier command wrote there may be written again
            self.files = tuple(path for path in spectra.path.iterdir() if path.suffix.lower() != ".ehsi")


def open_as_cube(path: Path, options: ReadOptions) -> Cube:
    """Open a path as `open_data` does, but wrap separate spectra in a `SpectraCube`. The caller closes the cube."""
    opened = open_data(path, options)
    return SpectraCube(opened) if isinstance(opened, Spectra) else opened
