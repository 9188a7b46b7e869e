"""The console's files. They are ordinary ones, in `console/` inside the station's folder."""

import base64
import os
import threading
import time
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.console.encoding import numbers, packed
from edgehsi.console.preview_renderer import axis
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
_LABELS = "-labels.hdr"


def labels_path(scene: Path) -> Path:
    return scene.with_name(scene.stem + _LABELS)


def references_of(cube: Cube) -> References:
    return references_for_cube(CalibrationSettings(), cube, DEFAULTS)


def _recorded_references(recording: Recording, first_line: int, stop: int) -> tuple[References, int]:
    """Those in use at `first_line`, and the line up to which they stayed so, at most `stop`."""

    def values(references: References) -> list[bytes | None]:
        return [None if each is None else each.tobytes() for each in (references.dark, references.white)]

    setups = list(recording.under_each_setup())
    in_use = references_of([cube for line, cube in setups if line <= first_line][-1])
    later = ((line, references_of(cube)) for line, cube in setups if first_line < line < stop)
    return in_use, next((line for line, references in later if values(references) != values(in_use)), stop)


class Workspace:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._given: set[Path] = set()
        self._lock = threading.Lock()

    def inside(self, name: str | Path) -> Path:
        """Links are followed first, so that none leads out."""
        with suppress(ValueError, OSError, RuntimeError):
            if (path := (self._folder / name).resolve()).is_relative_to(self._folder):
                return path
        raise InputError(f"{str(name)!r} is outside the station's folder. Copy it there first.")

    def name_of(self, path: str | Path) -> str:
        path = Path(path).resolve()
        return path.relative_to(self._folder).as_posix() if path.is_relative_to(self._folder) else path.name

    def new_path(self, kind: str, suffix: str) -> Path:
        stem = time.strftime(f"console/{kind}-%Y%m%d-%H%M%S")
        with self._lock:
            paths = (self.inside(f"{stem}{f'_{number}' * (number > 1)}{suffix}") for number in count(1))
            path = next(path for path in paths if path not in self._given and not path.exists())
            self._given.add(path)
        return path

    def scenes(self) -> list[str]:
        """Newest first."""
        return [name for name in self._own("scene-*.hdr") if not name.endswith(_LABELS)]

    def models(self) -> list[str]:
        return self._own("*.ehsi")

    def recordings(self) -> list[str]:
        """Recordings and ENVI cubes."""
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
        path = self.inside(name)
        if name not in self.scenes():
            raise InputError(f"There is no frozen image {name!r}. Freeze one, or open a recording.")
        self.inside(labels_path(path))
        return path

    def import_scene(self, name: str, first_line: int, lines: int) -> str:
        """A stretch of a recording is copied, so that the labels still fit if the recording grows or is pruned."""
        with self._open(self.inside(name)) as cube:
            if first_line >= len(cube):
                raise InputError(f"{name} has {len(cube):,} lines, so there is no line {first_line:,}.")
            stop = min(first_line + lines_that_fit(lines, *cube.shape[1:], cube.dtype.itemsize), len(cube))
            if isinstance(cube, Recording):
                references, stop = _recorded_references(cube, first_line, stop)
            else:
                references = references_of(cube)
            path = self.new_path("scene", ".hdr")
            save_lines(path, cube.read(first_line, stop), references, cube.good_bands)
        return self.name_of(path)

    def scene(self, name: str) -> dict[str, Any]:
        with self._open(path := self.scene_path(name)) as cube:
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
                    {"label": label, "name": text, "colour": painted.colours.get(label, (128, 128, 128))}
                    for label, text in painted.names.items()
                    if label
                ]
        rgb = packed(Stretch().to_rgb(planes))
        return {"name": name, "width": cube.shape[2], "rgb": rgb, "labels": packed(labels), "classes": classes}

    def spectrum(self, name: str, line: int, sample: int) -> dict[str, Any]:
        with self._open(self.scene_path(name)) as cube:
            if line >= len(cube) or sample >= cube.shape[2]:
                raise InputError(f"{name} has no pixel at line {line}, sample {sample}.")
            return {
                **axis(cube.bands),
                "y": numbers(references_of(cube).calibration().reflectance(cube[line])[:, sample]),
            }

    def save_labels(self, name: str, encoded: str, classes: list[ClassInfo]) -> None:
        with self._open(path := self.scene_path(name)) as cube:
            lines, _, samples = cube.shape
        try:
            labels = np.frombuffer(base64.b64decode(encoded), "<u2").reshape(lines, samples)
        except ValueError as error:
            raise InputError(f"{name}: expected labels for {lines} lines of {samples} samples.") from error
        if len({each.name for each in classes}) < len(classes) or len({each.label for each in classes}) < len(classes):
            raise InputError("Two classes have the same name or label. Rename one.")
        if not np.isin(labels, [0, *(each.label for each in classes)]).all():
            raise InputError("Some painted pixels belong to no class. Reload the page.")
        with self._lock, ClassMapWriter(labels_path(path), samples, classes) as writer:
            writer.write(labels)

    def _own(self, pattern: str) -> list[str]:
        return sorted((f"console/{path.name}" for path in self.inside("console").glob(pattern)), reverse=True)

    def _open(self, path: Path) -> Cube:
        cube = open_as_cube(path, DEFAULTS)
        try:
            for file in (file for part in (cube, cube.dark, cube.white) if part is not None for file in part.files):
                self.inside(file)
        except InputError:
            cube.close()
            raise
        return cube
