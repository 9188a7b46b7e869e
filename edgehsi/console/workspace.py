"""The console's files: scenes, their labels, models and calibrations.

They are ordinary files, in `console/` inside the station's folder. A scene is a frozen image: a stretch of raw
lines, saved as ENVI with its references, for the user to paint on.
"""

import base64
import os
import threading
import time
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.console.encoding import numbers, packed
from edgehsi.console.preview_renderer import band_axis
from edgehsi.console.stretch import Stretch
from edgehsi.core.classes import ClassInfo
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.engine.reference_choice import CalibrationSettings, references_for_cube
from edgehsi.engine.references import References
from edgehsi.formats.envi.writer import ClassMapWriter
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.options import DEFAULTS
from edgehsi.formats.quicklook import colour_bands
from edgehsi.formats.recording import Recording, is_recording
from edgehsi.formats.spectra_cube import open_as_cube
from edgehsi.runtime.control.snapshot import lines_that_fit, save_lines

_MAX_FOLDERS = 500
_MAX_LISTED = 200
_LABELS_SUFFIX = "-labels.hdr"
_GREY = (128, 128, 128)


def labels_path(scene: Path) -> Path:
    """Return where the labels that are painted on a scene are kept."""
    return scene.with_name(scene.stem + _LABELS_SUFFIX)


def references_of(cube: Cube) -> References:
    """Return the references that came with a cube."""
    return references_for_cube(CalibrationSettings(), cube, DEFAULTS)


def _recorded_references(recording: Recording, first_line: int, stop: int) -> tuple[References, int]:
    """Return the references in use at `first_line`, and the line where they change, or `stop` if that is sooner."""

    def values(references: References) -> list[bytes | None]:
        return [None if each is None else each.tobytes() for each in (references.dark, references.white)]

    setups = list(recording.under_each_setup())
    earlier = [cube for line, cube in setups if line <= first_line]
    in_use = references_of(earlier[-1])
    for line, cube in setups:
        if first_line < line < stop and values(references_of(cube)) != values(in_use):
            return in_use, line
    return in_use, stop


