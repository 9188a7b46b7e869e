"""The fusion methods by name, and `Fusion`, which applies one to a cube and a sharp image."""

from collections.abc import Callable, Iterator, Sequence

from edgehsi.core.arrays import Floats32
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError, suggest
from edgehsi.scene.fusion.crisp import crisp
from edgehsi.scene.fusion.pair import Pair
from edgehsi.scene.fusion.patch import GroundPatch, Sharpener
from edgehsi.scene.fusion.projection import projection_wavelet
from edgehsi.scene.fusion.registration import register
from edgehsi.scene.fusion.regression_kriging import RegressionKriging
from edgehsi.scene.fusion.substitution import gram_schmidt, pca, wp_gs

METHODS: dict[str, Callable[[Sequence[GroundPatch], Bands], Sharpener]] = {
    "best": RegressionKriging,
    "wp-gs": wp_gs,
    "projection-wavelet": projection_wavelet,
    "gs": gram_schmidt,
    "pca": pca,
    "crisp": crisp,
}
"""Each method learns from example patches and the cube's bands, and returns a function that sharpens any patch."""


class Fusion:
    """The fusion of a cube with a sharp image by one of the `METHODS`.

    Creating it registers the two and fits the method, and raises InputError if they cannot be fused. If `registers` is
    false, they are taken as aligned, and `registration` is None. The result is computed as its strips are asked for.
    """

    def __init__(self, cube: Cube, sharp: Cube, method: str = "best", registers: bool = True) -> None:
        if method not in METHODS:
            raise InputError(f"--method: there is no method {method!r}. {suggest(method, METHODS)}")
        self.method = method
        self.pair = Pair(cube, sharp)
        self.registration = register(self.pair) if registers else None
        self.sharpen = METHODS[method](self.pair.examples(), self.pair.bands)

    def strips(self) -> Iterator[Floats32]:
        """Yield the result in strips of (lines, bands, samples), from the first line to the last."""
        return self.pair.sharpened(self.sharpen)
