"""What `edgehsi adapt` says it did, as text or as JSON."""

from pathlib import Path
from typing import Any

from edgehsi.api.adapting import AdaptationReport
from edgehsi.reports.terminal import print_table, say
from edgehsi.search.adaptation.choice import SHIFT, UNCHANGED


def adaptation_as_json(report: AdaptationReport, path: Path) -> dict[str, Any]:
    """Return the report of `edgehsi adapt --json`."""
    adaptation = report.adaptation
    shift = adaptation.shift
    unit = "bands" if adaptation.model.wavelengths_nm is None else "nm"
    before, after = _figures(report)
    return {
        "path": str(path),
        "recipe": adaptation.model.recipe,
        "evidence": report.evidence,
        "count": report.count,
        "method": adaptation.method,
        f"shift_{unit}": shift and shift.shift,
        "shift_applied": adaptation.is_shifted,
        "tried": adaptation.tried,
        "before": before,
        "after": after,
        "labels_changed": report.changed,
    }


def print_adaptation(report: AdaptationReport, path: Path) -> None:
    """Print what was found and applied, and the figures before and after."""
    adaptation = report.adaptation
    examples = "pairs" if report.evidence == "paired" else f"{report.evidence} spectra"
    if adaptation.method == UNCHANGED:
        say(f"Nothing helps clearly on {report.count:,} {examples}, so the model is unchanged: {path}")
    else:
        method = (
            f"{SHIFT} and {adaptation.method}"
            if adaptation.is_shifted and adaptation.method != SHIFT
            else adaptation.method
        )
        say(f"Applied {method}, from {report.count:,} {examples}: {path}")

    if shift := adaptation.shift:
        unit = "bands" if adaptation.model.wavelengths_nm is None else "nm"
        verdict = "clear" if shift.is_clear else "not clear"
        say(
            f"estimated shift: {shift.shift:+.2f} {unit}. It leaves {shift.distance_ratio:.0%} of the distance to the "
            f"training data, so the evidence is {verdict}."
        )
    else:
        say("There are too few spectra or bands to estimate a shift of the wavelengths.")
    say(f"labels that change: {report.changed:.1%}")

    before, after = _figures(report)
    titles = {
        "oa": "accuracy on held-out spectra",
        "pair_error": "error within held-out pairs",
        "unfamiliar": "unlike the training data",
    }
    rows = [(titles[key], f"{before[key]:.1%}", f"{after[key]:.1%}") for key in before if key in after]
    if rows:
        say()
        print_table(("", "before", "after"), rows)


def _figures(report: AdaptationReport) -> tuple[dict[str, float], dict[str, float]]:
    """Return the figures that could be measured, before and after."""
    before: dict[str, float] = {}
    after: dict[str, float] = {}
    if tried := report.adaptation.tried:
        key = "oa" if report.evidence == "labelled" else "pair_error"
        before[key] = tried[UNCHANGED]
        after[key] = tried[report.adaptation.method]
    for figures, share in zip((before, after), report.unfamiliar, strict=True):
        if share is not None:
            figures["unfamiliar"] = share
    return before, after
