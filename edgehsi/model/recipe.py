"""Recipes as text: `savgol(11, 2, deriv=1) | sam(max_angle=0.1)`. They are parsed, never evaluated."""

import dataclasses
import math
import re
from collections.abc import Sequence
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from edgehsi.core.errors import InputError, suggest
from edgehsi.steps import step_types
from edgehsi.steps.base import Classifier, Smoothing, Step
from edgehsi.steps.pca import Projection
from edgehsi.steps.reject import Reject

Value = bool | int | float | str | tuple[float, ...] | None

_MAX_CHARACTERS = 100_000
_MAX_STEPS = 64
_MAX_ALTERNATIVES = 500
_LARGEST_WHOLE = 1_000_000_000  # scikit-learn passes whole numbers on to C
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>[-+]?(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>[A-Za-z_]\w*)
    |(?P<quoted>"[^"]*"|'[^']*')|(?P<mark>\S))""",
    re.VERBOSE | re.ASCII,
)
_CONSTANTS: dict[str, Value] = {"true": True, "false": False, "none": None}
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", NoneType: "none", str: "a word"}


def parse_recipe(text: str) -> list[Step]:
    """Fresh, unfitted steps in the order in which they run: transforms, one classifier, and smoothings."""
    steps = parse_steps(text)
    classifiers = [step for step in steps if isinstance(step, Classifier)]
    if len(classifiers) != 1:
        names = ", ".join(name for name, kind in step_types().items() if issubclass(kind, Classifier))
        raise InputError(f"Recipe {text!r}: expected one classifier, but found {len(classifiers)}. Use one of {names}.")
    at = [isinstance(step, Classifier) for step in steps].index(True)
    before = steps[:at]
    after = [step for step in steps[at + 1 :] if not isinstance(step, Reject)]
    for step in before + after:
        if isinstance(step, Smoothing) != any(step is each for each in after):
            side = "after" if isinstance(step, Smoothing) else "before"
            raise InputError(f"Recipe {text!r}: {step.name} must come {side} the classifier {classifiers[0].name}.")
    while at and isinstance(before[at - 1], Projection):  # an unknown material often differs in what these leave out
        at -= 1
    before[at:at] = [step for step in steps[len(before) :] if isinstance(step, Reject)]
    return [*before, classifiers[0], *after]


def needs_labels(text: str) -> bool:
    return any(isinstance(step, Classifier) and step.needs_labels for step in parse_recipe(text))


def expand_alternatives(text: str) -> list[str]:
    """Every recipe that `savgol | {pca(8), spa} | {lda, svm}` stands for. An option may be empty."""
    recipes = [""]
    for at, part in enumerate(re.split(r"\{([^{}]*)\}", text)):
        # Commas inside a step's brackets separate its arguments.
        options = re.split(r",(?![^()]*\))", part) if at % 2 else [part]
        recipes = [start + (option.strip() if at % 2 else option) for start in recipes for option in options]
        if len(recipes) > _MAX_ALTERNATIVES:
            raise InputError(f"Recipe {text!r:.200}: it stands for more than {_MAX_ALTERNATIVES} recipes.")
    if "{" not in text:
        return recipes
    return list(dict.fromkeys(" | ".join(filter(None, map(str.strip, each.split("|")))) for each in recipes))


def parse_steps(text: str) -> list[Step]:
    if not isinstance(text, str) or len(text) > _MAX_CHARACTERS:
        raise InputError(f"A recipe is a short text such as 'snv | sam', but found {text!r:.80}.")
    try:
        return _Parser(text).steps()
    except InputError as error:
        raise InputError(f"Recipe {text!r:.200}: {error}") from None


def parameters(step: Step | type[Step]) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(step)  # type: ignore[arg-type]


def format_step(step: Step | type[Step], with_defaults: bool = False) -> str:
    """Text that parses back to an equal step. Given a type, it shows the defaults."""
    values = {field.name: (getattr(step, field.name), field.default) for field in parameters(step)}
    shown = [f"{key}={_format(value)}" for key, (value, default) in values.items() if with_defaults or value != default]
    return f"{step.name}({', '.join(shown)})" if shown else step.name


