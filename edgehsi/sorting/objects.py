"""The settings that say what counts as an object, and the record that describes one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgehsi.core.classes import UNCLASSIFIED, ClassInfo
from edgehsi.core.errors import InputError
from edgehsi.core.settings import Settings
from edgehsi.model.model import Model
from edgehsi.sorting.rules import check_names, parse_rule


class ObjectSettings(Settings):
    """The `[objects]` table of a station file. docs/sorting.md explains each key."""

    background: list[str] | None = None
    foreground: Annotated[list[str], Field(min_length=1)] | None = None
    split: bool = False
    connectivity: Literal[4, 8] = 8
    min_area: Annotated[int, Field(ge=1, le=1 << 40)] = 4
    max_lines: Annotated[int, Field(ge=1, le=100_000)] = 2000
    bridge_lines: Annotated[int, Field(ge=0, le=1000)] = 3
    rules: list[str] = []

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.background is not None and self.foreground is not None:
            raise InputError("Give either background or foreground, not both.")
        for text in self.rules:
            parse_rule(text)
        return self

    def foreground_of(self, classes: Sequence[ClassInfo]) -> list[ClassInfo]:
        """Return those of a model's classes that objects are made of. Label 0 is one only if `foreground` names it.

        Raises InputError if the settings or rules name a class that is not there, so that a mistyped name cannot pass
        for a material that is absent.
        """
        with_unclassified = [*classes, ClassInfo(0, UNCLASSIFIED, (0, 0, 0))]
        names = [each.name for each in with_unclassified]
        if self.foreground is not None:
            check_names("objects.foreground", self.foreground, names, "class")
            chosen = [each for each in with_unclassified if each.name in self.foreground]
        elif self.background is not None:
            check_names("objects.background", self.background, names, "class")
            chosen = [each for each in classes if each.name not in self.background]
        else:
            chosen = [each for each in classes if not each.is_background]

        for text in self.rules:
            parse_rule(text).check_classes([each.name for each in chosen])
        return chosen

    def missing_background(self, model: Model) -> str | None:
        """Explain that the belt itself would be one endless object with this model, or return None if it would not."""
        if self.background is not None or self.foreground is not None or model.can_mask or model.can_reject:
            return None
        if any(each.is_background for each in model.classes):
            return None
        return (
            "No class of the model is the background, so the belt itself would be one endless object. "
            "Train with --background CLASS, or name that class in the station's objects.background."
        )


@dataclass(slots=True)
class BeltObject:
    """An object that has ended, or a partial report on one that is still passing the camera.

    Partial reports let the front of a long object be ejected before its end has been seen. They describe all of it so
    far. Lines and samples count from 0, and the box includes both its ends.
    """

    id: int
    """From 1, in the order in which objects end. It is 0 in a partial report."""
    first_line: int
    last_line: int
    first_sample: int
    last_sample: int
    centroid_line: float
    centroid_sample: float
    area: int
    """The number of pixels that were seen. Lost lines add none."""
    decision: str
    cut: bool
    """Whether it may go on beyond its last line."""
    pixels: dict[str, int]
    """The number of pixels by class name, without the classes that have none."""
    serial: int
    """Tells it from the other open objects, so that its partial reports can be matched to its last one."""
    spans: list[tuple[int, float, float]]
    """(lane, line at which it enters, line at which it leaves), for the stretch since the last partial report."""
