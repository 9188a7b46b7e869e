"""What a user's recipe text asks for: the default, `auto` among fixed steps, or recipes of their own."""

from dataclasses import dataclass

from edgehsi.core.errors import InputError
from edgehsi.model.recipe import expand_alternatives, needs_labels, parse_recipe, parse_steps
from edgehsi.steps.base import Classifier


@dataclass(frozen=True)
class RecipeRequest:
    """A recipe text, checked before any data are read. With no `recipes` and no `is_auto`, it asks for the default."""

    recipes: tuple[str, ...] = ()
    is_auto: bool = False
    before: str = ""
    """The fixed steps before `auto`."""
    after: str = ""
    """The fixed steps after it."""

    @classmethod
    def of(cls, text: str | None) -> "RecipeRequest":
        """Read a recipe text, or None for the default. Raises InputError if any recipe in it is invalid."""
        if text is None:
            return cls()
        if not isinstance(text, str):
            parse_steps(text)  # which says what a recipe is
        parts = [part.strip() for part in text.split("|")]
        positions = [at for at, part in enumerate(parts) if part.lower() == "auto"]
        if not positions:
            recipes = expand_alternatives(text)
            for recipe in recipes:
                parse_recipe(recipe)
            return cls(tuple(recipes))

        if len(positions) > 1 or "{" in text:
            raise InputError(f"Recipe {text!r:.200}: auto may stand once, and not beside alternatives in braces.")
        request = cls((), True, " | ".join(parts[: positions[0]]), " | ".join(parts[positions[0] + 1 :]))
        fixed = join(request.before, request.after)
        if fixed and any(isinstance(step, Classifier) for step in parse_steps(fixed)):
            raise InputError(f"Recipe {text!r:.200}: auto chooses the classifier, so name none beside it.")
        parse_recipe(request.around("sam"))
        return request

    @property
    def needs_labels(self) -> bool:
        """Whether it cannot be trained without labels."""
        return all(map(needs_labels, self.recipes))

    @property
    def fixed_delay_lines(self) -> int:
        """The lines that the fixed steps around `auto` wait for."""
        return sum(step.delay_lines for step in parse_recipe(self.around("sam")))

    def around(self, *chosen: str) -> str:
        """Return the recipe that has these steps in the place of `auto`."""
        return join(self.before, *chosen, self.after)


def join(*steps: str) -> str:
    """Join parts into a recipe, leaving out the empty ones."""
    return " | ".join(filter(None, steps))
