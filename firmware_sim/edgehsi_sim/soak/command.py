"""The `edgehsi-sim soak` command."""

from typing import Annotated

import typer

from edgehsi.core.errors import EdgehsiError
from edgehsi.reports.terminal import print_facts, print_json


def soak(
    minutes: Annotated[float, typer.Option(min=0.05, help="How long to run.")] = 20.0,
    rate: Annotated[float, typer.Option(min=10, help="Lines a second.")] = 1000.0,
    samples: Annotated[int, typer.Option(min=64, max=4096)] = 1024,
    bands: Annotated[int, typer.Option(min=20, max=1024)] = 224,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the belt, and the order and times of the disturbances.")] = 0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")
    ] = False,
) -> None:
    """Run a station for a long time under disturbances, and check every line, its memory and its descriptors."""
    from edgehsi_sim.soak.running import run_soak

    report = run_soak(60 * minutes, rate, samples, bands, seed)
    if as_json:
        print_json(report)
    else:
        print_facts(report)
    if report["failures"]:
        raise EdgehsiError(" ".join(report["failures"]))
