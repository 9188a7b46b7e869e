"""The layers of a recognition, and the TOML file that holds them. Presets are such files, kept in `presets/`."""

import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import InputError, suggest
from edgehsi.core.settings import Settings, parse_settings
from edgehsi.formats.toml import read_toml
from edgehsi.steps.derivative import Derivative
from edgehsi.steps.layered import MIN_BANDS, bands_within

log = logging.getLogger(__name__)

VERSION = 2
"""The latest version of the file. Version 2 added `metric`."""
PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.toml"))}

_SmallCount = Annotated[int, Field(ge=1, le=99, strict=True)]


class Layer(Settings):
    """The settings of one layer, as in a `[[layer]]` table of the file."""

    targets: tuple[str, ...] = Field(min_length=1)
    """The names of the classes that this layer keeps."""
    window_nm: tuple[float, float] | None = None
    """The wavelengths to compare, with both ends included. None for every band."""
    derivative: bool = False
    """Whether first derivatives are compared in place of the spectra."""
    metric: Literal["angle", "discriminant"] = "angle"
    """The spectral angle, or the discriminant angle, which is learned from labelled pixels."""
    scale: float = Field(default=10.0, ge=0, le=1e6)
    """A larger scale gives larger objects. With 0, each pixel stands alone."""
    shape: float = Field(default=0.1, ge=0, le=0.9)
    """The weight of shape in segmentation. Colour has the rest."""
    compactness: float = Field(default=0.5, ge=0, le=1)
    """The share of compactness in shape. Smoothness has the rest."""
    max_angle: float | None = Field(default=None, gt=0, le=3.1416)
    """An object more radians than this from its nearest endmember is left to later layers. None for no limit."""
    endmembers: _SmallCount = 1
    """The most endmembers to make from each class of labelled pixels."""
    majority: _SmallCount = 3
    """The width in pixels of the majority vote, or 1 for none."""
    clump: _SmallCount = 3
    """The width in pixels of the closing of each target, or 1 for none."""

    @field_validator("targets", mode="before")
    @classmethod
    def _numbers_as_names(cls, targets: object) -> object:
        if not isinstance(targets, list):
            return targets
        return [str(target) if type(target) is int else target for target in targets]

    @field_validator("window_nm")
    @classmethod
    def _rises(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and window[0] >= window[1]:
            raise ValueError("expected [low, high]")
        return window

    @field_validator("majority", "clump")
    @classmethod
    def _is_odd(cls, width: int) -> int:
        if width % 2 == 0:
            raise ValueError("expected an odd width, or 1 for none")
        return width

    def view(self, bands: Bands) -> Affine:
        """Return the map from a spectrum on `bands` to what this layer compares: its window, or the derivative there.

        The derivative reads one band past each end of the window. Raises InputError if the window holds too few bands,
        or `bands` has no wavelengths to find it by.
        """
        subject = f"The layer of {', '.join(self.targets)}"
        if self.window_nm and bands.wavelengths_nm is None:
            raise InputError(f"{subject} has a window in nm, but the scene has {bands}. Give --wavelengths.")
        low_nm, high_nm = self.window_nm or (-np.inf, np.inf)
        inside = bands_within(bands, low_nm, high_nm)
        if inside.sum() < MIN_BANDS:
            window = f"Its window, {low_nm:g}-{high_nm:g} nm," if self.window_nm else "The scene"
            raise InputError(
                f"{subject} needs {MIN_BANDS} good bands for an angle. {window} holds {inside.sum()} of {bands}. "
                "Choose a window within those."
            )
        if not self.derivative:
            return Affine.selection(inside)
        step = Derivative()
        step.connect(bands)
        return step.build().take(np.flatnonzero(inside))


class _File(Settings):
    """The whole of a layers file."""

    version: int = Field(ge=1, strict=True)
    layer: tuple[Layer, ...] = Field(min_length=1, max_length=255)


def read_layers(source: str, classes: Sequence[ClassInfo]) -> tuple[Layer, ...]:
    """Read the layers of a preset or a file, with their targets spelt as `classes` spell them.

    A target that is not among the classes raises InputError. A preset only warns of it, if any of its targets is there.
    """
    path = PRESETS.get(source, Path(source))
    if not path.is_file():
        raise InputError(
            f"--layers {source}: expected a TOML file or a preset ({', '.join(PRESETS)}), but it is neither."
        )
    table = read_toml(path, VERSION, advice="Start from a file that --write-layers wrote.")
    layers = parse_settings(_File, table, source).layer
    return _match_targets(layers, [each.name for each in classes], source)


def _match_targets(layers: Sequence[Layer], names: Sequence[str], source: str) -> tuple[Layer, ...]:
    """Replace each target with the class name that it matches, and drop the layers that have no target left."""
    spelling = {_folded(name): name for name in names} | {name: name for name in names}
    matched: dict[str, str] = {}
    lacking = []
    for layer in layers:
        for target in layer.targets:
            name = spelling.get(target) or spelling.get(_folded(target))
            if name:
                matched[target] = name
            else:
                lacking.append(target)

    if lacking:
        if source not in PRESETS or not matched:  # a scene need not have every class of a preset
            raise InputError(f"{source}: no endmember is named {lacking[0]!r}. {suggest(lacking[0], names):.400}")
        log.warning("%s: no endmember is named %s, so the map will lack these.", source, ", ".join(lacking))
    unused = [name for name in names if name not in matched.values()]
    if unused:
        log.warning("No layer keeps these classes, so their pixels stay unclassified: %.400s.", ", ".join(unused))

    kept = []
    for layer in layers:
        targets = [matched[target] for target in layer.targets if target in matched]
        if targets:
            without_repeats = tuple(dict.fromkeys(targets))
            kept.append(layer.model_copy(update={"targets": without_repeats}))
    return tuple(kept)


def _folded(name: str) -> str:
    """Return a name in a form that ignores case, and treats spaces, `_` and `-` alike."""
    return re.sub(r"[\s_-]+", " ", name.casefold())


def format_layers(layers: Sequence[Layer]) -> str:
    """Return the text of a TOML file that `read_layers` reads back as these layers.

    It is of version 1 if that can hold them, so that earlier releases read it too.
    """
    fits_version_1 = all(layer.metric == "angle" for layer in layers)
    left_out = {"metric"} if fits_version_1 else None
    lines = [f"version = {1 if fits_version_1 else VERSION}"]
    for layer in layers:
        lines += ["", "[[layer]]"]
        for key, value in layer.model_dump(exclude=left_out, exclude_none=True).items():
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return "\n".join(lines).replace("\x7f", r"\u007f") + "\n"  # the one character that JSON allows and TOML does not
