"""An endless belt of polymer flakes, with known truth.

The belt is made on demand, in blocks of lines. Each block has random generators of its own, so a stretch far down the
belt needs none of the belt before it. A block's flakes are first placed as circles that keep their distance, and then
each circle is given an outline, shading and a spectrum.

    block      0        1        2        3        4
            [ even ] [ odd  ] [ even ] [ odd  ] [ even ]

A block is long enough that its flakes can meet only those of the two blocks beside it. An even block is therefore
placed without regard to any other, and an odd block fits its circles around those of its two even neighbours.

"Travel" is a distance along the belt, in samples: a line's number times the line pitch.
"""

import math
from collections.abc import Callable, Mapping, Sequence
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
BELT_COLOUR = (40, 42, 48)
MIN_COVER = 0.5
"""The share of a pixel that a flake must cover for the pixel to count as the flake's."""

_BELT_REFLECTANCE = 0.07
_RADIUS = (10.0, 26.0)
_MIN_BLOCK_LINES = 64
_PLACEMENT_TRIES = 30
_EDGE_BLUR_SAMPLES = 1.5  # of the optics
_OUTLINE_ANGLES = np.linspace(-np.pi, np.pi, 129)

# Each use of the seed has a random stream of its own.
_TEXTURE_STREAM = 0
_PLACEMENT_STREAM = 1
_SHAPE_STREAM = 2


@dataclass(frozen=True, eq=False)
class Flake:
    """One piece of material on the belt: where it lies, what it is, and how it looks."""

    id: int
    """Unique on its belt. Ids start from 1, and are not consecutive."""
    label: int
    """The label of its material, among `Conveyor.classes`."""
    centroid: tuple[float, float]
    """The mean (line, sample) of the pixels that it covers at least half."""
    area: int
    """How many pixels it covers at least half."""
    lines: range
    """The lines of its bounding box, which holds every pixel that it touches."""
    samples: range
    """The samples of its bounding box."""
    cover: Floats32 = field(repr=False)
    """The share of each pixel of the box that it covers, as (lines, samples)."""
    light: Floats32 = field(repr=False)
    """`cover`, dimmed where the flake curls away from the lamp."""
    spectrum: Floats32 = field(repr=False)
    """Its reflectance in each band."""

    def window(self, start: int, stop: int) -> tuple[slice, slice, slice]:
        """Find where the flake meets the stretch of belt from line `start` up to `stop`.

        Returns the rows of its own box, the same rows counted from `start`, and its samples. So `cover[box_rows]` lies
        on `stretch[rows, columns]`.
        """
        first = max(start, self.lines.start)
        end = min(stop, self.lines.stop)
        box_rows = slice(first - self.lines.start, end - self.lines.start)
        rows = slice(first - start, end - start)
        columns = slice(self.samples.start, self.samples.stop)
        return box_rows, rows, columns


