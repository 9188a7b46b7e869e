"""What an object is decided to be: by the first rule that holds, or else by its commonest class."""

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from edgehsi.core.errors import InputError, suggest

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NAME = r"""(?P<name>"[^"]+"|'[^']+'|[^<>"'=\s][^<>"'=]*?)"""
_DECISION = re.compile(rf"{_NAME} if ")
_TEST = re.compile(
    rf"{_NAME} ?(?P<sign>[<>]=?) ?(?P<number>\d{{1,12}}(?:\.\d{{1,12}})?) ?(?P<percent>%?)(?:$| ?(?P<link>and|or) )"
)
_LONGEST_RULE = 1000


@dataclass(frozen=True)
class _Test:
    name: str | None
    """None for the whole object's area."""
    compare: Callable[[int, int], bool]
    limit: Fraction
    is_share: bool

    def holds(self, pixels: Mapping[str, int], area: int) -> bool:
        """In whole numbers, so that exactly 5 % is never more than 5 %."""
        found = area if self.name is None else pixels.get(self.name, 0)
        return self.compare(found * self.limit.denominator, self.limit.numerator * (area if self.is_share else 1))


@dataclass(frozen=True)
class Rule:
    text: str
    decision: str
    alternatives: tuple[tuple[_Test, ...], ...]
    """It holds when all the tests of any alternative do."""

    def check_classes(self, known: Sequence[str]) -> None:
        names = (test.name for tests in self.alternatives for test in tests if test.name is not None)
        check_names(f"The rule {self.text!r}", names, known, "foreground class")


def parse_rule(text: str) -> Rule:
    """`PVC > 5%`, or `reject if PVC > 5% or PET < 80% and area >= 20`."""
    words = " ".join(text.split())

    def mistake(expected: str, at: int) -> InputError:
        found = repr(words[at:][:40]) if words[at:] else "its end"
        return InputError(
            f"The rule {text!r:.120} needs {expected}, but has {found}. "
            "Write it like 'PVC > 5%' or 'reject if PVC > 5% or area < 20'."
        )

    if len(words) > _LONGEST_RULE:
        raise mistake(f"to end within {_LONGEST_RULE} characters", _LONGEST_RULE)
    named = _DECISION.match(words)
    at = named.end() if named else 0
    link = "or"
    alternatives: list[list[_Test]] = []
    while link:
        if not (found := _TEST.match(words, at)):
            raise mistake("a class, one of > >= < <=, and a number", at)
        name = None if found["name"] == "area" else found["name"].strip("\"'")
        is_share = bool(found["percent"])
        limit = Fraction(found["number"]) / (100 if is_share else 1)
        if (limit > 1 or name is None) if is_share else limit.denominator > 1:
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
    """A tie goes to the class that comes first in `pixels`."""
    for rule in rules:
        if any(all(test.holds(pixels, area) for test in tests) for tests in rule.alternatives):
            return rule.decision
    return max(pixels, key=pixels.__getitem__)


def check_names(subject: str, names: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            alike = [each for each in known if each.casefold() == name.casefold()]
            advice = f"Did you mean {alike[0]!r}?" if alike else suggest(name, set(known))
            raise InputError(f"{subject} names {name!r}, but with this model there is no such {kind}. {advice:.300}")
