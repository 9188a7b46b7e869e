"""Recipes as text: `savgol(11, 2, deriv=1) | sam(max_angle=0.1)`. They are parsed, never evaluated."""

import dataclasses
import math
import re
from collections.abc import Sequence
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

from edgehsi.core.errors import InputError, suggest
from edgehsi.steps import step_types
from edgehsi.steps.base import Classifier, Pooling, Smoothing, Step
from edgehsi.steps.dark_class import DarkClass
from edgehsi.steps.projection import Projection
from edgehsi.steps.reject import Reject

Value = bool | int | float | str | tuple[float, ...] | None
"""What an argument of a step can be."""

_MAX_CHARACTERS = 100_000
_MAX_STEPS = 64
_MAX_ALTERNATIVES = 500
_MAX_INTEGER = 1_000_000_000  # scikit-learn passes whole numbers on to C
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>[-+]?(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>[A-Za-z_]\w*)
    |(?P<quoted>"[^"]*"|'[^']*')|(?P<mark>\S))""",
    re.VERBOSE | re.ASCII,
)
_CONSTANTS: dict[str, Value] = {"true": True, "false": False, "none": None}
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", NoneType: "none", str: "a word"}


def parse_recipe(text: str) -> list[Step]:
    """Return fresh, unfitted steps in the order in which they run: transforms, one classifier, and smoothings.

    A `reject` that is written after the classifier is moved before it. Raises InputError if the text does not parse, if
    it has no classifier or several, or if a step stands on the wrong side of it.
    """
    steps = parse_steps(text)
    classifiers = [step for step in steps if isinstance(step, Classifier)]
    if len(classifiers) != 1:
        names = ", ".join(name for name, kind in step_types().items() if issubclass(kind, Classifier))
        raise InputError(f"Recipe {text!r}: expected one classifier, but found {len(classifiers)}. Use one of {names}.")
    classifier = classifiers[0]

    position = next(at for at, step in enumerate(steps) if step is classifier)
    before = steps[:position]
    after = [step for step in steps[position + 1 :] if not isinstance(step, Reject)]
    rejects = [step for step in steps[position + 1 :] if isinstance(step, Reject)]
    for step in before:
        if isinstance(step, Smoothing):
            raise InputError(f"Recipe {text!r}: {step.name} must come after the classifier {classifier.name}.")
    for step in after:
        if not isinstance(step, Smoothing):
            raise InputError(f"Recipe {text!r}: {step.name} must come before the classifier {classifier.name}.")
    dark_at = [at for at, step in enumerate(before) if isinstance(step, DarkClass)]
    if dark_at and any(isinstance(step, DarkClass | Pooling) for step in before[: dark_at[-1]]):
        raise InputError(f"Recipe {text!r}: dark_class must stand once, and before any spatial step.")
    if dark_at and not classifier.needs_labels:
        raise InputError(f"Recipe {text!r}: {classifier.name} learns no classes from labels. Use mask, not dark_class.")

    # An unknown material often differs in just what a projection leaves out, so `reject` looks before those.
    reject_at = len(before)
    while reject_at and isinstance(before[reject_at - 1], Projection):
        reject_at -= 1
    return [*before[:reject_at], *rejects, *before[reject_at:], classifier, *after]


def needs_labels(text: str) -> bool:
    """Tell whether a recipe's classifier learns from labels, rather than finding classes of its own."""
    return any(isinstance(step, Classifier) and step.needs_labels for step in parse_recipe(text))


def expand_alternatives(text: str) -> list[str]:
    """List every recipe that a text such as `savgol | {pca(8), spa} | {lda, svm}` stands for.

    An option may be empty, which leaves the step out. The recipes are not parsed, and repeats are dropped.
    """
    recipes = [""]
    for at, part in enumerate(re.split(r"\{([^{}]*)\}", text)):
        is_in_braces = at % 2 == 1
        options = _split_options(part) if is_in_braces else [part]
        recipes = [start + option for start in recipes for option in options]
        if len(recipes) > _MAX_ALTERNATIVES:
            raise InputError(f"Recipe {text!r:.200}: it stands for more than {_MAX_ALTERNATIVES} recipes.")
    if "{" not in text:
        return recipes
    return list(dict.fromkeys(map(_without_empty_steps, recipes)))


def _split_options(text: str) -> list[str]:
    """Split at commas, except those inside a step's brackets, which separate its arguments."""
    return [option.strip() for option in re.split(r",(?![^()]*\))", text)]


def _without_empty_steps(recipe: str) -> str:
    steps = [step.strip() for step in recipe.split("|")]
    return " | ".join(step for step in steps if step)


def parse_steps(text: str) -> list[Step]:
    """Return unfitted steps as they are written, without the rules of `parse_recipe` on their kinds and order."""
    if not isinstance(text, str) or len(text) > _MAX_CHARACTERS:
        raise InputError(f"A recipe is a short text such as 'snv | sam', but found {text!r:.80}.")
    try:
        return _Parser(text).steps()
    except InputError as error:
        raise InputError(f"Recipe {text!r:.200}: {error}") from None


