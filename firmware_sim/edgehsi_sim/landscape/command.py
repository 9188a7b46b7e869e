"""The command `edgehsi-sim landscape`. It imports the generator only when it runs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer


def landscape(
    folder: Annotated[Path, typer.Argument(help="Where to write the product, its pan band and its labels.")],
    lines: Annotated[int, typer.Option(help="From 8 to 3400.")] = 256,
    samples: Annotated[int, typer.Option(help="From 8 to 256.")] = 256,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the ground and the noise.")] = 0,
    shading: Annotated[bool, typer.Option(help="Light slopes by their angle to the sun.")] = True,
    stripes: Annotated[bool, typer.Option(help="Give each detector element its own gain.")] = True,
    reflectance: Annotated[bool, typer.Option("--reflectance", help="Also write it without the atmosphere.")] = False,
) -> None:
    """Write a generated landscape of nine land covers as a Hyperion L1Gst product."""
    from edgehsi_sim.landscape.files import write_landscape
    from edgehsi_sim.landscape.scene import generate

    scene = generate(lines, samples, seed, shading=shading, stripes=stripes)
    write_landscape(folder, scene, reflectance)

    names = ["hyperion"]
    if reflectance:
        names.append("reflectance.hdr")
    names += ["pan.tif", "truth.hdr", "truth-10m.hdr", "train.hdr", "test.hdr"]
    for name in names:
        typer.echo(folder / name)
