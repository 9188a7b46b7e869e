"""What the simulated TCP sender shows: the conveyor, or any cube."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from edgehsi.core.arrays import Array
from edgehsi.core.cube import Cube
from edgehsi.core.settings import parse_settings
from edgehsi.core.source import SourceInfo
from edgehsi.formats.opening import open_cube
from edgehsi_sim.firmware.running import Controls, scratch_path
from edgehsi_sim.firmware.tcp_sender import LineSender
from edgehsi_sim.source import SimSettings, SimSource


@contextmanager
def make_sender(
    cube_path: Path | None, port: int, rate_hz: float, lines: int | None, seed: int
) -> Iterator[tuple[LineSender, Controls]]:
    """Yield a sender of the cube or, with None, of the conveyor, and the words that change what it shows.

    The sender stops after `lines`, repeating the cube if need be. With None it sends a cube once, and the conveyor
    for ever. Its URL may name a temporary file of wavelengths, which lasts as long as this context.
    """
    controls: Controls = {}
    line: Callable[[int], Array]
    shown: Cube | SourceInfo
    with ExitStack() as stack:
        if cube_path is None:
            belt = SimSource(parse_settings(SimSettings, {"seed": seed}, "--seed"))
            line = belt.line
            shown = belt.info
            controls = {view: partial(_show, belt, view) for view in ("dark", "white", "belt")}
        else:
            cube = stack.enter_context(open_cube(cube_path))
            line = partial(_looped_line, cube)
            shown = cube
            lines = lines or len(cube)

        known = {"rate_hz": rate_hz, "saturation": shown.saturation, "exposure_us": shown.exposure_us}
        options: dict[str, object] = {name: value for name, value in known.items() if value}
        if lines is not None:
            options["live"] = "false"
        centres_nm = shown.bands.wavelengths_nm
        if centres_nm is not None:
            path = stack.enter_context(scratch_path("wavelengths.txt"))
            path.write_text("nm\n" + "".join(f"{centre!r}\n" for centre in centres_nm.tolist()))
            options["wavelengths"] = path

        yield LineSender(line, lines, port=port, rate_hz=rate_hz, options=options), controls


def _looped_line(cube: Cube, number: int) -> Array:
    return cube[number % len(cube)]


def _show(belt: SimSource, view: str) -> None:
    belt.set_shutter(view == "dark")
    belt.white_tile = view == "white"
