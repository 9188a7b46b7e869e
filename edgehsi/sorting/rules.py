"""What an object is decided to be: by the first rule that holds, or else by its commonest class."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from edgehsi.core.errors import InputError, suggest

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
# A name is quoted, or else holds no quote and no sign of comparison.
_NAME = r"""(?P<name>"[^"]+"|'[^']+'|[^<>"'=\s][^<>"'=]*?)"""
_DECISION = re.compile(rf"{_NAME} if ")
# A comparison such as `PVC > 5%`, and the `and` or `or` that links it to the next unless the rule ends there.
_TEST = re.compile(
    rf"{_NAME} ?(?P<sign>[<>]=?) ?(?P<number>\d{{1,12}}(?:\.\d{{1,12}})?) ?(?P<percent>%?)(?:$| ?(?P<link>and|or) )"
)
_MAX_RULE_CHARACTERS = 1000


@dataclass(frozen=True)
class _Test:
    """One comparison in a rule, of a number of pixels or a share of the area with a limit."""

    name: str | None
    """The class whose pixels are counted, or None for the whole object's area."""
    compare: Callable[[int, int], bool]
    limit: Fraction
    is_share: bool
    """Whether `limit` is a fraction of the area, rather than a number of pixels."""

    def holds(self, pixels: Mapping[str, int], area: int) -> bool:
        """Compare in whole numbers, so that exactly 5 % is never more than 5 %."""
        found = area if self.name is None else pixels.get(self.name, 0)
        unit = area if self.is_share else 1
        return self.compare(found * self.limit.denominator, self.limit.numerator * unit)


@dataclass(frozen=True)
class Rule:
    """A parsed entry of `objects.rules`: a condition, and the decision for an object that meets it."""

    text: str
    decision: str
    alternatives: tuple[tuple[_Test, ...], ...]
    """The parts between the `or`s. The rule holds when all the tests of any one of them do."""

    def check_classes(self, known: Sequence[str]) -> None:
        """Raise InputError if the rule tests a class that is not among the `known` foreground classes."""
        names = (test.name for tests in self.alternatives for test in tests if test.name is not None)
        check_names(f"The rule {self.text!r}", names, known, "foreground class")


def parse_rule(text: str) -> Rule:
    """Parse a rule such as `PVC > 5%` or `reject if PVC > 5% or PET < 80% and area >= 20`.

    Without an `if`, the decision is the first class that is named. Raises InputError, saying what was expected where.
    """
    words = " ".join(text.split())

    def mistake(expected: str, at: int) -> InputError:
        found = repr(words[at:][:40]) if words[at:] else "its end"
        return InputError(
            f"The rule {text!r:.120} needs {expected}, but has {found}. "
            "Write it like 'PVC > 5%' or 'reject if PVC > 5% or area < 20'."
        )

    if len(words) > _MAX_RULE_CHARACTERS:
        raise mistake(f"to end within {_MAX_RULE_CHARACTERS} characters", _MAX_RULE_CHARACTERS)

    named = _DECISION.match(words)
    at = named.end() if named else 0
    link = "or"
    alternatives: list[list[_Test]] = []
    while link:
        found = _TEST.match(words, at)
        if not found:
            raise mistake("a class, one of > >= < <=, and a number", at)
        name = None if found["name"] == "area" else found["name"].strip("\"'")
        is_share = bool(found["percent"])
        limit = Fraction(found["number"])
        if is_share:
            limit /= 100
            is_valid = limit <= 1 and name is not None
        else:
            is_valid = limit.denominator == 1
        if not is_valid:
            raise mistake("a class's share from 0% to 100%, or a whole number of pixels", found.start("number"))

        if link == "or":
            alternatives.append([])
        alternatives[-1].append(_Test(name, _COMPARISONS[found["sign"]], limit, is_share))
        at = found.end()
        link = found["link"]

    decision = named["name"].strip("\"'") if named else alternatives[0][0].name
    if decision is None:
        raise mistake("a decision and 'if' first", 0)
    return Rule(text, decision, tuple(map(tuple, alternatives)))


def decide(rules: Sequence[Rule], pixels: Mapping[str, int], area: int) -> str:
    """Return the decision of the first rule that holds for an object, or else its commonest class.

    `pixels` counts the object's pixels by class name. A tie goes to the class that comes first in it.
    """
    for rule in rules:
        for tests in rule.alternatives:
            if all(test.holds(pixels, area) for test in tests):
                return rule.decision
    return max(pixels, key=pixels.__getitem__)


def check_names(subject: str, names: Iterable[str], known: Sequence[str], kind: str) -> None:
    """Raise InputError, with a suggestion, for the first of `names` that is not `known`.

    In the message, `subject` is the setting that holds the names, and `kind` is what they should be, such as "class".
    """
    for name in names:
        if name not in known:
            alike = [each for each in known if each.casefold() == name.casefold()]
            advice = f"Did you mean {alike[0]!r}?" if alike else suggest(name, set(known))
            raise InputError(f"{subject} names {name!r}, but with this model there is no such {kind}. {advice:.300}")
