"""Fusion accuracy at reduced resolution: `python -m benchmarks.fusion [FOLDER_OF_THE_PARIS_PAIRS]`."""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize

import edgehsi
from benchmarks.workloads import indian_pines, print_table
from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.scene.fusion.measures import assess, compare
from edgehsi.scene.fusion.methods import METHODS, Fusion

PAN_NM = [(480, 690)]
ALI_NM = [
    (433, 453),
    (450, 515),
    (525, 605),
    (630, 690),
    (775, 805),
    (845, 890),
    (1200, 1300),
    (1550, 1750),
    (2080, 2350),
]


def reduced(planes):
    return planes.reshape(len(planes), -1, 3, planes.shape[2] // 3, 3).mean(axis=(2, 4))


def enlarged(planes):
    return ndimage.zoom(planes, (1, 3, 3), grid_mode=True, mode="reflect")


def regression_injection(cube, sharp):
    """The generalised Laplacian pyramid with gains fitted by least squares, in plain NumPy."""
    smooth = enlarged(reduced(sharp))
    known, wanted = (each.reshape(len(each), -1).T for each in (reduced(sharp), cube))
    gains = np.linalg.lstsq(known - known.mean(axis=0), wanted - wanted.mean(axis=0))[0]
    return enlarged(cube) + np.tensordot(gains.T, sharp - smooth, 1)


def shifted_to_fit(cube, sharp):
    """The peer's registration: the sub-pixel shift at which the reduced sharp image explains most of the cube."""

    def shifted(offset):
        return np.array([ndimage.shift(plane, offset, mode="reflect") for plane in sharp])

    wanted = cube.reshape(len(cube), -1).T
    wanted = (wanted - wanted.mean(axis=0)) / wanted.mean(axis=0)  # weighted as ERGAS weighs the bands

    def misfit(offset):
        known = reduced(shifted(offset)).reshape(len(sharp), -1).T
        known = known - known.mean(axis=0)
        return np.square(wanted - known @ np.linalg.lstsq(known, wanted)[0]).sum()

    start = {"initial_simplex": [(0, 0), (0.5, 0), (0, 0.5)], "xatol": 0.01}
    return shifted(optimize.minimize(misfit, (0, 0), method="Nelder-Mead", options=start).x)


def as_text(scores):
    return f"{scores.ergas:.2f}", f"{scores.angle_deg:.2f}"


def table(title, cube, sharp):
    truth, fine = (each[:].transpose(1, 0, 2).astype(float) for each in (cube, sharp))
    on_its_grid = fine if len(sharp) == len(cube) else reduced(fine)
    truth, on_its_grid = (each[:, : len(cube) // 3 * 3, : cube.shape[2] // 3 * 3] for each in (truth, on_its_grid))
    cube_reduced = reduced(truth)

    def scores(fused):
        return as_text(compare(*(each.reshape(len(truth), -1) for each in (fused, truth)), 3))

    unmoved = regression_injection(cube_reduced, on_its_grid)
    moved = regression_injection(cube_reduced, shifted_to_fit(cube_reduced, on_its_grid))
    rows = [
        ["cubic enlargement", *scores(enlarged(cube_reduced)), *[""] * 5],
        ["detail injected by regression", *scores(unmoved), *scores(moved), *[""] * 3],
    ]
    for method in reversed(METHODS):
        if method != "projection-wavelet" or len(fine) > 1:
            unmoved, moved = (assess(Fusion(cube, sharp, method, registers)) for registers in (False, True))
            means = [f"{moved.per_band[name].mean():.2f}" for name in ("correlation", "psnr_db", "entropy_bits")]
            rows.append([f"`{method}`", *as_text(unmoved.reduced), *as_text(moved.reduced), *means])
    print(title, end="\n\n")
    registered = ("ERGAS, registered", "Angle, registered", "Correlation", "PSNR, dB", "Entropy, bits")
    print_table(("Method", "ERGAS", "Angle", *registered), rows)


def simulated_pair(ranges_nm):
    """Indian Pines, with a sharp image averaged from its own bands, half a pixel off and with 1 % noise."""
    values, _, nm = indian_pines()
    sharp = np.array([values[:, :, (nm >= low) & (nm <= high)].mean(axis=2) for low, high in ranges_nm])
    sharp = ndimage.shift(sharp, (0, 0.3, -0.4), mode="reflect") * np.random.default_rng(0).normal(1, 0.01, sharp.shape)
    cube = ArrayCube(Path("indian-pines"), values.transpose(0, 2, 1), Bands(len(nm), nm))
    return cube, ArrayCube(Path("simulated"), sharp.transpose(1, 0, 2), Bands(len(sharp)))


def main():
    for folder in map(Path, sys.argv[1:]):
        for cube, sharp in (("hyperion-for-pan", "ali-pan"), ("hyperion", "ali-multispectral")):
            table(f"Paris, with {sharp}", edgehsi.open_cube(folder / cube), edgehsi.open_cube(folder / sharp))
    table("Indian Pines, with a simulated pan", *simulated_pair(PAN_NM))
    table("Indian Pines, with nine simulated bands", *simulated_pair(ALI_NM))


if __name__ == "__main__":
    main()
