"""An evaluation as one HTML file, with nothing to fetch."""

import base64
import io
import logging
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

_WIDEST_MATRIX = 60
_MAX_LINES_READ = 500
_PLOT_WIDTH = 900
_PLOT_HEIGHT = 320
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
    refuse_overwriting([path], [comparison.found.path, comparison.truth_path])
    agreement = comparison.agreement
    title = escape(f"{comparison.found.path.name} against {comparison.truth_path.name}")
    classes = [
        ClassInfo(label, name, comparison.found.colours.get(label) or default_colour(at))
        for at, (label, name) in enumerate(comparison.names.items())
        if label
    ]
    figures = {
        "overall accuracy": f"{agreement.oa:.1%}",
        "average accuracy": f"{agreement.aa:.1%}",
        "kappa": f"{agreement.kappa:.3f}",
        "tested pixels": f"{agreement.pixels.sum():,}",
    }
    warning = f"{comparison.trained_on:,} tested pixels were also training pixels, which flatters these figures."
    page = f"""<!doctype html>
<html lang=en><meta charset=utf-8><meta name=viewport content="width=device-width">
<title>{title}</title><style>{_STYLE}</style>
<h1>{title}</h1><p><code>{escape(comparison.header.get(RECIPE_KEY, ""))}</code></p>
{f"<p class=warning>{warning}</p>" if comparison.trained_on else ""}
<div class=figures>{"".join(f"<div><b>{value}</b>{name}</div>" for name, value in figures.items())}</div>
<h2>Map</h2><div class=maps>{_maps(comparison, classes)}</div>
<h2>Confusion matrix</h2><p>Rows are true classes, and columns the labels given.</p>
<div class=scroll>{_matrix(comparison, classes)}</div>
<h2>Mean spectra of the true classes</h2>{_spectra(comparison, classes, options)}
</html>"""
    with atomic_write(path) as stream:
        stream.write(page.encode(errors="replace"))


def _css(each: ClassInfo) -> str:
    return f"#{bytes(each.colour).hex()}"


def _maps(comparison: Comparison, classes: Sequence[ClassInfo]) -> str:
    down, across = picture_step(*comparison.truth.shape)
    found = comparison.found.labels[::down, ::across]
    truth = comparison.truth[::down, ::across]
    untested_right_wrong = np.array([(0, 0, 0), (225, 225, 225), (213, 94, 0)], np.uint8)
    mapped = [*(ClassInfo(label, "", colour) for label, colour in comparison.found.colours.items()), *classes]
    pictures = {
        "Labels given": class_colours(found, mapped),
        "Truth": class_colours(truth, classes),
        "Errors, in orange": untested_right_wrong[(truth != 0) * (1 + (truth != found))],
    }
    return "".join(
        f'<figure><img alt="{caption}" src="{_data_url(pixels)}"><figcaption>{caption}</figcaption></figure>'
        for caption, pixels in pictures.items()
    )


def _data_url(pixels: Array) -> str:
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "PNG")
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _matrix(comparison: Comparison, classes: Sequence[ClassInfo]) -> str:
    agreement = comparison.agreement
    by_label = {each.label: each for each in classes}
    columns = agreement.labels if len(agreement.labels) <= _WIDEST_MATRIX else agreement.labels[:0]
    rows = ["<tr><th><th>found<th>pixels" + "".join(f"<th>{label}" for label in columns)]
    for label, share in agreement.per_class.items():
        counts = agreement.confusion[np.searchsorted(agreement.labels, label)]
        each = by_label[label]
        cells = "".join(
            _cell(count, count / counts.sum(), is_right=column == label)
            for column, count in zip(columns, counts, strict=False)
        )
        heading = f'<th scope=row><i style="background:{_css(each)}"></i>{label} {escape(each.name)}'
        rows.append(f"<tr>{heading}<td>{share:.1%}<td>{counts.sum()}{cells}")
    return f"<table>{''.join(rows)}</table>"


def _cell(count: int, share: float, is_right: bool) -> str:
    return f'<td style="background:rgba({"86,180,233" if is_right else "230,159,0"},{share**0.5:.2f})">{count or ""}'


def _spectra(comparison: Comparison, classes: Sequence[ClassInfo], options: ReadOptions) -> str:
    try:
        if SOURCE_KEY not in comparison.header:
            raise InputError("the map does not name a cube that it was made from.")
        source = comparison.found.path.parent / unquote(comparison.header[SOURCE_KEY], errors="surrogateescape")
        return _plot(*_class_means(source, comparison.truth, classes[:_WIDEST_MATRIX], options))
    except InputError as error:
        log.warning("The report has no spectra: %s", error)
        return f"<p>There are none to show: {escape(str(error))}</p>"


def _class_means(
    source: Path, truth: Array, classes: Sequence[ClassInfo], options: ReadOptions
) -> tuple[Bands, dict[ClassInfo, Floats]]:
    with open_as_cube(source, options) as cube:
        if len(cube) < len(truth) or cube.shape[2] != truth.shape[1]:
            raise InputError(f"{source} is no longer the size of the map.")
        calibrated = CalibratedCube(cube, CalibrationSettings(), options, np.float64)
        sums, counts = np.zeros((2, len(classes), cube.bands.count))
        tested = np.flatnonzero(truth.any(axis=1))
        for number in tested[:: -(-len(tested) // _MAX_LINES_READ)]:
            members = np.array([truth[number] == each.label for each in classes], dtype=np.float64)
            values = calibrated[number].T
            sums += members @ np.where(np.isfinite(values), values, 0)
            counts += members @ np.isfinite(values)
    return cube.bands, {
        each: sums[at] / np.maximum(counts[at], 1) for at, each in enumerate(classes) if counts[at].any()
    }


def _plot(bands: Bands, means: dict[ClassInfo, Floats]) -> str:
    values = np.array([*means.values(), np.zeros(bands.count)])
    x_range = (bands.positions.min(), bands.positions.max())
    y_range = (values.min(), values.max())
    x = np.interp(bands.positions, x_range, (0, _PLOT_WIDTH))
    parts = [f'<path d="M0 0V{_PLOT_HEIGHT}H{_PLOT_WIDTH}" fill="none" stroke="#888"/>']
    unit = "" if bands.wavelengths_nm is None else " nm"
    for share in np.linspace(0, 1, 5):
        across = np.interp(share, (0, 1), x_range)
        up = np.interp(share, (0, 1), y_range)
        parts.append(
            f'<text x="{share * _PLOT_WIDTH}" y="{_PLOT_HEIGHT + 20}" text-anchor="middle">{across:.0f}{unit}</text>'
        )
        parts.append(f'<text x="-8" y="{(1 - share) * _PLOT_HEIGHT + 4}" text-anchor="end">{up:.4g}</text>')
    for each, mean in means.items():
        y = np.interp(mean, y_range, (_PLOT_HEIGHT, 0))
        outline = "".join(
            "M" + " ".join(f"{a:.1f} {b:.1f}" for a, b in zip(x[run], y[run], strict=True)) for run in bands.segments
        )
        parts.append(
            f'<path d="{outline}" fill="none" stroke="{_css(each)}" stroke-width="1.6">'
            f"<title>{escape(each.name)}</title></path>"
        )
    frame = f"-70 -10 {_PLOT_WIDTH + 110} {_PLOT_HEIGHT + 40}"
    return f'<svg viewBox="{frame}" font-size="12" role="img">{"".join(parts)}</svg>'
