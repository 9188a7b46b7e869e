"""`edgehsi-sim camera`."""

from pathlib import Path
from typing import Annotated

import typer

_FAULTS = "Faults (FRAMES is 100, 100-104, or 100-104/1000 for every thousand)"


def _fault(text: str, metavar: str, most: int | None = None) -> object:
    return typer.Option(help=text, metavar=metavar, min=None if most is None else 0, max=most, rich_help_panel=_FAULTS)


def camera(
    cube: Annotated[Path | None, typer.Argument(help="A cube to replay. By default, the simulated conveyor.")] = None,
    rate: Annotated[float, typer.Option(help="Lines a second.")] = 300,
    pixel_format: Annotated[str, typer.Option(help="The format that it wakes up in.")] = "Mono12p",
    samples: Annotated[int, typer.Option(min=1, max=8192, help="The conveyor's width.")] = 640,
    bands: Annotated[int, typer.Option(min=1, max=2048, help="The conveyor's bands.")] = 224,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the conveyor's flakes.")] = 0,
    loop_lines: Annotated[
        int | None, typer.Option(min=1, help="Lines in the loop. By default 512 of the conveyor, or the whole cube.")
    ] = None,
    examples: Annotated[
        Path | None, typer.Option(help="A folder for references and, with the conveyor, a labelled cube to train on.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Option(help="Where to make the camera, for a URL that stays the same.")
    ] = None,
    lose: Annotated[str | None, _fault("Frames that never come.", "FRAMES")] = None,
    incomplete: Annotated[str | None, _fault("Frames that come with parts missing.", "FRAMES")] = None,
    stall: Annotated[str | None, _fault("Frames that are held up for 200 ms.", "FRAMES")] = None,
    silent_after: Annotated[int | None, _fault("Send so many frames, then none.", "N", 10**9)] = None,
    padding: Annotated[int, _fault("Add so many bytes to each row.", "BYTES", 4096)] = 0,
    short_ids: Annotated[
        bool,
        typer.Option("--short-ids", help="16-bit frame ids, which wrap after 100 frames.", rich_help_panel=_FAULTS),
    ] = False,
) -> None:
    """A 12-bit GenICam line-scan camera with a shutter. Needs a C compiler."""
    from edgehsi_sim.camera.device import NEVER, Faults, Frames
    from edgehsi_sim.camera.scenes import open_scene
    from edgehsi_sim.camera.serving import serve

    lost, damaged, stalled = (NEVER if text is None else Frames.parse(text) for text in (lose, incomplete, stall))
    faults = Faults(
        lose=lost,
        incomplete=damaged,
        stall=stalled,
        frame_limit=silent_after,
        padding_bytes=padding,
        short_ids=short_ids,
        first_id=0x10000 - 100 if short_ids else 1,
    )
    with open_scene(cube, samples, bands, seed, loop_lines) as playing:
        serve(playing, folder, examples, rate, pixel_format, faults)
