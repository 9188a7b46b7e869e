"""The demo's picture: the scene beside its labels and the sort, with a legend."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from edgehsi.core.arrays import Array, Labels
from edgehsi.core.classes import Colour
from edgehsi.formats.opening import open_cube
from edgehsi.formats.quicklook import class_colours, colour_bands, false_colour
from edgehsi_sim.conveyor import BELT, BELT_COLOUR, MIN_COVER
from edgehsi_sim.demo.scenes import DemoScene
from edgehsi_sim.demo.streaming import SortOutcome

_MAX_LINES = 640

# Sizes, in pixels.
_PANEL_WIDTH = 640
_MARGIN = 16
_ROW_HEIGHT = 24
_FONT_SIZE = 15
_LEGEND_WIDTH = 250
_SWATCH_SIZE = 16
_LEGEND_INDENT = 24

_BACKGROUND_COLOUR = (250, 250, 250)
_TEXT_COLOUR = (20, 20, 20)
_AIR_COLOUR = (70, 110, 170)
_UNSCORED_COLOUR = (70, 72, 78)
# The legend's text and colour for each (is_target, is_ejected).
_FATE_LEGEND = {
    (True, True): ("target, ejected", (0, 200, 140)),
    (True, False): ("target, missed", (240, 70, 40)),
    (False, True): ("other, ejected", (240, 228, 66)),
    (False, False): ("other, passed", (170, 170, 170)),
}


def draw(scene: DemoScene, labels: Labels, outcome: SortOutcome | None) -> Image.Image:
    """Draw the first lines of the scene, their (lines, samples) of labels and, if there was one, the sort."""
    labels = labels[:_MAX_LINES]
    scene_title = "Simulated scene" if scene.simulated else "Scene"
    panels = {
        scene_title: _scene_panel(scene, len(labels)),
        "Labels, as the subscriber received them": class_colours(labels, scene.model.classes),
    }
    legend = [(each.name, each.colour) for each in scene.model.classes]

    if outcome:
        panels["The sort, scored against truth"] = _sort_panel(outcome, scene.truth[: len(labels)])
        legend.append(("", _BACKGROUND_COLOUR))  # an empty row
        legend.append(("air", _AIR_COLOUR))
        legend.extend(_FATE_LEGEND.values())
    return _compose(panels, legend, labels.shape)


def _scene_panel(scene: DemoScene, lines: int) -> Array:
    """Show the scene's first lines in false colour, calibrated if its file has references."""
    with open_cube(scene.path) as cube:
        bands = colour_bands(cube.bands)
        planes = np.stack([cube[number][bands] for number in range(lines)]).astype(np.float64)
        if cube.dark is not None and cube.white is not None:
            dark = cube.dark[0][bands]
            white = cube.white[0][bands]
            planes = (planes - dark) / np.maximum(white - dark, 1)
    return false_colour(planes)


def _sort_panel(outcome: SortOutcome, truth: Labels) -> Array:
    """Colour each flake by its fate, over the air. Those that had not passed the jets when the run ended stay dim."""
    pixels = np.full((*truth.shape, 3), BELT_COLOUR, np.uint8)
    pixels[outcome.blown[: len(truth)]] = _AIR_COLOUR
    pixels[truth != BELT] = _UNSCORED_COLOUR
    for fate in outcome.fates:
        flake = fate.flake
        if flake.lines.start < len(truth):
            _, colour = _FATE_LEGEND[fate.is_target, fate.is_ejected]
            box_rows, rows, columns = flake.window(0, len(truth))
            pixels[rows, columns][flake.cover[box_rows] >= MIN_COVER] = colour
    return pixels


def _compose(panels: dict[str, Array], legend: list[tuple[str, Colour]], shape: tuple[int, ...]) -> Image.Image:
    """Put RGB panels of one (lines, samples) shape side by side under their titles, with the legend to their right."""
    lines, samples = shape
    zoom = max(_PANEL_WIDTH // samples, 1)
    width = samples * zoom
    height = lines * zoom
    top = _MARGIN + _ROW_HEIGHT
    legend_left = _MARGIN + len(panels) * (width + _MARGIN)
    page_width = legend_left + _LEGEND_WIDTH
    page_height = top + max(height, _ROW_HEIGHT * len(legend)) + _MARGIN

    page = Image.new("RGB", (page_width, page_height), _BACKGROUND_COLOUR)
    pen = ImageDraw.Draw(page)
    font = ImageFont.load_default(size=_FONT_SIZE)

    for position, (title, pixels) in enumerate(panels.items()):
        left = _MARGIN + position * (width + _MARGIN)
        pen.text((left, _MARGIN), title, fill=_TEXT_COLOUR, font=font)
        zoomed = Image.fromarray(pixels).resize((width, height), Image.Resampling.NEAREST)
        page.paste(zoomed, (left, top))

    for position, (name, colour) in enumerate(legend):
        row_top = top + position * _ROW_HEIGHT
        pen.rectangle((legend_left, row_top, legend_left + _SWATCH_SIZE, row_top + _SWATCH_SIZE), fill=colour)
        pen.text((legend_left + _LEGEND_INDENT, row_top), name, fill=_TEXT_COLOUR, font=font)
    return page
