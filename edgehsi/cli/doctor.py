"""`edgehsi doctor`: checking a machine, and a station's files, before a run."""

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
    as_json: Json = False,
) -> None:
    """Check this machine: producers, serial ports, socket buffers, the kernel cache, and a model's speed."""
    from edgehsi.model.model import load_model
    from edgehsi.reports import machine_checks as checks
    from edgehsi.reports.station_checks import StationFacts, read_station

    facts = read_station(station) if station else StationFacts()
    if model:
        facts.model = load_model(model)
        facts.model_path = model
    rate = rate or facts.rate_hz
    if rate and not model and not station:
        raise InputError("--rate is checked against a model. Give --model as well.")

    with busy_bar("Checking"):
        findings = [*checks.kernel_cache(), *checks.producers(), *checks.serial_ports(), *checks.socket_buffers()]
        findings += facts.findings
        if facts.model and facts.model_path:
            findings += checks.speed(facts.model, facts.model_path, samples or facts.samples, rate, facts.threads)

    if as_json:
        print_json({"findings": [asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            say(f"{finding.level:<8} {finding.subject}: {finding.text}", style=_STYLES[finding.level])

    problems = [finding.subject for finding in findings if finding.level == "problem"]
    if problems:
        raise EdgehsiError(f"There is a problem with: {', '.join(problems)}.")