def _format(value: Value) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_format, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else str(value).lower()


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = [(str(found.lastgroup), found[0].strip(), found.end()) for found in _TOKEN.finditer(text)]
        self._tokens.append(("end", "", len(text)))
        self._at = 0

    def steps(self) -> list[Step]:
        steps = [self._step()]
        while self._accept("|"):
            steps.append(self._step())
            if len(steps) > _MAX_STEPS:
                raise InputError(f"it has more than {_MAX_STEPS} steps.")
        self._take("end", "'|' between steps")
        return steps

    def _accept(self, mark: str) -> bool:
        found = self._tokens[self._at][:2] == ("mark", mark)
        self._at += found
        return found

    def _take(self, kind: str, wanted: str) -> str:
        found, text, end = self._tokens[self._at]
        if found != kind:
            where = f"{text!r} at character {end - len(text) + 1}" if text else "the end"
            raise InputError(f"expected {wanted}, but found {where}.")
        self._at += 1
        return text

    def _more(self, closing: str, first: bool) -> bool:
        """Whether another item follows before the closing bracket."""
        if not first and not self._accept(",") and self._tokens[self._at][1] != closing:
            self._take("nothing", f"',' or {closing!r}")
        return not self._accept(closing)

    def _step(self) -> Step:
        name = self._take("word", "the name of a step").lower()
        if name not in step_types():
            raise InputError(f"there is no step {name!r}. {suggest(name, step_types())} `edgehsi steps` lists them.")
        arguments: list[tuple[str | None, Value]] = []
        if self._accept("("):
            while self._more(")", first=not arguments):
                key = None
                if self._tokens[self._at][0] == "word" and self._tokens[self._at + 1][1] == "=":
                    key = self._take("word", "a name")
                    self._accept("=")
                arguments.append((key, self._value()))
        return _build(step_types()[name], arguments)

    def _value(self) -> Value:
        kind = self._tokens[self._at][0]
        if self._accept("["):
            items: list[float] = []
            while self._more("]", first=not items):
                items.append(self._number())
            return tuple(items)
        if kind == "word":
            word = self._take(kind, "a word").lower()
            return _CONSTANTS.get(word, word)
        return self._take(kind, "text")[1:-1] if kind == "quoted" else self._number()

    def _number(self) -> int | float:
        text = self._take("number", "a value")
        if not math.isfinite(float(text)):
            raise InputError(f"{text} is too large.")
        return int(text) if text.lstrip("+-").isdigit() else float(text)


def _build(kind: type[Step], arguments: Sequence[tuple[str | None, Value]]) -> Step:
    names = {field.name.lower(): field.name for field in parameters(kind)}
    usage = f"Write it as {format_step(kind, with_defaults=True)}."
    hints = get_type_hints(kind)
    values = {}
    for position, (key, value) in enumerate(arguments):
        if key is None and any(earlier for earlier, _ in arguments[:position]):
            raise InputError(f"in {kind.name}, a value without a name follows a named one. {usage}")
        if key is None and position >= len(names):
            raise InputError(f"{kind.name} takes {len(names)} arguments, but has {len(arguments)}. {usage}")
        name = list(names.values())[position] if key is None else names.get(key.lower())
        if name is None:
            raise InputError(f"{kind.name} has no argument {key!r}. {usage}")
        if name in values:
            raise InputError(f"{kind.name} is given {name} twice.")
        values[name] = _convert(value, hints[name], f"{kind.name}: {name}")
    return kind(**values)


def _convert(value: Value, hint: Any, subject: str) -> Value:
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    wanted: list[str] = []
    for option in options:
        if get_origin(option) is Literal:
            if isinstance(value, str) and value in get_args(option):
                return value
            wanted += get_args(option)
        elif get_origin(option) is tuple:
            item = get_args(option)[0]
            if isinstance(value, tuple | int | float) and not isinstance(value, bool):
                items = value if isinstance(value, tuple) else (value,)
                return tuple(item(_convert(each, item, subject)) for each in items)
            wanted.append("a list such as [1, 2]")
        elif option is int and type(value) is int and abs(value) > _LARGEST_WHOLE:
            raise InputError(f"{subject} must be within {_LARGEST_WHOLE:,}, but is {value}.")
        elif type(value) is option:
            return value
        elif option is float and type(value) is int:
            return float(value)
        else:
            wanted.append(_TYPE_NAMES[option])
    raise InputError(
        f"{subject} must be {' or '.join(wanted)}, but is {value if type(value) is float else _format(value)}."
    )
