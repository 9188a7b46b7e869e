"""Sharpening a cube from file to file: the work of `edgehsi fuse`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.writer import CubeWriter, output_files
from edgehsi.formats.export import carried_fields, fields_for_bands
from edgehsi.formats.opening import input_files
from edgehsi.formats.options import ReadOptions
from edgehsi.scene.fusion import measures
from edgehsi.scene.fusion.methods import Fusion
from edgehsi.scene.opening import open_scene


@dataclass(frozen=True, eq=False)
class FusedScene:
    """What a fusion wrote, and how it went."""

    files: list[Path]
    fusion: Fusion
    """For its sizes and its registration. Its images are closed."""
    assessment: measures.Assessment | None
    """None unless one was asked for."""


def fuse_files(
    cube_path: Path,
    sharp_path: Path,
    output: Path,
    options: ReadOptions,
    *,
    method: str,
    register: bool,
    assess: bool,
    on_progress: Callable[[int, int], None],
) -> FusedScene:
    """Sharpen a cube with a finer image of the same ground, and write the result as float32 ENVI.

    `options` are for the cube: only their encoding also applies to the sharp image. `on_progress` gets the number
    of lines just written and the total.
    """
    sharp_options = ReadOptions(encoding=options.encoding)
    with open_scene(cube_path, options) as (coarse, header), open_scene(sharp_path, sharp_options) as (fine, _):
        refuse_overwriting(output_files(output), [*coarse.files, *fine.files, *input_files(options.wavelengths)])

        # The matrix products are small: more threads gain little, and on a busy machine they wait for each other.
        with threadpool_limits(1):
            calibrated = CalibratedCube(coarse, CalibrationSettings(), options)
            fusion = Fusion(calibrated if calibrated.meaning else coarse, fine, method, register)
            assessment = measures.assess(fusion) if assess else None

            pair = fusion.pair
            lines, samples = pair.fine_size
            fields = fields_for_bands(carried_fields(coarse, header, options), pair.kept_bands)
            fields["description"] = f"fused by {method}"
            with CubeWriter(output, samples, pair.bands, "float32", pair.placement.georeference, fields) as writer:
                for strip in fusion.strips():
                    writer.write(strip)
                    on_progress(len(strip), lines)
    return FusedScene(list(writer.files), fusion, assessment)
