"""The `edgehsi-sim camera` command."""

from pathlib import Path
from typing import Annotated

import typer

_FAULTS_PANEL = "Faults (FRAMES is 100, 100-104, or 100-104/1000 for every thousand)"
_FIRST_SHORT_ID = 0x10000 - 100  # so that 16-bit ids wrap after 100 frames


def _fault(text: str, metavar: str, maximum: int | None = None) -> object:
    """Declare an option in the help's panel of faults. With `maximum`, it takes a number from 0 to that."""
    minimum = None if maximum is None else 0
    return typer.Option(help=text, metavar=metavar, min=minimum, max=maximum, rich_help_panel=_FAULTS_PANEL)


def camera(
    cube: Annotated[Path | None, typer.Argument(help="A cube to replay. By default, the simulated conveyor.")] = None,
    rate: Annotated[float, typer.Option(help="Lines a second.")] = 300,
    pixel_format: Annotated[str, typer.Option(help="The pixel format that it starts in.")] = "Mono12p",
    samples: Annotated[int, typer.Option(min=1, max=8192, help="The conveyor's width.")] = 640,
    bands: Annotated[int, typer.Option(min=1, max=2048, help="The conveyor's bands.")] = 224,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the conveyor's flakes.")] = 0,
    material: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Put only this polymer on the conveyor. May be repeated.")
    ] = None,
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
    mtu: Annotated[int, _fault("Let no larger packet through. It wakes up with 8228 bytes.", "BYTES", 65535)] = 0,
    link_mbit: Annotated[int, _fault("Send no more than so many Mbit/s.", "N", 100_000)] = 0,
    encoder_hz: Annotated[int, _fault("Pulse its trigger input. It misses what comes too fast.", "HZ", 100_000)] = 0,
    stuck_shutter: Annotated[
        bool, typer.Option("--stuck-shutter", help="Its shutter never moves.", rich_help_panel=_FAULTS_PANEL)
    ] = False,
    short_ids: Annotated[
        bool,
        typer.Option(
            "--short-ids", help="16-bit frame ids, which wrap after 100 frames.", rich_help_panel=_FAULTS_PANEL
        ),
    ] = False,
) -> None:
    """A 12-bit GenICam line-scan camera with a shutter. Needs a C compiler."""
    from edgehsi_sim.camera.device import NEVER, CameraFaults, FrameSchedule
    from edgehsi_sim.camera.scenes import open_scene
    from edgehsi_sim.camera.serving import serve

    def frames(text: str | None) -> FrameSchedule:
        return NEVER if text is None else FrameSchedule.parse(text)

    faults = CameraFaults(
        lose=frames(lose),
        incomplete=frames(incomplete),
        stall=frames(stall),
        frame_limit=silent_after,
        padding_bytes=padding,
        stick=FrameSchedule(every=1) if stuck_shutter else NEVER,
        mtu=mtu,
        link_limit=link_mbit * 1_000_000 // 8,
        short_ids=short_ids,
        first_id=_FIRST_SHORT_ID if short_ids else 1,
    )
    with open_scene(cube, samples, bands, seed, loop_lines, material) as opened:
        serve(opened, folder, examples, rate, pixel_format, faults, encoder_hz)
