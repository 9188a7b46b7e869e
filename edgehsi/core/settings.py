"""Settings checked by pydantic, with errors in our own words."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from edgehsi.core.errors import InputError, suggest


class Settings(BaseModel):
    """A table of settings in which a mistyped key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _beside_station(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / path.expanduser()


def without_control_characters(text: object) -> object:
    if isinstance(text, str) and re.search(r"[\x00-\x1f]", text):
        raise ValueError("a backslash has become a control character; write Windows paths in 'single quotes'")
    return text


StationPath = Annotated[Path, BeforeValidator(without_control_characters), AfterValidator(_beside_station)]
"""A relative one counts from the `folder` in the context of `parse_settings`, which is the station file's."""
Positive = Annotated[float, Field(gt=0)]
SettingsT = TypeVar("SettingsT", bound=BaseModel)


def parse_settings(
    kind: type[SettingsT], values: Mapping[str, Any], subject: object, context: Mapping[str, Any] | None = None
) -> SettingsT:
    try:
        return kind.model_validate(values, context=context)
    except ValidationError as error:
        problems = " ".join(_explain(kind, problem) for problem in error.errors()[:5])
        raise InputError(f"{subject}: {problems}") from error


def _explain(kind: type[BaseModel], problem: Mapping[str, Any]) -> str:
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
    for key in where:
        if key in kind.model_fields:
            annotation = kind.model_fields[str(key)].annotation
            options = (annotation, *get_args(annotation))
            kind = next((each for each in options if isinstance(each, type) and issubclass(each, BaseModel)), kind)
    return [field.alias or name for name, field in kind.model_fields.items()]
