"""A simulated lab scanner with a known scene, whose files can be spoiled in one way at a time."""

import numpy as np

import edgehsi
from tests.commands import cli
from tests.support import materials, write_envi

BANDS = 32
SAMPLES = 60
LINES = 24
SPECTRA, _, WAVELENGTHS = materials(BANDS, classes=3, pixels=3, noise=0)
LABELS = np.broadcast_to(np.repeat([1, 2, 3, 2, 1], 12), (LINES, SAMPLES))
TRUTH = SPECTRA[LABELS - 1].transpose(0, 2, 1)
TILE = np.ones((16, BANDS, SAMPLES))
# A lamp's spectrum, vignetting to 0.4 at the edges, and a gain for each element.
LIGHT = (
    3200
    * (0.15 + 0.85 * np.sin(np.linspace(0.2, 2.9, BANDS)))[:, None]
    * (1 - 0.6 * np.linspace(-1, 1, SAMPLES) ** 2)
    * np.random.default_rng(0).normal(1, 0.01, (BANDS, SAMPLES))
)


class BenchTop:
    def __init__(self, folder):
        self.folder = folder
        self._rng = np.random.default_rng(1)
        self.write("scan", self.counts(TRUTH))
        self.write("dark", self.counts(0 * TILE))
        self.write("white", self.counts(TILE))
        self.references = ("--dark", "dark.hdr", "--white", "white.hdr")

    def counts(self, reflectance, light=LIGHT, dark=120, ceiling=4095):
        signal = reflectance * light
        noisy = dark + signal + self._rng.normal(0, np.sqrt(4 + signal / 50))
        return np.clip(np.rint(noisy), 0, ceiling).astype(np.uint16)

    def write(self, name, lines, extra="", wavelengths=WAVELENGTHS):
        return write_envi(self.folder / f"{name}.hdr", lines, wavelengths, extra + "\n")

    def convert(self, *flags, source="scan.hdr"):
        """The converted cube, and the warnings."""
        done = cli("convert", source, *(flags or self.references), "-o", "out.hdr", cwd=self.folder)
        with edgehsi.open_cube(self.folder / "out.hdr") as cube:
            self.good_bands = cube.usable_bands
            return cube[:], warnings_of(done)

    def model(self, recipe="mindist"):
        model = edgehsi.train(SPECTRA, [1, 2, 3], recipe, WAVELENGTHS)
        model.save(self.folder / "model.ehsi")
        return model


def warnings_of(done):
    return "\n".join(line for line in done.stderr.splitlines() if line.startswith("warning: "))


def error(values, truth=TRUTH):
    """The largest error of any element's mean over the lines, where it has a value."""
    return np.nanmax(np.abs((values - truth).mean(axis=0)))
