"""`edgehsi doctor`: checking a machine, a station's files and a camera before a run."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.reports.terminal import busy_bar, print_json, say

_STYLES = {"ok": "green", "note": "dim", "warning": "yellow", "problem": "red"}


def doctor(
    station: Annotated[Path | None, typer.Argument(help="A station's .toml, to check with its files.")] = None,
    model: Annotated[Path | None, typer.Option("--model", metavar="MODEL", help="Also time this model.")] = None,
    rate: Annotated[float | None, typer.Option(min=1e-3, metavar="HZ", help="The line rate that it must keep.")] = None,
    samples: Annotated[
        int | None, typer.Option(min=1, max=65536, metavar="N", help="The width of a line (1024).")
    ] = None,
    camera: Annotated[
        str | None, typer.Option(metavar="URL", help="Open this instrument, or a station's, and stream from it.")
    ] = None,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, metavar="S", help="For how long to stream.")] = 3,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Save the camera's nodes and statistics, for a bug report.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check this machine, a model's speed on it, a station's files, and what keeps a camera from a loss-free run."""
    from edgehsi.core.atomic import PendingFile, refuse_overwriting
    from edgehsi.model.model import load_model
    from edgehsi.reports import machine_checks as checks
    from edgehsi.reports.camera_checks import save_report, try_camera
    from edgehsi.reports.station_checks import StationFacts, read_station

    if camera and station is None and camera.lower().endswith(".toml") and "://" not in camera:
        station = Path(camera)
    if save and not camera:
        raise InputError("--save is for a camera's report. Give --camera URL as well.")
    if save:
        refuse_overwriting([save], [station, model])
        PendingFile(save).discard()  # a file that cannot be written fails before the camera is opened
    if rate and not (model or station or camera):
        raise InputError("--rate is checked against a model. Give --model as well.")

    facts = read_station(station) if station else StationFacts()
    if model:
        facts.model = load_model(model)
        facts.model_path = model

    with busy_bar("Checking"):
        findings = [*checks.kernel_cache(), *checks.aravis(), *checks.producers(), *checks.serial_ports()]
        findings += [*checks.socket_buffers(), *facts.findings]
        tried = try_camera(camera, facts.model, rate, seconds, read_nodes=save is not None) if camera else None
        if tried:
            findings += [*tried.findings, *facts.take_source(tried.info)]
        if facts.model and facts.model_path:
            width = samples or facts.samples
            findings += checks.speed(facts.model, facts.model_path, width, rate or facts.rate_hz, facts.threads)
    if tried and save:
        save_report(save, tried, findings)

    if as_json:
        print_json({"findings": [asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            say(f"{finding.level:<8} {finding.subject}: {finding.text}", style=_STYLES[finding.level])

    if save:
        say(f"Saved {save}.", stderr=as_json)

    problems = dict.fromkeys(finding.subject for finding in findings if finding.level == "problem")
    if problems:
        raise EdgehsiError(f"There is a problem with: {', '.join(problems)}.")
