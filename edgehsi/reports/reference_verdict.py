"""How `edgehsi calibrate` and `edgehsi control reference` show the verdict on new references."""

from collections.abc import Mapping
from typing import Any

from edgehsi.reports.terminal import print_facts, warn


def print_verdict(verdict: Mapping[str, Any]) -> None:
    """Print the figures and the advice in a reply to the `reference` command.

    Problems are shown as warnings only if the references were forced into use. Otherwise the caller raises them.
    """
    signal = verdict["signal_share"]
    print_facts(
        {
            "signal": "unknown without --saturation" if signal is None else f"{signal:.0%} of the detector's range",
            "saturated": f"{verdict['saturated_share']:.2%} of the elements",
            "dead elements": f"{verdict['dead_elements']:,}",
            "exposure": f"{verdict['exposure_us']:g} us" if verdict["exposure_us"] else "unknown",
        }
    )
    for advice in verdict["advice"]:
        warn(advice)
    if verdict["applied"]:
        for problem in verdict["problems"]:
            warn(problem)
