"""An endless belt of polymer flakes, with known truth."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Floats, Floats32, Labels
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError
from edgehsi_sim.polymers import POLYMERS, RANGE_NM, make_materials

BELT = 1
"""The label of the empty belt."""

_BELT_COLOUR = (40, 42, 48)
_BELT_REFLECTANCE = 0.07
_PLACEMENT_TRIES = 30
_OUTLINE_ANGLES = np.linspace(-np.pi, np.pi, 129)


@dataclass(frozen=True, eq=False)
class Flake:
    id: int
    """From 1, and unique on its belt. Not consecutive."""
    label: int
    centroid: tuple[float, float]
    """(line, sample) of the pixels that it covers at least half."""
    area: int
    """How many such pixels there are."""
    lines: range
    samples: range
    """The box around every pixel that it touches."""
    cover: Floats32 = field(repr=False)
    """The share of each pixel of the box that it covers."""
    light: Floats32 = field(repr=False)
    """`cover`, dimmed where the flake curls away from the lamp."""
    spectrum: Floats32 = field(repr=False)

    def window(self, start: int, stop: int) -> tuple[slice, slice, slice]:
        """Where it meets lines `start` to `stop`: rows of its own box, rows of that stretch, and samples."""
        first = max(start, self.lines.start)
        last = min(stop, self.lines.stop)
        own = slice(first - self.lines.start, last - self.lines.start)
        return own, slice(first - start, last - start), slice(self.samples.start, self.samples.stop)


class Conveyor:
    """Any stretch can be rendered at any time, and depends on the arguments given here alone.

    `materials` names modelled polymers, or maps names to measured (n, bands) reflectances, in which case `bands` is
    their `Bands`. `shares` are their relative amounts. Lengths are in samples: `radius` is the range of the flakes'
    outer radii, `gap` the least room between their outer circles (negative lets them overlap), and `line_pitch` the
    belt's travel in one line. `flakes_per_line` defaults to a sixth of the belt covered; a full belt takes fewer.
    """

    def __init__(
        self,
        samples: int = 640,
        bands: int | Bands = 224,
        seed: int = 0,
        *,
        materials: Sequence[str] | Mapping[str, ArrayLike] = POLYMERS,
        shares: Sequence[float] | None = None,
        flakes_per_line: float | None = None,
        radius: tuple[float, float] = (10.0, 26.0),
        gap: float = 2.0,
        line_pitch: float = 1.0,
    ) -> None:
        self.samples = samples
        self.bands = bands if isinstance(bands, Bands) else Bands(bands, np.linspace(*RANGE_NM, bands))
        by_name = make_materials(materials, self.bands)
        self.classes = (
            ClassInfo(BELT, "belt", _BELT_COLOUR),
            *(ClassInfo(BELT + 1 + place, name, default_colour(place)) for place, name in enumerate(by_name)),
        )
        self._materials = list(by_name.values())
        amounts = np.ones(len(by_name)) if shares is None else np.asarray(shares, dtype=np.float64)
        if amounts.shape != (len(by_name),) or amounts.min() < 0 or not amounts.sum() > 0:
            raise InputError(f"Expected a share of 0 or more for each of {len(by_name)} materials, but found {shares}.")
        if not (1 <= radius[0] <= radius[1] and line_pitch > 0 and (flakes_per_line or 0) >= 0):
            raise InputError(
                "Expected ascending radii of at least 1, a positive line pitch and a flake rate of 0 or more, "
                f"but found {radius}, {line_pitch} and {flakes_per_line}."
            )
        self._shares = amounts / amounts.sum()
        self._seed = seed
        self._radius = radius
        self._gap = gap
        self._pitch = line_pitch
        if flakes_per_line is None:
            flakes_per_line = samples * line_pitch / (2.5 * sum(radius) ** 2)
        # The belt is made in blocks, so long that a flake can meet only those of the two blocks beside its own.
        self._block_lines = max(64, math.ceil((2 * radius[1] + max(gap, 0) + 2) / line_pitch))
        self._flakes_per_block = flakes_per_line * self._block_lines
        self._ids_per_block = math.ceil(2 * self._flakes_per_block) + 16

        rng = np.random.default_rng([seed, 0])
        rubber = _BELT_REFLECTANCE * np.linspace(0.92, 1.08, self.bands.count)
        self._belt = np.outer(rubber, rng.normal(1, 0.04, samples)).astype(np.float32)
        self._circles = lru_cache(8)(self._place)
        self._block = lru_cache(4)(lambda block: list(self._shape_flakes(block)))

    def render(self, start: int, stop: int) -> tuple[Floats32, Labels]:
        """Reflectance (n, bands, samples) and truth (n, samples)."""
        wear = np.array([1 + 0.05 * math.sin(line * self._pitch / 37) for line in range(start, stop)], np.float32)
        reflectance = wear[:, None, None] * self._belt
        for flake in self.flakes(start, stop):
            own, rows, columns = flake.window(start, stop)
            patch = reflectance[rows, :, columns]
            patch *= 1 - flake.cover[own, None]
            patch += flake.light[own, None] * flake.spectrum[:, None]
        return reflectance, self.truth(start, stop)

    def truth(self, start: int, stop: int) -> Labels:
        """(n, samples) of labels. A pixel is of the flake that covers half of it."""
        labels = np.full((stop - start, self.samples), BELT, np.uint16)
        for flake in self.flakes(start, stop):
            own, rows, columns = flake.window(start, stop)
            labels[rows, columns][flake.cover[own] >= 0.5] = flake.label
        return labels

    def flakes(self, start: int, stop: int) -> list[Flake]:
        """Those that touch these lines, by ascending id. Where two overlap, the later lies on top."""
        blocks = range(max(0, start // self._block_lines - 1), (stop - 1) // self._block_lines + 2)
        near = (flake for block in blocks for flake in self._block(block))
        return [flake for flake in near if max(flake.lines.start, start) < min(flake.lines.stop, stop)]

    def _place(self, block: int) -> Floats:
        """Rows of (travel, sample, radius). Odd blocks give way to even ones, so none depends on the whole past."""
        rng = np.random.default_rng([self._seed, 1, block])
        taken = np.vstack([self._circles(block - 1), self._circles(block + 1)]) if block % 2 else np.empty((0, 3))
        neighbours = len(taken)
        for _ in range(min(rng.poisson(self._flakes_per_block), self._ids_per_block)):
            radius = rng.uniform(*self._radius)
            margin = min(radius, (self.samples - 1) / 2)
            travel = (block + rng.random(_PLACEMENT_TRIES)) * self._block_lines * self._pitch
            across = rng.uniform(margin, self.samples - 1 - margin, _PLACEMENT_TRIES)
            room = np.hypot(travel[:, None] - taken[:, 0], across[:, None] - taken[:, 1]) - taken[:, 2] - radius
            free = np.flatnonzero((room >= self._gap).all(axis=1) & (travel >= radius + self._pitch))
            if free.size:
                taken = np.vstack([taken, (travel[free[0]], across[free[0]], radius)])
        return taken[neighbours:]

    def _shape_flakes(self, block: int) -> Iterator[Flake]:
        rng = np.random.default_rng([self._seed, 2, block])
        for index, (travel, across, radius) in enumerate(self._circles(block)):
            lines = np.arange(math.floor((travel - radius) / self._pitch), (travel + radius) / self._pitch + 1)
            samples = np.arange(max(0, math.floor(across - radius)), min(self.samples, across + radius + 1))
            down = (lines[:, None] * self._pitch - travel) / radius
            right = (samples[None, :] - across) / radius
            edge = np.interp(np.arctan2(down, right), _OUTLINE_ANGLES, _outline(rng))
            cover = np.clip((edge - np.hypot(down, right)) * radius / 1.5 + 0.5, 0, 1)  # the optics blur 1.5 samples
            tilt = rng.normal(0, 0.09, 2)
            light = cover * (1 + tilt[0] * down + tilt[1] * right - rng.uniform(0, 0.25) * (down**2 + right**2))
            material = int(rng.choice(len(self._materials), p=self._shares))
            spectrum = self._materials[material].draw(rng)
            inside = np.nonzero(cover >= 0.5)
            if not inside[0].size:
                continue
            rows = _span(cover.any(axis=1))
            columns = _span(cover.any(axis=0))
            yield Flake(
                id=block * self._ids_per_block + index + 1,
                label=BELT + 1 + material,
                centroid=(float(lines[inside[0]].mean()), float(samples[inside[1]].mean())),
                area=inside[0].size,
                lines=range(int(lines[0]) + rows.start, int(lines[0]) + rows.stop),
                samples=range(int(samples[0]) + columns.start, int(samples[0]) + columns.stop),
                cover=cover[rows, columns].astype(np.float32),
                light=light[rows, columns].astype(np.float32),
                spectrum=spectrum.astype(np.float32),
            )


def _outline(rng: np.random.Generator) -> Floats:
    """The distance to the edge of an irregular polygon within the unit circle, at each of `_OUTLINE_ANGLES`."""
    corners = int(rng.integers(5, 9))
    angles = (np.arange(corners) + rng.uniform(-0.3, 0.3, corners) + rng.random()) * 2 * np.pi / corners
    points = rng.uniform(0.65, 1, corners) * np.exp(1j * angles)
    along_edges = points[:, None] + np.linspace(0, 1, 12, endpoint=False) * (np.roll(points, -1) - points)[:, None]
    edge = along_edges.ravel()
    return np.asarray(np.interp(_OUTLINE_ANGLES, np.angle(edge), np.abs(edge), period=2 * np.pi))


def _span(touched: ArrayLike) -> slice:
    where = np.flatnonzero(touched)
    return slice(int(where[0]), int(where[-1]) + 1)
