"""What `edgehsi info` says about models, calibrations and recordings."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.archive import archive_format
from edgehsi.core.bands import Bands
from edgehsi.engine.reference_judge import judge_references
from edgehsi.engine.references import CALIBRATION_FORMAT, load_calibration
from edgehsi.formats.recording import Recording, is_recording
from edgehsi.model.model import Model, load_model
from edgehsi.model.storage import MODEL_FORMAT


def describe_own_file(path: Path) -> dict[str, Any] | None:
    """Describe a model, a calibration or a recording, ready for JSON. Returns None for any other kind of file."""
    claimed = archive_format(path) if path.is_file() else None
    if claimed == CALIBRATION_FORMAT.name or (claimed is None and path.suffix.lower() == ".ehsc"):
        return {"path": str(path), **_describe_calibration(path)}
    if claimed == MODEL_FORMAT.name or path.suffix.lower() == ".ehsi":
        return {"path": str(path), **describe_model(load_model(path))}
    if is_recording(path):
        return {"path": str(path), **_describe_recording(Recording(path))}
    return None


def describe_model(model: Model) -> dict[str, Any]:
    """Describe a model, ready for JSON.

    `dropped_bands` are numbered from 1. `row_ranges` gives the bands in use as a camera's regions of interest take
    them: pairs of the first row, from 0, and the height.
    """
    used = model.validator.used_bands
    edges = np.flatnonzero(np.diff(used, prepend=False, append=False))
    starts = edges[::2]
    stops = edges[1::2]
    step_facts: dict[str, Any] = {}
    for step in model.steps:
        step_facts.update(step.facts())
    classes = zip(model.classes, model.training.pixels, strict=True)
    return {
        "kind": "model",
        "recipe": model.recipe,
        **_describe_bands(model.bands),
        "dropped_bands": (np.flatnonzero(~used) + 1).tolist(),
        "row_ranges": np.column_stack([starts, stops - starts]).tolist(),
        "trained_on": model.training.units,
        "score": model.classifier.score,
        "delay_lines": model.delay_lines,
        **step_facts,
        "background": [each.name for each in model.classes if each.is_background],
        "classes": [{**each.describe(), "pixels": pixels} for each, pixels in classes],
    }


def _describe_bands(bands: Bands) -> dict[str, Any]:
    return {
        "bands": bands.count,
        "wavelengths_nm": None if bands.wavelengths_nm is None else bands.wavelengths_nm.tolist(),
    }


def _describe_calibration(path: Path) -> dict[str, Any]:
    references = load_calibration(path)
    taken = None
    if references.taken_ns:
        taken = datetime.fromtimestamp(references.taken_ns / 1e9).astimezone().isoformat(timespec="seconds")
    return {
        "kind": "calibration",
        "samples": references.samples,
        **_describe_bands(references.bands),
        "exposure_us": references.exposure_us,
        "saturation": references.saturation,
        "taken": taken,
        **({"camera_settings": dict(references.camera_settings)} if references.camera_settings else {}),
        **judge_references(references).report(),
    }


def _describe_recording(recording: Recording) -> dict[str, Any]:
    lost = recording.lost_lines()
    return {
        "kind": "recording",
        "lines": len(recording) - lost.total(),
        "samples": recording.shape[2],
        **_describe_bands(recording.bands),
        "dtype": recording.dtype.name,
        "dropped": dict(lost),
        "parts": len(recording.parts),
        "models": sorted({part.model.name for part in recording.parts if part.model}),
        "simulated": recording.simulated,
    }
