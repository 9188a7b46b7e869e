"""Made-up pieces of four materials with narrow absorptions, each measured a few times."""

import csv

import numpy as np

WAVELENGTHS = np.linspace(1000, 1700, 120)
PEAKS = {"PE": (1210, 1420), "PET": (1130, 1660), "PP": (1190, 1390), "PS": (1145, 1410), "wood": (1300, 1500)}
KNOWN = ("PE", "PET", "PP", "PS")


def pieces(seed, count=12, repeats=3, materials=KNOWN, shift_nm=0.0):
    """(spectra, names, objects). With `shift_nm`, each band really sees that much above its stated centre."""
    rng = np.random.default_rng(seed)
    seen = WAVELENGTHS + shift_nm
    spectra, names, objects = [], [], []
    for name in materials:
        for number in range(count):
            dips = sum(np.exp(-(((seen - peak) / 18) ** 2)) * rng.uniform(0.8, 1.2) for peak in PEAKS[name])
            piece = rng.uniform(0.5, 0.9) * (
                1 - rng.uniform(0.2, 0.3) * dips + rng.normal(0, 0.03) * (seen - 1350) / 350
            )
            spectra += list(piece + rng.normal(0, 0.002, (repeats, len(seen))))
            names += [name] * repeats
            objects += [f"{name}-{seed}-{number}"] * repeats
    return np.array(spectra), names, objects


def write_table(path, spectra, names=None, objects=None, group_heading="object"):
    columns = {heading: cells for heading, cells in (("class", names), (group_heading, objects)) if cells is not None}
    with path.open("w", newline="") as stream:
        rows = ([*(cells[at] for cells in columns.values()), *spectrum] for at, spectrum in enumerate(spectra))
        csv.writer(stream).writerows([[*columns, *WAVELENGTHS], *rows])
    return path
