"""The layers of a recognition, and the TOML file that holds them. Presets are such files, kept in `presets/`."""

import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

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

VERSION = 1
PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.toml"))}

_Width = Annotated[int, Field(ge=1, le=99, strict=True)]


class Layer(Settings):
    targets: tuple[str, ...] = Field(min_length=1)
    window_nm: tuple[float, float] | None = None
    derivative: bool = False
    scale: float = Field(default=10.0, ge=0, le=1e6)
    shape: float = Field(default=0.1, ge=0, le=0.9)
    compactness: float = Field(default=0.5, ge=0, le=1)
    max_angle: float | None = Field(default=None, gt=0, le=3.1416)
    endmembers: _Width = 1
    majority: _Width = 3
    clump: _Width = 3

    @field_validator("targets", mode="before")
    @classmethod
    def _numbers_as_names(cls, targets: object) -> object:
        return [str(each) if type(each) is int else each for each in targets] if isinstance(targets, list) else targets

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
        """From a spectrum to what this layer compares. The derivative reads one band past each end of the window."""
        subject = f"The layer of {', '.join(self.targets)}"
        if self.window_nm and bands.wavelengths_nm is None:
            raise InputError(f"{subject} has a window in nm, but the scene has {bands}. Give --wavelengths.")
        inside = bands_within(bands, *self.window_nm or (-np.inf, np.inf))
        if inside.sum() < MIN_BANDS:
            window = "Its window, {:g}-{:g} nm,".format(*self.window_nm) if self.window_nm else "The scene"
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
    version: int = Field(ge=1, strict=True)
    layer: tuple[Layer, ...] = Field(min_length=1, max_length=255)


def read_layers(source: str, classes: Sequence[ClassInfo]) -> tuple[Layer, ...]:
    """From a preset's name or a file, with targets spelt as `classes` spell them."""
    path = PRESETS.get(source, Path(source))
    if not path.is_file():
        raise InputError(
            f"--layers {source}: expected a TOML file or a preset ({', '.join(PRESETS)}), but it is neither."
        )
    table = read_toml(path, VERSION, advice="Start from a file that --write-layers wrote.")
    return _with_names(parse_settings(_File, table, source).layer, [each.name for each in classes], source)


def _with_names(layers: Sequence[Layer], names: Sequence[str], source: str) -> tuple[Layer, ...]:
    spelling = {_folded(name): name for name in names} | {name: name for name in names}
    wanted = [target for layer in layers for target in layer.targets]
    found = {target: name for target in wanted if (name := spelling.get(target) or spelling.get(_folded(target)))}
    if lacking := [target for target in wanted if target not in found]:
        if source not in PRESETS or not found:  # a scene need not have every class of a preset
            raise InputError(f"{source}: no endmember is named {lacking[0]!r}. {suggest(lacking[0], names):.400}")
        log.warning("%s: no endmember is named %s, so the map will lack these.", source, ", ".join(lacking))
    if unnamed := [name for name in names if name not in found.values()]:
        log.warning("No layer keeps these classes, so their pixels stay unclassified: %.400s.", ", ".join(unnamed))
    spelt = (tuple(dict.fromkeys(found[target] for target in layer.targets if target in found)) for layer in layers)
    return tuple(layer.model_copy(update={"targets": kept}) for layer, kept in zip(layers, spelt, strict=True) if kept)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name.casefold())


def format_layers(layers: Sequence[Layer]) -> str:
    lines = [f"version = {VERSION}"]
    for layer in layers:
        settings = layer.model_dump(exclude_none=True)
        lines += [
            "",
            "[[layer]]",
            *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()),
        ]
    return "\n".join(lines).replace("\x7f", r"\u007f") + "\n"  # the one character that JSON allows and TOML does not
