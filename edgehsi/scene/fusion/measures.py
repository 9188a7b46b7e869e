"""How good a fusion is: the two papers' measures, and a test against the truth at reduced resolution."""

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

_MAX_FINE_PIXELS = 576
_MIN_PIXELS = 64
_FACTOR_AT_RATIO_1 = 3
_GREY_LEVELS = 256


@dataclass(frozen=True)
class Reduced:
    factor: int
    ergas: float
    angle_deg: float


@dataclass(frozen=True, eq=False)
class Assessment:
    lines: range
    samples: range
    """The part of the overlap that was measured, in the cube's pixels."""
    per_band: dict[str, Floats]
    reduced: Reduced | None


def assess(fusion: Fusion) -> Assessment:
    """On the whole scene if it is small, and else on a part from its middle."""
    (patch,) = fusion.pair.examples(1, max(_MIN_PIXELS, round(_MAX_FINE_PIXELS / max(*fusion.pair.ratio, 2))))
    used = patch.spread(patch.has_cube) & patch.has_sharp
    rows = [
        band_measures(*both, used)
        for both in zip(sharpen_patch(patch, fusion.sharpen), patch.up(patch.cube), strict=True)
    ]
    per_band = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    try:
        reduced = _at_reduced_resolution(fusion, patch)
    except InputError as error:
        log.warning("There is no test at reduced resolution. Once reduced, %s", error)
        reduced = None
    return Assessment(patch.lines.coarse, patch.samples.coarse, per_band, reduced)


def band_measures(fused: Array, source: Array, used: Mask) -> dict[str, float]:
    """One band against the same band of the enlarged cube. What is undefined is NaN or infinite."""
    new = fused[used].astype(np.float64)
    old = source[used].astype(np.float64)
    error = np.sqrt(np.mean((new - old) ** 2))
    slopes = np.sqrt((np.diff(fused, axis=0)[:, :-1] ** 2 + np.diff(fused, axis=1)[:-1] ** 2) / 2)
    counts = np.histogram(new, _GREY_LEVELS)[0]
    shares = counts[counts > 0] / len(new)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "relative_deviation": np.sum(np.abs(new - old)[old != 0] / np.abs(old[old != 0])) / np.sum(old != 0),
            "rmse": error,
            "correlation": np.mean((new - new.mean()) * (old - old.mean())) / (new.std() * old.std()),
            "psnr_db": 20 * np.log10(np.abs(old).max() / error),
            "standard_deviation": new.std(),
            "mean_gradient": slopes[used[:-1, :-1] & used[1:, :-1] & used[:-1, 1:]].mean(dtype=np.float64),
            "entropy_bits": -np.sum(shares * np.log2(shares)),
        }


def compare(fused: Array, truth: Array, factor: int) -> Reduced:
    """Both are (bands, pixels). Bands whose mean is 0 have no relative error, and are left out of ERGAS."""
    fused = fused.astype(np.float64)
    truth = truth.astype(np.float64)
    levels = truth.mean(axis=1)
    errors = np.mean((fused - truth) ** 2, axis=1)
    ergas = 100 / factor * np.sqrt(np.mean(errors[levels != 0] / levels[levels != 0] ** 2))
    lengths = np.maximum(np.linalg.norm(fused, axis=0) * np.linalg.norm(truth, axis=0), 1e-300)
    angles = np.arccos(np.clip((fused * truth).sum(axis=0) / lengths, -1, 1))
    return Reduced(factor, float(ergas), float(np.degrees(angles.mean())))


def _at_reduced_resolution(fusion: Fusion, patch: GroundPatch) -> Reduced:
    """Wald's protocol. Registration and fitting begin anew, so that nothing learned from the truth can help."""
    pair = fusion.pair
    factor = round(max(pair.ratio)) if max(pair.ratio) >= 1.5 else _FACTOR_AT_RATIO_1
    lines, samples = (count // factor for count in patch.has_cube.shape)
    whole_blocks = np.s_[:, : lines * factor, : samples * factor]
    truth = np.where(patch.has_cube, patch.cube, np.nan)[whole_blocks]
    coarse = truth.reshape(len(truth), lines, factor, samples, factor).mean(axis=(2, 4))
    unmoved, has_sharp = pair.sharp(patch.lines.fine, patch.samples.fine, np.zeros((2, 3)))
    is_covered = patch.down(has_sharp[None].astype(np.float32)) > 0.99
    sharp = np.where(is_covered, patch.down(unmoved), np.nan)[whole_blocks]
    small = Fusion(
        ArrayCube(pair.cube.path, coarse.transpose(1, 0, 2), pair.bands),
        ArrayCube(pair.sharp_path, sharp.transpose(1, 0, 2), Bands(len(sharp))),
        fusion.method,
        fusion.registration is not None,
    )
    fused = np.concatenate(list(small.strips())).transpose(1, 0, 2)
    used = np.isfinite(fused[0] + sharp[0])
    return compare(fused[:, used], truth[:, used], factor)
