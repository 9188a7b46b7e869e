"""`edgehsi run`: classifying a source line by line."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import CalibrationFile, Dark, Json, Saturation, White, WhiteReflectance, WhiteRegion
from edgehsi.cli.reading import with_read_options
from edgehsi.core.errors import EdgehsiError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json

if TYPE_CHECKING:
    from edgehsi.sinks.base import Report


def _output(metavar: str, text: str, *names: str) -> Any:
    """Make an option for the panel "Outputs" of the help."""
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Outputs")


def _pace(metavar: str, text: str, **limits: Any) -> Any:
    """Make an option for the panel "Pace" of the help."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Pace", **limits)


@with_read_options
def run(
    source: Annotated[str, typer.Argument(help="A file, a folder, a URL such as aravis://, or a station's .toml.")],
    read_options: ReadOptions,
    model: Annotated[Path | None, typer.Option("--model", metavar="MODEL", help="From `edgehsi train`.")] = None,
    dark: Dark = None,
    white: White = None,
    white_reflectance: WhiteReflectance = None,
    white_region: WhiteRegion = None,
    calibration: CalibrationFile = None,
    saturation: Saturation = None,
    destripe: Annotated[
        bool, typer.Option("--destripe", help="Even out the columns as lines come.", rich_help_panel="Calibration")
    ] = False,
    out: Annotated[Path | None, _output("MAP.hdr", "Write a class map: ENVI, or a .tif.", "--out", "-o")] = None,
    scores: Annotated[
        Path | None, _output("MAP.hdr", "Write each pixel's score, such as its distance, as an image.")
    ] = None,
    objects: Annotated[Path | None, _output("FILE.csv", "Write a row for each connected object.")] = None,
    log: Annotated[Path | None, _output("FILE.csv", "Add each single spectrum and its result to a table.")] = None,
    material: Annotated[str | None, _output("NAME", "What the logged spectra are of, to train on.")] = None,
    record: Annotated[Path | None, _output("DIR", "Record the raw lines, for replay.")] = None,
    sink: Annotated[list[str] | None, _output("URL", "Also give the results to a plug-in. May be repeated.")] = None,
    publish: Annotated[str | None, _output("ENDPOINT", "Publish on a port, tcp://HOST:PORT or ipc://PATH.")] = None,
    wait_subscribers: Annotated[int | None, _output("N", "Start once this many subscribers have joined.")] = None,
    control: Annotated[str | None, _output("ENDPOINT", "Take commands from `edgehsi control` here.")] = None,
    metrics: Annotated[str | None, _output("PORT", "Serve /metrics and /health here.")] = None,
    keys: Annotated[Path | None, _output("DIR", "Guard the bus and control with keys from `edgehsi keys`.")] = None,
    console: Annotated[
        bool,
        typer.Option("--console", help="Serve a web page to watch, calibrate and teach.", rich_help_panel="Outputs"),
    ] = False,
    rate: Annotated[float | None, _pace("HZ", "Lines a second. A file then loses lines when late.", min=1e-3)] = None,
    loop: Annotated[bool, typer.Option("--loop", help="Replay the file endlessly.", rich_help_panel="Pace")] = False,
    multi_roi: Annotated[
        bool,
        typer.Option(
            "--multi-roi", help="Have the camera send only the rows that the model reads.", rich_help_panel="Pace"
        ),
    ] = False,
    lines: Annotated[int | None, _pace("N", "Stop after this many lines, lost ones included.", min=1)] = None,
    max_age_ms: Annotated[float | None, _pace("MS", "Drop a live line that has waited this long (100).")] = None,
    max_lost: Annotated[int | None, _pace("N", "End with exit code 1 if more lines were lost.", min=0)] = None,
    silence_s: Annotated[float | None, _pace("S", "Count a pause this long as a fault; 0 never does.", min=0)] = None,
    threads: Annotated[int | None, _pace("N", "Share each line among this many threads.")] = None,
    cpu: Annotated[int | None, _pace("N", "Pin the engine to this processor.")] = None,
    priority: Annotated[int | None, _pace("N", "Give the engine this real-time priority, from 1 to 99.")] = None,
    spin: Annotated[
        bool, typer.Option("--spin", help="Wait for lines without sleeping. It takes a core.", rich_help_panel="Pace")
    ] = False,
    as_json: Json = False,
) -> None:
    """Classify every line of a source."""
    # Preparing a model uses BLAS for a moment, after which its idle threads would spin on the engine's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from edgehsi.console.launch import open_console
    from edgehsi.core.jit import start_without_blas
    from edgehsi.core.settings import number_or_path
    from edgehsi.reports.run_display import show_readings, status_line
    from edgehsi.runtime.session import open_session
    from edgehsi.runtime.station import ConsoleSettings, load_station

    start_without_blas()
    # Each flag overrides a key of the station. None leaves the station's own value.
    overrides = {
        "model": model,
        "source.rate_hz": rate,
        "source.loop": loop or None,
        "source.destripe": destripe or None,
        "source.multi_roi": multi_roi or None,
        "source.lines": lines,
        "source.max_age_ms": max_age_ms,
        "source.silence_s": silence_s,
        "calibration.file": calibration,
        "calibration.dark": dark,
        "calibration.white": white,
        "calibration.white_reflectance": number_or_path(white_reflectance),
        "calibration.white_region": white_region,
        "calibration.saturation": saturation,
        "output.map": out,
        "output.scores": scores,
        "output.objects": objects,
        "output.log": log,
        "output.material": material,
        "output.sinks": sink or None,
        "record.folder": record,
        "bus.publish": publish,
        "bus.wait_subscribers": wait_subscribers,
        "control.endpoint": control,
        "metrics.endpoint": metrics,
        "keys": keys,
        "engine.threads": threads,
        "engine.cpu": cpu,
        "engine.priority": priority,
        "engine.spin": spin or None,
    }
    station, folder = load_station(source, overrides)
    if console and station.console is None:
        station = station.model_copy(update={"console": ConsoleSettings()})

    with ExitStack() as stack:
        page = None
        if station.console:
            page = stack.enter_context(open_console(station.console, folder))
        session = stack.enter_context(open_session(station, folder, read_options, needs_model=page is None))
        if page:
            page.attach(session)
        stack.enter_context(status_line(session))
        spectra = show_readings(session, as_json)
        try:
            report = session.run()
        except EdgehsiError:
            if session.runner.position and session.runner.report:  # what it did until then still counts
                _show_report(session.runner.report, spectra, as_json)
            raise

    _show_report(report, spectra, as_json)
    _raise_if_failed(report, max_lost)


def _raise_if_failed(report: "Report", max_lost: int | None) -> None:
    """Raise `EdgehsiError` if a finished run's map, recording or plug-in failed, or it lost too many lines."""
    from edgehsi.core.alarms import AlarmKind

    if any(report.get(output, {}).get("failed") for output in ("recording", "map", "score_map")):
        alarms = zip(report["alarms"], report["alarm_codes"], strict=True)
        raise EdgehsiError(" ".join(text for text, code in alarms if code == AlarmKind.WRITING_FAILED.code))
    for plugin in report.get("sinks", ()):
        if plugin["failure"]:
            raise EdgehsiError(plugin["failure"])
    lost = sum(report["dropped"].values())
    if max_lost is not None and lost > max_lost:
        raise EdgehsiError(f"{lost:,} lines were lost, and --max-lost is {max_lost:,}.")


def _show_report(report: "Report", spectra: list[dict[str, Any]], as_json: bool) -> None:
    from edgehsi.reports.run_display import print_summary

    if as_json:
        print_json({**report, "spectra": spectra} if spectra else report)
    else:
        print_summary(report)
