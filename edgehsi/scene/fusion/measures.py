"""Measuring how good a fusion is.

The measures for each band are those of Liu, Sun and Yang (2019) and of Feng, Liu and Zhao (2014). They compare with the
enlarged cube. A test at reduced resolution compares with the truth, because there the cube itself is the right answer.
"""

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.errors import InputError
from edgehsi.scene.fusion.methods import Fusion
from edgehsi.scene.fusion.pair import sharpen_patch
from edgehsi.scene.fusion.patch import GroundPatch

log = logging.getLogger(__name__)

# The size each way of the part that is measured. The second is in pixels of the cube, and takes precedence.
_MAX_FINE_PIXELS = 576
_MIN_PIXELS = 64
_FACTOR_AT_RATIO_1 = 3  # the reduction where the sharp image is hardly finer than the cube
_GREY_LEVELS = 256


@dataclass(frozen=True)
class ReducedScores:
    """The errors of a fusion at reduced resolution. Lower is better."""

    factor: int
    """How many times coarser the cube was made."""
    ergas: float
    """100 / factor times the root mean square, over the bands, of a band's RMSE divided by its mean."""
    angle_deg: float
    """The mean angle between the fused spectra and the true ones."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """The quality of a fusion, as `assess` measured it."""

    lines: range
    samples: range
    """With `lines`, the part of the overlap that was measured, in the cube's pixels."""
    per_band: dict[str, Floats]
    """Each of the `band_measures` by name, with a value for each band."""
    reduced: ReducedScores | None
    """None if the reduced images could not be fused."""


def assess(fusion: Fusion) -> Assessment:
    """Measure a fusion on the whole scene if that is small, and else on a part from its middle."""
    ratio = max(fusion.pair.ratio)
    pixels = max(_MIN_PIXELS, round(_MAX_FINE_PIXELS / max(ratio, 2)))
    (patch,) = fusion.pair.examples(1, pixels)
    per_band = _measure_bands(fusion, patch)
    try:
        reduced = _at_reduced_resolution(fusion, patch)
    except InputError as error:
        log.warning("There is no test at reduced resolution. Once reduced, %s", error)
        reduced = None
    return Assessment(patch.lines.coarse, patch.samples.coarse, per_band, reduced)


def _measure_bands(fusion: Fusion, patch: GroundPatch) -> dict[str, Floats]:
    used = patch.mask_up(patch.has_cube) & patch.has_sharp
    fused = sharpen_patch(patch, fusion.sharpen)
    enlarged = patch.up(patch.cube)
    rows = [band_measures(new, old, used) for new, old in zip(fused, enlarged, strict=True)]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def band_measures(fused: Array, source: Array, used: Mask) -> dict[str, float]:
    """Measure one fused band against the same band of the enlarged cube, over the `used` pixels.

    All three arguments are (lines, samples). A measure that is undefined is NaN or infinite.
    """
    new = fused[used].astype(np.float64)
    old = source[used].astype(np.float64)
    error = np.sqrt(np.mean((new - old) ** 2))
    nonzero = old != 0

    steps_down = np.diff(fused, axis=0)[:, :-1]
    steps_across = np.diff(fused, axis=1)[:-1]
    gradients = np.sqrt((steps_down**2 + steps_across**2) / 2)
    has_gradient = used[:-1, :-1] & used[1:, :-1] & used[:-1, 1:]

    counts = np.histogram(new, _GREY_LEVELS)[0]
    shares = counts[counts > 0] / len(new)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "relative_deviation": np.sum(np.abs(new - old)[nonzero] / np.abs(old[nonzero])) / np.sum(nonzero),
            "rmse": error,
            "correlation": np.mean((new - new.mean()) * (old - old.mean())) / (new.std() * old.std()),
            "psnr_db": 20 * np.log10(np.abs(old).max() / error),
            "standard_deviation": new.std(),
            "mean_gradient": gradients[has_gradient].mean(dtype=np.float64),
            "entropy_bits": -np.sum(shares * np.log2(shares)),
        }


def compare(fused: Array, truth: Array, factor: int) -> ReducedScores:
    """Score the result of sharpening by `factor` against the truth. Both arrays are (bands, pixels).

    Bands whose mean is 0 have no relative error, and are left out of ERGAS.
    """
    fused = fused.astype(np.float64)
    truth = truth.astype(np.float64)
    means = truth.mean(axis=1)
    squared_errors = np.mean((fused - truth) ** 2, axis=1)
    nonzero = means != 0
    ergas = 100 / factor * np.sqrt(np.mean(squared_errors[nonzero] / means[nonzero] ** 2))

    lengths = np.maximum(np.linalg.norm(fused, axis=0) * np.linalg.norm(truth, axis=0), 1e-300)
    angles = np.arccos(np.clip((fused * truth).sum(axis=0) / lengths, -1, 1))
    return ReducedScores(factor, float(ergas), float(np.degrees(angles.mean())))


def _at_reduced_resolution(fusion: Fusion, patch: GroundPatch) -> ReducedScores:
    """Follow Wald's protocol: make both images coarser, fuse those, and compare the result with the cube itself.

    Registration and fitting begin anew, so that nothing learned from the truth can help.
    """
    pair = fusion.pair
    factor = round(max(pair.ratio))
    if factor == 1:
        factor = _FACTOR_AT_RATIO_1
    lines = patch.has_cube.shape[0] // factor
    samples = patch.has_cube.shape[1] // factor
    whole_blocks = np.s_[:, : lines * factor, : samples * factor]

    truth = np.where(patch.has_cube, patch.cube, np.nan)[whole_blocks]
    coarse = truth.reshape(len(truth), lines, factor, samples, factor).mean(axis=(2, 4))
    unregistered, has_sharp = pair.sharp(patch.lines.fine, patch.samples.fine, np.zeros((2, 3)))
    sharp = np.where(patch.mask_down(has_sharp), patch.down(unregistered), np.nan)[whole_blocks]

    reduced = Fusion(
        ArrayCube(pair.cube.path, coarse.transpose(1, 0, 2), pair.bands),
        ArrayCube(pair.sharp_path, sharp.transpose(1, 0, 2), Bands(len(sharp))),
        fusion.method,
        registers=fusion.registration is not None,
    )
    fused = np.concatenate(list(reduced.strips())).transpose(1, 0, 2)
    used = np.isfinite(fused[0] + sharp[0])
    return compare(fused[:, used], truth[:, used], factor)