class Conveyor:
    """A dark belt strewn with flakes, which gives the reflectance and the true labels of any stretch of lines.

    Stretches can be rendered in any order, and depend on the arguments given here alone.

    `materials` names modelled polymers, or maps names to measured (n, bands) reflectances, in which case `bands` is
    their `Bands`. `shares` are their relative amounts. Lengths are in samples: `radius` is the range of the flakes'
    outer radii, `gap` the least room between their outer circles (negative lets them overlap), and `line_pitch` the
    belt's travel in one line. `flakes_per_line` defaults to a sixth of the belt covered; a full belt takes fewer.
    `feed` gives, for a line's number, the share of that rate at which the feeder runs there. The first `strip` samples
    show a perfectly white strip, which the flakes keep clear of.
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
        radius: tuple[float, float] = _RADIUS,
        gap: float = 2.0,
        line_pitch: float = 1.0,
        feed: Callable[[int], float] = lambda line: 1.0,
        strip: int = 0,
    ) -> None:
        self.strip = strip
        self._feed = feed
        self.samples = samples
        self.bands = bands if isinstance(bands, Bands) else Bands(bands, np.linspace(*RANGE_NM, bands))

        by_name = make_materials(materials, self.bands)
        classes = [ClassInfo(BELT, "belt", BELT_COLOUR)]
        for index, name in enumerate(by_name):
            classes.append(ClassInfo(BELT + 1 + index, name, default_colour(index)))
        self.classes = tuple(classes)
        """The belt and then each material, in the order of their labels."""
        self._materials = list(by_name.values())
        self._shares = _normalised_shares(shares, len(by_name))

        if not (1 <= radius[0] <= radius[1] and line_pitch > 0 and (flakes_per_line or 0) >= 0):
            raise InputError(
                "Expected ascending radii of at least 1, a positive line pitch and a flake rate of 0 or more, "
                f"but found {radius}, {line_pitch} and {flakes_per_line}."
            )
        self._seed = seed
        self._radius = radius
        self._gap = gap
        self._pitch = line_pitch

        if flakes_per_line is None:
            flakes_per_line = usual_flakes_per_line(samples, radius, line_pitch)
        # Two flakes whose centres are further apart than this cannot be in each other's way.
        reach = 2 * radius[1] + max(gap, 0) + 2
        self._block_lines = max(_MIN_BLOCK_LINES, math.ceil(reach / line_pitch))
        self._flakes_per_block = flakes_per_line * self._block_lines
        self._ids_per_block = math.ceil(2 * self._flakes_per_block) + 16

        rng = np.random.default_rng([seed, _TEXTURE_STREAM])
        rubber = _BELT_REFLECTANCE * np.linspace(0.92, 1.08, self.bands.count)
        streaks = rng.normal(1, 0.04, samples)
        self._empty_line = np.outer(rubber, streaks).astype(np.float32)

        # Consecutive lines ask for the same few blocks again and again.
        self._circles_of = lru_cache(8)(self._place_circles)
        self._flakes_of = lru_cache(4)(self._make_flakes)

    def render(self, start: int, stop: int, tint: Floats32 | None = None) -> tuple[Floats32, Labels]:
        """Draw the n lines from `start` up to `stop`, as reflectance (n, bands, samples) and truth (n, samples).

        Each flake's spectrum is multiplied by `tint`.
        """
        wear = np.array([1 + 0.05 * math.sin(line * self._pitch / 37) for line in range(start, stop)], np.float32)
        reflectance = wear[:, None, None] * self._empty_line
        for flake in self.flakes(start, stop):
            box_rows, rows, columns = flake.window(start, stop)
            patch = reflectance[rows, :, columns]
            patch *= 1 - flake.cover[box_rows, None]
            spectrum = flake.spectrum if tint is None else flake.spectrum * tint
            patch += flake.light[box_rows, None] * spectrum[:, None]
        reflectance[:, :, : self.strip] = 1
        return reflectance, self.truth(start, stop)

    def truth(self, start: int, stop: int) -> Labels:
        """Give the true labels of these lines, as (n, samples). A pixel belongs to the flake that covers half of it."""
        labels = np.full((stop - start, self.samples), BELT, np.uint16)
        for flake in self.flakes(start, stop):
            box_rows, rows, columns = flake.window(start, stop)
            labels[rows, columns][flake.cover[box_rows] >= MIN_COVER] = flake.label
        return labels

    def flakes(self, start: int, stop: int) -> list[Flake]:
        """List the flakes that touch these lines, by ascending id. Where two overlap, the later lies on top."""
        # A flake can reach into the blocks beside its own.
        first_block = max(0, start // self._block_lines - 1)
        last_block = (stop - 1) // self._block_lines + 1
        touching = []
        for block in range(first_block, last_block + 1):
            for flake in self._flakes_of(block):
                if max(flake.lines.start, start) < min(flake.lines.stop, stop):
                    touching.append(flake)
        return touching

    def _place_circles(self, block: int) -> Floats:
        """Place the outer circles of a block's flakes, as rows of (travel, sample, radius).

        Each circle takes the first of a few random places that is free, and is dropped if none is.
        """
        rng = np.random.default_rng([self._seed, _PLACEMENT_STREAM, block])
        taken = np.empty((0, 3))
        if block % 2 == 1:
            taken = np.vstack([self._circles_of(block - 1), self._circles_of(block + 1)])
        neighbour_count = len(taken)

        wanted = min(rng.poisson(self._flakes_per_block * self._feed(block * self._block_lines)), self._ids_per_block)
        for _ in range(wanted):
            radius = rng.uniform(*self._radius)
            margin = min(radius, (self.samples - self.strip - 1) / 2)
            travel = (block + rng.random(_PLACEMENT_TRIES)) * self._block_lines * self._pitch
            across = rng.uniform(self.strip + margin, self.samples - 1 - margin, _PLACEMENT_TRIES)

            taken_travel, taken_across, taken_radii = taken.T
            distances = np.hypot(travel[:, None] - taken_travel, across[:, None] - taken_across)  # (tries, taken)
            has_room = (distances - taken_radii - radius >= self._gap).all(axis=1)
            is_after_line_0 = travel >= radius + self._pitch
            free = np.flatnonzero(has_room & is_after_line_0)
            if free.size:
                taken = np.vstack([taken, (travel[free[0]], across[free[0]], radius)])
        return taken[neighbour_count:]

    def _make_flakes(self, block: int) -> list[Flake]:
        """Turn each of a block's circles into a flake."""
        rng = np.random.default_rng([self._seed, _SHAPE_STREAM, block])
        first_id = block * self._ids_per_block + 1
        flakes = []
        for flake_id, (travel, across, radius) in enumerate(self._circles_of(block), first_id):
            flake = self._make_flake(flake_id, travel, across, radius, rng)
            if flake is not None:
                flakes.append(flake)
        return flakes

    def _make_flake(
        self, flake_id: int, travel: float, across: float, radius: float, rng: np.random.Generator
    ) -> Flake | None:
        """Give one circle an outline, shading and a spectrum. Returns None if it does not cover half of any pixel."""
        lines = np.arange(math.floor((travel - radius) / self._pitch), (travel + radius) / self._pitch + 1)
        samples = np.arange(max(0, math.floor(across - radius)), min(self.samples, across + radius + 1))
        # Where each pixel lies from the circle's centre, in radii.
        down = (lines[:, None] * self._pitch - travel) / radius
        right = (samples[None, :] - across) / radius

        edge = np.interp(np.arctan2(down, right), _OUTLINE_ANGLES, _random_outline(rng))
        samples_inside_edge = (edge - np.hypot(down, right)) * radius
        cover = np.clip(samples_inside_edge / _EDGE_BLUR_SAMPLES + 0.5, 0, 1)

        tilt = rng.normal(0, 0.09, 2)
        curl = rng.uniform(0, 0.25)
        light = cover * (1 + tilt[0] * down + tilt[1] * right - curl * (down**2 + right**2))

        material = int(rng.choice(len(self._materials), p=self._shares))
        spectrum = self._materials[material].draw(rng)

        covered_rows, covered_columns = np.nonzero(cover >= MIN_COVER)
        if not covered_rows.size:
            return None
        rows = _span(cover.any(axis=1))
        columns = _span(cover.any(axis=0))
        return Flake(
            id=flake_id,
            label=BELT + 1 + material,
            centroid=(float(lines[covered_rows].mean()), float(samples[covered_columns].mean())),
            area=covered_rows.size,
            lines=range(int(lines[0]) + rows.start, int(lines[0]) + rows.stop),
            samples=range(int(samples[0]) + columns.start, int(samples[0]) + columns.stop),
            cover=cover[rows, columns].astype(np.float32),
            light=light[rows, columns].astype(np.float32),
            spectrum=spectrum.astype(np.float32),
        )


