"""The demo's picture: the scene beside its labels, with a legend."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from edgehsi.cli.demo.scenes import Scene
from edgehsi.core.arrays import Labels
from edgehsi.formats.opening import open_cube
from edgehsi.formats.quicklook import class_colours, colour_bands, false_colour

_MOST_LINES, _PANEL_WIDTH = 640, 640
_MARGIN, _ROW, _LEGEND_WIDTH = 16, 24, 250
_PAPER, _INK = (250, 250, 250), (20, 20, 20)


def draw(scene: Scene, labels: Labels) -> Image.Image:
    labels = labels[:_MOST_LINES]
    with open_cube(scene.path) as cube:
        bands = colour_bands(cube.bands)
        planes = np.stack([cube[number][bands] for number in range(len(labels))]).astype(np.float64)
        if cube.dark is not None and cube.white is not None:
            dark, white = cube.dark[0][bands], cube.white[0][bands]
            planes = (planes - dark) / np.maximum(white - dark, 1)
    zoom, classes = max(_PANEL_WIDTH // labels.shape[1], 1), scene.model.classes
    width, height = labels.shape[1] * zoom, labels.shape[0] * zoom
    top, legend_left = _MARGIN + _ROW, 3 * _MARGIN + 2 * width
    page = Image.new("RGB", (legend_left + _LEGEND_WIDTH, top + max(height, _ROW * len(classes)) + _MARGIN), _PAPER)
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size=15)
    panels = {
        "Simulated scene" if scene.simulated else "Scene": false_colour(planes),
        "Labels, as the subscriber received them": class_colours(labels, classes),
    }
    for position, (title, pixels) in enumerate(panels.items()):
        left = _MARGIN + position * (width + _MARGIN)
        pen.text((left, _MARGIN), title, fill=_INK, font=font)
        page.paste(Image.fromarray(pixels).resize((width, height), Image.Resampling.NEAREST), (left, top))
    for position, each in enumerate(classes):
        row = top + position * _ROW
        pen.rectangle((legend_left, row, legend_left + 16, row + 16), fill=each.colour)
        pen.text((legend_left + 24, row), each.name, fill=_INK, font=font)
    return page
