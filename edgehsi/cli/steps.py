"""`edgehsi steps`: listing the steps of recipes, with their help."""

from edgehsi.cli.flags import Json
from edgehsi.reports.terminal import print_json, say

_ROLE_ORDER = ("transform", "mask", "classifier", "spatial")


def steps(as_json: Json = False) -> None:
    """List the steps that a recipe can name."""
    from edgehsi.model.recipe import format_step
    from edgehsi.steps import step_types

    listed = [
        {
            "name": name,
            "kind": kind.role,
            "usage": format_step(kind, with_defaults=True),
            "help": " ".join((kind.__doc__ or "").split()),
        }
        for name, kind in step_types().items()
    ]
    if as_json:
        print_json({"steps": listed})
        return

    roles = {step["kind"] for step in listed}
    for role in sorted(roles, key=_ROLE_ORDER.index):
        say(f"{role.capitalize()} steps", style="bold underline")
        for step in listed:
            if step["kind"] == role:
                say(f"  {step['usage']}", style="bold")
                say(f"      {step['help']}")
        say()
    say("Join steps with |, as in: savgol(11, 2, deriv=1) | sam(max_angle=0.1)")