def usual_flakes_per_line(samples: int, radius: tuple[float, float] = _RADIUS, line_pitch: float = 1.0) -> float:
    """Return the rate of flakes that covers about a sixth of the belt."""
    return samples * line_pitch / (2.5 * sum(radius) ** 2)


def _normalised_shares(shares: Sequence[float] | None, count: int) -> Floats:
    """Check the relative amounts of `count` materials, and scale them to a sum of 1. None means equal amounts."""
    amounts = np.ones(count) if shares is None else np.asarray(shares, dtype=np.float64)
    if amounts.shape != (count,) or amounts.min() < 0 or not amounts.sum() > 0:
        raise InputError(f"Expected a share of 0 or more for each of {count} materials, but found {shares}.")
    return np.asarray(amounts / amounts.sum())


def _random_outline(rng: np.random.Generator) -> Floats:
    """Draw an irregular polygon within the unit circle, as the distance to its edge at each of `_OUTLINE_ANGLES`."""
    count = int(rng.integers(5, 9))
    jitter = rng.uniform(-0.3, 0.3, count)
    rotation = rng.random()
    angles = (np.arange(count) + jitter + rotation) * 2 * np.pi / count

    # Points of the plane are complex numbers here.
    corners = rng.uniform(0.65, 1, count) * np.exp(1j * angles)
    sides = np.roll(corners, -1) - corners
    fractions = np.linspace(0, 1, 12, endpoint=False)
    points = (corners[:, None] + fractions * sides[:, None]).ravel()
    return np.asarray(np.interp(_OUTLINE_ANGLES, np.angle(points), np.abs(points), period=2 * np.pi))


def _span(touched: ArrayLike) -> slice:
    """Return the slice from the first true value to the last."""
    where = np.flatnonzero(touched)
    return slice(int(where[0]), int(where[-1]) + 1)
