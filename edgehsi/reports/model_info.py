"""What `edgehsi info` says about models, calibrations and recordings."""

from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.archive import archive_format
from edgehsi.core.bands import Bands
from edgehsi.engine.reference_judge import judge
from edgehsi.engine.references import CALIBRATION_FORMAT, load_calibration
from edgehsi.formats.recording import Recording, is_recording
from edgehsi.model.model import Model, load_model
from edgehsi.model.storage import MODEL_FORMAT


def describe_own_file(path: Path) -> dict[str, Any] | None:
    """None if it is not one of ours."""
    claimed = archive_format(path) if path.is_file() else None
    if claimed == CALIBRATION_FORMAT.name or (claimed is None and path.suffix.lower() == ".ehsc"):
        return {"path": str(path), **_calibration(path)}
    if claimed == MODEL_FORMAT.name or path.suffix.lower() == ".ehsi":
        return {"path": str(path), **describe_model(load_model(path))}
    return {"path": str(path), **_recording(Recording(path))} if is_recording(path) else None


def describe_model(model: Model) -> dict[str, Any]:
    dropped = ~model.validator.used_bands
    edges = np.flatnonzero(np.diff(~dropped, prepend=False, append=False))
    classes = zip(model.classes, model.training.pixels, strict=True)
    return {
        "kind": "model",
        "recipe": model.recipe,
        **_bands(model.bands),
        "dropped_bands": (np.flatnonzero(dropped) + 1).tolist(),
        "row_ranges": np.column_stack([edges[::2], edges[1::2] - edges[::2]]).tolist(),
        "trained_on": model.training.units,
        "score": model.classifier.score,
        "delay_lines": model.delay_lines,
        **{key: value for step in model.steps for key, value in step.facts().items()},
        "classes": [{**asdict(each), "pixels": pixels} for each, pixels in classes],
    }


def _bands(bands: Bands) -> dict[str, Any]:
    return {
        "bands": bands.count,
        "wavelengths_nm": None if bands.wavelengths_nm is None else bands.wavelengths_nm.tolist(),
    }


def _calibration(path: Path) -> dict[str, Any]:
    references = load_calibration(path)
    taken = references.taken_ns and datetime.fromtimestamp(references.taken_ns / 1e9).astimezone()
    return {
        "kind": "calibration",
        "samples": references.samples,
        **_bands(references.bands),
        "exposure_us": references.exposure_us,
        "saturation": references.saturation,
        "taken": taken.isoformat(timespec="seconds") if taken else None,
        **asdict(judge(references)),
    }


def _recording(recording: Recording) -> dict[str, Any]:
    lost = recording.lost_lines()
    return {
        "kind": "recording",
        "lines": len(recording) - lost.total(),
        "samples": recording.shape[2],
        **_bands(recording.bands),
        "dtype": recording.dtype.name,
        "dropped": dict(lost),
        "parts": len(recording.parts),
        "models": sorted({part.model.name for part in recording.parts if part.model}),
        "simulated": recording.simulated,
    }
