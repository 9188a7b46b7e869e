"""The image that labels are read for, and which of the scans in a file of labels it is."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.formats.envi.georeference import Georeference
from edgehsi.formats.text import listing

IMAGE_SUFFIX = re.compile(r"(\.(png|jpe?g|tiff?|bmp|hdr|raw|img|dat|bil|bip|bsq|mat|npy))+$", re.IGNORECASE)
_MAX_ASPECT_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Scene:
    """What is known of the image that labels belong to."""

    shape: tuple[int, int]
    """Its lines and samples."""
    path: Path | None = None
    georeference: Georeference = field(default_factory=dict)
    shares_labels: bool = False
    """Whether the same file of labels was given for other images too, so that it must say which are this one's."""

    @classmethod
    def of(cls, cube: Cube, shares_labels: bool = False) -> "Scene":
        """Describe a cube."""
        return cls((len(cube), cube.shape[2]), cube.path, cube.georeference, shares_labels)

    def refuse_sharing(self, path: Path) -> None:
        """Raise `InputError` if the labels at `path`, which name no scans, were given for several."""
        if self.shares_labels:
            raise InputError(
                f"{path}: does not say which scan each label belongs to. Each cube needs its own --labels MAP, in the "
                "same order, unless one table has a column 'scan'."
            )


def own_scan(path: Path, scans: Collection[str], scene: Scene | None) -> str:
    """Choose the scene among the `scans` that the file of labels at `path` covers, by its name.

    Labels are usually drawn on a picture of the scan, so the extension does not count, and a name such as "a_rgb.png"
    stands for the scan "a" if no other does. Raises `InputError` unless just one fits.
    """
    if len(scans) == 1 and not (scene and scene.shares_labels):
        return next(iter(scans))
    if scene is not None and scene.path is not None:
        wanted = _stem(scene.path.name)
        found = [scan for scan in scans if _stem(scan) == wanted]
        if not found:
            with_words = re.compile(rf"([a-z]+[ _.-])*{re.escape(wanted)}([ _.-][a-z]+)*")
            found = [scan for scan in scans if with_words.fullmatch(_stem(scan))]
        if len(found) > 1:  # scans of one name, in a folder each
            folders = {part.lower() for part in scene.path.absolute().parts[-3:-1]}
            found = [scan for scan in found if PureWindowsPath(scan).parent.name.lower() in folders]
        if len(found) == 1:
            return found[0]
    name = "this image" if scene is None or scene.path is None else scene.path.name
    raise InputError(
        f"{path}: holds the labels of {listing(sorted(scans))}, and it is unclear which are those of {name}. "
        "Name the scan as the labels do, or keep only its own in the file."
    )


def drawing_scale(path: Path, drawn_on: tuple[float, float], scene: Scene | None) -> tuple[float, float]:
    """Return the factors from the (lines, samples) of the picture that labels were `drawn_on` to those of the scene.

    Raises `InputError` if the picture has another shape, since it is then cropped, turned or of another scan.
    """
    if scene is None:
        return 1.0, 1.0
    down = scene.shape[0] / drawn_on[0]
    across = scene.shape[1] / drawn_on[1]
    if abs(down / across - 1) > _MAX_ASPECT_ERROR + 1 / min(drawn_on):
        raise InputError(
            f"{path}: was drawn on a picture of {drawn_on[0]:g} lines and {drawn_on[1]:g} samples, but the image has "
            f"{scene.shape[0]} lines and {scene.shape[1]} samples. Draw on a picture from `edgehsi convert`."
        )
    return down, across


def _stem(name: str) -> str:
    return IMAGE_SUFFIX.sub("", PureWindowsPath(name).name).lower()