def parameters(step: Step | type[Step]) -> tuple[dataclasses.Field[Any], ...]:
    """Return the parameters that a step takes in a recipe, which are its dataclass fields."""
    return dataclasses.fields(step)  # type: ignore[arg-type]


def format_step(step: Step | type[Step], with_defaults: bool = False) -> str:
    """Write a step as text that parses back to an equal step.

    Parameters at their defaults are left out, unless `with_defaults` is set. For a type of step, it shows the defaults.
    """
    shown = []
    for field in parameters(step):
        value = getattr(step, field.name)
        if with_defaults or value != field.default:
            shown.append(f"{field.name}={_format(value)}")
    return f"{step.name}({', '.join(shown)})" if shown else step.name


def _format(value: Value) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_format, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else str(value).lower()


class _Token(NamedTuple):
    kind: str
    """The name of the group in `_TOKEN` that matched it, or "end" after the last."""
    text: str
    end: int


class _Parser:
    """A recursive-descent parser of this grammar, in which a list or the arguments may end with a comma.

    recipe    = step {"|" step}
    step      = word ["(" [argument {"," argument}] ")"]
    argument  = [word "="] value
    value     = number | word | quoted | "[" [number {"," number}] "]"
    """

    def __init__(self, text: str) -> None:
        self._tokens = [_Token(str(found.lastgroup), found[0].strip(), found.end()) for found in _TOKEN.finditer(text)]
        self._tokens.append(_Token("end", "", len(text)))
        self._at = 0

    def steps(self) -> list[Step]:
        steps = [self._step()]
        while self._accept("|"):
            steps.append(self._step())
            if len(steps) > _MAX_STEPS:
                raise InputError(f"it has more than {_MAX_STEPS} steps.")
        self._take("end", "'|' between steps")
        return steps

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[self._at + ahead]

    def _accept(self, mark: str) -> bool:
        """Pass over the next token if it is this punctuation mark, and tell whether it was."""
        token = self._peek()
        if token.kind != "mark" or token.text != mark:
            return False
        self._at += 1
        return True

    def _take(self, kind: str, wanted: str) -> str:
        """Pass over the next token, which must be of this kind, and return its text. `wanted` words the error."""
        token = self._peek()
        if token.kind != kind:
            raise self._unexpected(wanted)
        self._at += 1
        return token.text

    def _unexpected(self, wanted: str) -> InputError:
        _, text, end = self._peek()
        where = f"{text!r} at character {end - len(text) + 1}" if text else "the end"
        return InputError(f"expected {wanted}, but found {where}.")

    def _more(self, closing: str, first: bool) -> bool:
        """Pass over the comma or closing bracket that comes next in a list, and tell whether another item follows."""
        if not first and not self._accept(",") and self._peek().text != closing:
            raise self._unexpected(f"',' or {closing!r}")
        return not self._accept(closing)

    def _step(self) -> Step:
        name = self._take("word", "the name of a step").lower()
        if name not in step_types():
            raise InputError(f"there is no step {name!r}. {suggest(name, step_types())} `edgehsi steps` lists them.")
        arguments: list[tuple[str | None, Value]] = []
        if self._accept("("):
            while self._more(")", first=not arguments):
                key = None
                if self._peek().kind == "word" and self._peek(1).text == "=":
                    key = self._take("word", "a name")
                    self._accept("=")
                arguments.append((key, self._value()))
        return _build(step_types()[name], arguments)

    def _value(self) -> Value:
        kind = self._peek().kind
        if self._accept("["):
            items: list[float] = []
            while self._more("]", first=not items):
                items.append(self._number())
            return tuple(items)
        if kind == "word":
            word = self._take(kind, "a word").lower()
            return _CONSTANTS.get(word, word)
        if kind == "quoted":
            return self._take(kind, "text")[1:-1]
        return self._number()

    def _number(self) -> int | float:
        text = self._take("number", "a value")
        if not math.isfinite(float(text)):
            raise InputError(f"{text} is too large.")
        return int(text) if text.lstrip("+-").isdigit() else float(text)


def _build(kind: type[Step], arguments: Sequence[tuple[str | None, Value]]) -> Step:
    """Make a step from (name or None, value) pairs, matched to its parameters as in a call but ignoring case."""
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
    """Return the value as the type that a parameter's hint asks for, or raise InputError about `subject`.

    A whole number will do for a float, and a single number for a list of one.
    """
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
        elif option is int and type(value) is int and abs(value) > _MAX_INTEGER:
            raise InputError(f"{subject} must be within {_MAX_INTEGER:,}, but is {value}.")
        elif type(value) is option:
            return value
        elif option is float and type(value) is int:
            return float(value)
        else:
            wanted.append(_TYPE_NAMES[option])
    shown = value if type(value) is float else _format(value)  # 3.0 must not look like the whole number 3
    raise InputError(f"{subject} must be {' or '.join(wanted)}, but is {shown}.")
