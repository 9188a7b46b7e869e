"""Settings checked by pydantic, with errors in our own words."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from edgehsi.core.errors import InputError, suggest

_MAX_PROBLEMS_SHOWN = 5


class Settings(BaseModel):
    """The base class for a table of settings. It is read-only, and refuses unknown keys, NaN and infinity.

    Declare each setting as a pydantic field of a subclass, and read the user's values with `parse_settings`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _beside_station(path: Path, info: ValidationInfo) -> Path:
    context = info.context or {}
    return Path(context.get("folder", "")) / path.expanduser()


def without_control_characters(text: object) -> object:
    """Refuse text with control characters, which TOML makes of a Windows path's backslashes in double quotes."""
    if isinstance(text, str) and re.search(r"[\x00-\x1f]", text):
        raise ValueError("a backslash has become a control character; write Windows paths in 'single quotes'")
    return text


StationPath = Annotated[Path, BeforeValidator(without_control_characters), AfterValidator(_beside_station)]
"""A path in a station file. A relative one starts from the `folder` in the context of `parse_settings`.

That is the station file's own folder.
"""
Positive = Annotated[float, Field(gt=0)]


def number_or_path(given: object) -> object:
    """Turn a user's text into a number, which may be a percentage, or else into a path. Other values pass."""
    if not isinstance(given, str):
        return given
    try:
        number = float(given.strip().removesuffix("%").replace(",", "."))
    except ValueError:
        return Path(str(without_control_characters(given)))
    return number / 100 if given.strip().endswith("%") else number


NumberOrPath = Annotated[float | StationPath, BeforeValidator(number_or_path)]
SettingsT = TypeVar("SettingsT", bound=BaseModel)


def parse_settings(
    kind: type[SettingsT], values: Mapping[str, Any], subject: object, context: Mapping[str, Any] | None = None
) -> SettingsT:
    """Check a user's values, and return them as an instance of `kind`.

    Raises InputError with the first few problems, after `subject`, which says where the values came from. `context` is
    passed on to pydantic's validators.
    """
    try:
        return kind.model_validate(values, context=context)
    except ValidationError as error:
        problems = " ".join(_explain(kind, problem) for problem in error.errors()[:_MAX_PROBLEMS_SHOWN])
        raise InputError(f"{subject}: {problems}") from error


def _explain(kind: type[BaseModel], problem: Mapping[str, Any]) -> str:
    """Word one of pydantic's errors as a sentence for the user."""
    where = problem["loc"]
    key = ".".join(map(str, where))
    if problem["type"] == "extra_forbidden":
        return f"There is no setting {key!r}. {suggest(str(where[-1]), _keys_at(kind, where[:-1]))}"
    if problem["type"] == "missing":
        return f"The setting {key!r} is missing. Add it."
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if isinstance(problem["input"], Mapping):
        return f"{key}: {reason}." if key else f"{reason}."
    return f"{key}: {reason}, but found {problem['input']!r:.80}."


def _keys_at(kind: type[BaseModel], where: tuple[str | int, ...]) -> list[str]:
    """List the keys that are allowed in the nested table to which the path `where` leads."""
    for key in where:
        if key in kind.model_fields:
            annotation = kind.model_fields[str(key)].annotation
            options = (annotation, *get_args(annotation))
            tables = (each for each in options if isinstance(each, type) and issubclass(each, BaseModel))
            kind = next(tables, kind)
    return [field.alias or name for name, field in kind.model_fields.items()]