class Workspace:
    """The station's folder as the page may use it. Several threads may call it at once.

    The page knows a file by its name, which is its path from the folder. A name that leads outside raises
    `InputError`.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._reserved: set[Path] = set()
        self._lock = threading.Lock()

    def inside(self, name: str | Path) -> Path:
        """Return the path for a name, which must lie in the folder. Links are followed first, so none leads out."""
        with suppress(ValueError, OSError, RuntimeError):
            path = (self._folder / name).resolve()
            if path.is_relative_to(self._folder):
                return path
        raise InputError(f"{str(name)!r} is outside the station's folder. Copy it there first.")

    def name_of(self, path: str | Path) -> str:
        """Return the name by which the page knows a file. For one outside the folder, it is the bare file name."""
        path = Path(path).resolve()
        return path.relative_to(self._folder).as_posix() if path.is_relative_to(self._folder) else path.name

    def new_path(self, kind: str, suffix: str) -> Path:
        """Reserve an unused path in `console/`, named after `kind` and the time. The file is not created."""
        stem = time.strftime(f"console/{kind}-%Y%m%d-%H%M%S")
        with self._lock:
            path = self.inside(f"{stem}{suffix}")
            number = 1
            while path in self._reserved or path.exists():
                number += 1
                path = self.inside(f"{stem}_{number}{suffix}")
            self._reserved.add(path)
        return path

    def scenes(self) -> list[str]:
        """List the names of the scenes, newest first."""
        return [name for name in self._console_files("scene-*.hdr") if not name.endswith(_LABELS_SUFFIX)]

    def models(self) -> list[str]:
        """List the names of the models in `console/`. Of those trained here, the newest is first."""
        return self._console_files("*.ehsi")

    def recordings(self) -> list[str]:
        """List the recordings and ENVI cubes that a scene can be taken from, within limits for a large folder.

        Hidden folders, `console/` and references such as WHITEREF_* are left out.
        """
        found = []
        for parent, folders, files in islice(os.walk(self._folder), _MAX_FOLDERS):
            folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "console")
            if is_recording(Path(parent)):
                found.append(Path(parent))
                folders.clear()
            else:
                cubes = (name for name in sorted(files) if name.endswith(".hdr") and "REF_" not in name)
                found += [Path(parent, name) for name in cubes]
        return [path.relative_to(self._folder).as_posix() for path in found[:_MAX_LISTED]]

    def scene_path(self, name: str) -> Path:
        """Return the header of the scene `name`. It must exist, and its labels too must lie inside the folder."""
        path = self.inside(name)
        if name not in self.scenes():
            raise InputError(f"There is no frozen image {name!r}. Freeze one, or open a recording.")
        self.inside(labels_path(path))
        return path

    def import_scene(self, name: str, first_line: int, lines: int) -> str:
        """Copy a stretch of a recording or cube as a new scene, and return the scene's name.

        It is a copy so that the labels still fit if the recording grows or is pruned. It has fewer than `lines` if
        they would be too large, or if the recording ends or changes its references first.
        """
        with self._open(self.inside(name)) as cube:
            if first_line >= len(cube):
                raise InputError(f"{name} has {len(cube):,} lines, so there is no line {first_line:,}.")
            _, bands, samples = cube.shape
            stop = min(first_line + lines_that_fit(lines, bands, samples, cube.dtype.itemsize), len(cube))
            if isinstance(cube, Recording):
                references, stop = _recorded_references(cube, first_line, stop)
            else:
                references = references_of(cube)
            path = self.new_path("scene", ".hdr")
            save_lines(path, cube.read(first_line, stop), references)
        return self.name_of(path)

    def scene(self, name: str) -> dict[str, Any]:
        """Return a scene for the page to paint on: its picture, its labels so far, and their classes."""
        path = self.scene_path(name)
        with self._open(path) as cube:
            calibration = references_of(cube).calibration()
            bands = colour_bands(cube.bands)
            planes = np.concatenate([calibration.reflectance(lines)[:, bands] for _, lines in cube.chunks()])

        labels = np.zeros((len(cube), cube.shape[2]), "<u2")
        classes = []
        with self._lock:
            if labels_path(path).exists():
                painted = read_labels(labels_path(path), (len(cube), cube.shape[2]))
                labels[:] = painted.labels
                classes = [
                    {"label": label, "name": text, "colour": painted.colours.get(label, _GREY)}
                    for label, text in painted.names.items()
                    if label
                ]
        rgb = packed(Stretch().to_rgb(planes))
        return {"name": name, "width": cube.shape[2], "rgb": rgb, "labels": packed(labels), "classes": classes}

    def spectrum(self, name: str, line: int, sample: int) -> dict[str, Any]:
        """Return the calibrated spectrum of one pixel of a scene, as a plot."""
        with self._open(self.scene_path(name)) as cube:
            if line >= len(cube) or sample >= cube.shape[2]:
                raise InputError(f"{name} has no pixel at line {line}, sample {sample}.")
            reflectance = references_of(cube).calibration().reflectance(cube[line])
            return {**band_axis(cube.bands), "y": numbers(reflectance[:, sample])}

    def save_labels(self, name: str, encoded: str, classes: list[ClassInfo]) -> None:
        """Save what is painted on a scene, as an ENVI class map. `encoded` is base64 of little-endian uint16."""
        path = self.scene_path(name)
        with self._open(path) as cube:
            lines, _, samples = cube.shape
        try:
            labels = np.frombuffer(base64.b64decode(encoded), "<u2").reshape(lines, samples)
        except ValueError as error:
            raise InputError(f"{name}: expected labels for {lines} lines of {samples} samples.") from error

        class_names = {each.name for each in classes}
        class_labels = {each.label for each in classes}
        if len(class_names) < len(classes) or len(class_labels) < len(classes):
            raise InputError("Two classes have the same name or label. Rename one.")
        if not np.isin(labels, [0, *class_labels]).all():
            raise InputError("Some painted pixels belong to no class. Reload the page.")
        with self._lock, ClassMapWriter(labels_path(path), samples, classes) as writer:
            writer.write(labels)

    def _console_files(self, pattern: str) -> list[str]:
        return sorted((f"console/{path.name}" for path in self.inside("console").glob(pattern)), reverse=True)

    def _open(self, path: Path) -> Cube:
        """Open a cube, unless any of its files or its references' files lies outside the folder."""
        cube = open_as_cube(path, DEFAULTS)
        try:
            for part in (cube, cube.dark, cube.white):
                if part is not None:
                    for file in part.files:
                        self.inside(file)
        except InputError:
            cube.close()
            raise
        return cube
