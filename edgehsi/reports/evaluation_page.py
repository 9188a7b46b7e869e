"""The page of `edgehsi evaluate --report`: one HTML file that holds its own pictures and fetches nothing."""

import base64
import io
import logging
import math
from collections.abc import Sequence
from html import escape
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from PIL import Image

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.atomic import atomic_write, refuse_overwriting
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.quicklook import class_colours, picture_step
from edgehsi.formats.spectra_cube import open_as_cube
from edgehsi.reports.map_comparison import Comparison
from edgehsi.sinks.class_map import RECIPE_KEY, SOURCE_KEY

log = logging.getLogger(__name__)

_MAX_CLASSES_SHOWN = 60  # as columns of the matrix, or as spectra
_MAX_LINES_READ = 500
_PLOT_WIDTH = 900
_PLOT_HEIGHT = 320
_PLOT_TICKS = 5
_ERROR_MAP_COLOURS = ((0, 0, 0), (225, 225, 225), (213, 94, 0))  # untested, right, wrong
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1f23; margin: 2em auto; max-width: 72em; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 2em }
.figures, .maps { display: flex; gap: 2em } .figures b { display: block; font-size: 2em }
.maps { gap: 1em } figure { flex: 1; margin: 0 } img { width: 100%; image-rendering: pixelated }
.warning { background: #fff4d6; border-left: 4px solid #d55e00; padding: .6em 1em }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .15em .55em; text-align: right } th[scope=row] { text-align: left; font-weight: 400 }
i { display: inline-block; width: .8em; height: .8em; margin-right: .4em } svg { width: 100% }
"""


def write_page(path: Path, comparison: Comparison, options: ReadOptions) -> None:
    """Write the figures, the maps, the confusion matrix and the mean spectrum of each true class.

    The spectra are read, with `options`, from the cube that the map's header names. If that cannot be done, the
    page says why.
    """
    refuse_overwriting([path], [comparison.class_map.path, comparison.truth_path])
    matrix = comparison.matrix
    title = escape(f"{comparison.class_map.path.name} against {comparison.truth_path.name}")
    classes = [
        ClassInfo(label, name, comparison.class_map.colours.get(label) or default_colour(position))
        for position, (label, name) in enumerate(comparison.names.items())
        if label
    ]

    figures = {
        "overall accuracy": f"{matrix.oa:.1%}",
        "average accuracy": f"{matrix.aa:.1%}",
        "kappa": f"{matrix.kappa:.3f}",
        "tested pixels": f"{matrix.pixels.sum():,}",
    }
    figures_html = "".join(f"<div><b>{value}</b>{name}</div>" for name, value in figures.items())
    warning_html = ""
    if comparison.trained_on:
        warning = f"{comparison.trained_on:,} tested pixels were also training pixels, which flatters these figures."
        warning_html = f"<p class=warning>{warning}</p>"

    page = f"""<!doctype html>
<html lang=en><meta charset=utf-8><meta name=viewport content="width=device-width">
<title>{title}</title><style>{_STYLE}</style>
<h1>{title}</h1><p><code>{escape(comparison.header.get(RECIPE_KEY, ""))}</code></p>
{warning_html}
<div class=figures>{figures_html}</div>
<h2>Map</h2><div class=maps>{_maps_html(comparison, classes)}</div>
<h2>Confusion matrix</h2><p>Rows are true classes, and columns the labels given.</p>
<div class=scroll>{_matrix_html(comparison, classes)}</div>
<h2>Mean spectra of the true classes</h2>{_spectra_html(comparison, classes, options)}
</html>"""
    with atomic_write(path) as stream:
        stream.write(page.encode(errors="replace"))


def _css_colour(each: ClassInfo) -> str:
    return f"#{bytes(each.colour).hex()}"


def _maps_html(comparison: Comparison, classes: Sequence[ClassInfo]) -> str:
    """Draw the map, the truth and the errors side by side, reduced if they are large."""
    down, across = picture_step(*comparison.truth.shape)
    given = comparison.class_map.labels[::down, ::across]
    truth = comparison.truth[::down, ::across]
    outcomes = np.where(truth == given, 1, 2)
    outcomes[truth == 0] = 0
    # The map may have labels that no tested pixel got, and that `classes` therefore lacks.
    map_classes = [ClassInfo(label, "", colour) for label, colour in comparison.class_map.colours.items()]
    pictures = {
        "Labels given": class_colours(given, [*map_classes, *classes]),
        "Truth": class_colours(truth, classes),
        "Errors, in orange": np.array(_ERROR_MAP_COLOURS, np.uint8)[outcomes],
    }
    return "".join(
        f'<figure><img alt="{caption}" src="{_data_url(pixels)}"><figcaption>{caption}</figcaption></figure>'
        for caption, pixels in pictures.items()
    )


def _data_url(pixels: Array) -> str:
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "PNG")
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _matrix_html(comparison: Comparison, classes: Sequence[ClassInfo]) -> str:
    """Make a table with a row for each true class. With too many labels, the columns of counts are left out."""
    matrix = comparison.matrix
    by_label = {each.label: each for each in classes}
    columns = matrix.labels if len(matrix.labels) <= _MAX_CLASSES_SHOWN else matrix.labels[:0]
    rows = ["<tr><th><th>found<th>pixels" + "".join(f"<th>{label}" for label in columns)]
    for label, share in matrix.per_class.items():
        counts = matrix.confusion[np.searchsorted(matrix.labels, label)]
        each = by_label[label]
        cells = "".join(
            _cell_html(count, count / counts.sum(), is_right=column == label)
            for column, count in zip(columns, counts, strict=False)
        )
        heading = f'<th scope=row><i style="background:{_css_colour(each)}"></i>{label} {escape(each.name)}'
        rows.append(f"<tr>{heading}<td>{share:.1%}<td>{counts.sum()}{cells}")
    return f"<table>{''.join(rows)}</table>"


def _cell_html(count: int, share: float, is_right: bool) -> str:
    """Make a cell of the matrix: blue if right and orange if wrong, and deeper for a larger share of its row."""
    rgb = "86,180,233" if is_right else "230,159,0"
    opacity = share**0.5
    return f'<td style="background:rgba({rgb},{opacity:.2f})">{count or ""}'


def _spectra_html(comparison: Comparison, classes: Sequence[ClassInfo], options: ReadOptions) -> str:
    try:
        if SOURCE_KEY not in comparison.header:
            raise InputError("the map does not name a cube that it was made from.")
        source = comparison.class_map.path.parent / unquote(comparison.header[SOURCE_KEY], errors="surrogateescape")
        bands, means = _class_means(source, comparison.truth, classes[:_MAX_CLASSES_SHOWN], options)
        return _plot_svg(bands, means)
    except InputError as error:
        log.warning("The report has no spectra: %s", error)
        return f"<p>There are none to show: {escape(str(error))}</p>"


def _class_means(
    source: Path, truth: Array, classes: Sequence[ClassInfo], options: ReadOptions
) -> tuple[Bands, dict[ClassInfo, Floats]]:
    """Average each true class's calibrated spectra, over evenly spaced lines among those that have tested pixels.

    Values that are not finite are passed over, and a class that has no others is left out.
    """
    with open_as_cube(source, options) as cube:
        if len(cube) < len(truth) or cube.shape[2] != truth.shape[1]:
            raise InputError(f"{source} is no longer the size of the map.")
        calibrated = CalibratedCube(cube, CalibrationSettings(), options, np.float64)
        sums = np.zeros((len(classes), cube.bands.count))
        counts = np.zeros_like(sums)
        tested_lines = np.flatnonzero(truth.any(axis=1))
        line_step = math.ceil(len(tested_lines) / _MAX_LINES_READ)
        for number in tested_lines[::line_step]:
            members = np.array([truth[number] == each.label for each in classes], dtype=np.float64)
            values = calibrated[number].T
            is_finite = np.isfinite(values)
            sums += members @ np.where(is_finite, values, 0)
            counts += members @ is_finite

    means = {}
    for each, class_sums, class_counts in zip(classes, sums, counts, strict=True):
        if class_counts.any():
            means[each] = class_sums / np.maximum(class_counts, 1)
    return cube.bands, means


def _plot_svg(bands: Bands, means: dict[ClassInfo, Floats]) -> str:
    """Plot each class's spectrum in its colour, with a break between segments of bands."""
    values = np.array([*means.values(), np.zeros(bands.count)])  # the zeros keep 0 on the axis
    x_range = (bands.positions.min(), bands.positions.max())
    y_range = (values.min(), values.max())

    parts = [f'<path d="M0 0V{_PLOT_HEIGHT}H{_PLOT_WIDTH}" fill="none" stroke="#888"/>']
    unit = "" if bands.wavelengths_nm is None else " nm"
    for share in np.linspace(0, 1, _PLOT_TICKS):
        x_tick = np.interp(share, (0, 1), x_range)
        y_tick = np.interp(share, (0, 1), y_range)
        parts.append(
            f'<text x="{share * _PLOT_WIDTH}" y="{_PLOT_HEIGHT + 20}" text-anchor="middle">{x_tick:.0f}{unit}</text>'
        )
        parts.append(f'<text x="-8" y="{(1 - share) * _PLOT_HEIGHT + 4}" text-anchor="end">{y_tick:.4g}</text>')

    xs = np.interp(bands.positions, x_range, (0, _PLOT_WIDTH))
    for each, mean in means.items():
        ys = np.interp(mean, y_range, (_PLOT_HEIGHT, 0))
        outline = ""
        for segment in bands.segments:
            points = [f"{x:.1f} {y:.1f}" for x, y in zip(xs[segment], ys[segment], strict=True)]
            outline += "M" + " ".join(points)
        parts.append(
            f'<path d="{outline}" fill="none" stroke="{_css_colour(each)}" stroke-width="1.6">'
            f"<title>{escape(each.name)}</title></path>"
        )

    view_box = f"-70 -10 {_PLOT_WIDTH + 110} {_PLOT_HEIGHT + 40}"  # with margins for the ticks' labels
    return f'<svg viewBox="{view_box}" font-size="12" role="img">{"".join(parts)}</svg>'
