"""What `edgehsi doctor --camera` learns by opening an instrument and streaming from it briefly."""

import json
import logging
import math
import platform
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import Gap, Loss, clock_ns
from edgehsi.core.source import HasShutter, Source, SourceInfo
from edgehsi.engine.white_light import has_gone_dark
from edgehsi.model.model import Model
from edgehsi.reports.machine_checks import Finding
from edgehsi.runtime.acquisition.camera import Camera, source_address
from edgehsi.runtime.drivers import SOURCES, open_device
from edgehsi.runtime.station import load_station

_READ_TIMEOUT_S = 0.05
_FIRST_LINE_S = 4  # long enough for a camera to raise its alarms about silence
_MIN_RATE_SHARE = 0.9
_MAX_SATURATED = 0.01


@dataclass
class CameraFacts:
    """What was learned of an instrument. Whatever it did not get far enough to tell is empty."""

    findings: list[Finding] = field(default_factory=list)
    info: SourceInfo | None = None
    statistics: dict[str, Any] = field(default_factory=dict)
    nodes: dict[str, Any] = field(default_factory=dict)

    def note(self, level: Any, subject: str, text: str) -> None:
        """Add a finding."""
        self.findings.append(Finding(level, subject, text))


@dataclass
class _Trial:
    """The outcome of streaming for a while."""

    lines: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    rate_hz: float | None = None
    first_line: Array | None = None


def try_camera(
    source_text: str, model: Model | None, rate_hz: float | None, seconds: float, read_nodes: bool
) -> CameraFacts:
    """Open a URL, or the source of a station's file, as a run would. Whatever fails becomes a finding.

    Raises InputError only if it is neither.
    """
    station, folder = load_station(source_text, {"source.rate_hz": rate_hz})
    address = source_address(station, folder, model)
    if address is None:
        raise InputError(f"{source_text}: --camera expects an instrument's URL, such as aravis://192.168.10.2.")

    facts = CameraFacts()
    with _warnings_as_findings(facts):
        try:
            with closing(open_device(SOURCES, address)) as source:
                _examine(source, facts, seconds, read_nodes)
        except (DeviceError, InputError) as error:
            facts.note("problem", "camera", str(error))
    return facts


def _examine(source: Source, facts: CameraFacts, seconds: float, read_nodes: bool) -> None:
    info = facts.info = source.info
    facts.note("ok", "camera", f"{info.name}: {info.samples} samples, {info.bands}.")
    if info.bands.wavelengths_nm is None:
        facts.note("note", "wavelengths", "it tells none. Give wavelengths=FILE, which may be Specim's .scp.")
    camera = source if isinstance(source, Camera) else None
    if camera and read_nodes:  # now, so that a camera which fails later still leaves them
        facts.nodes = camera.read_nodes()

    source.start()
    trial = _stream(source, seconds)
    facts.info = source.info
    facts.statistics = {"lines": trial.lines, "dropped": dict(trial.lost), "lines_per_s": trial.rate_hz}
    alarms: list[str] = []
    if camera:
        for finding in camera.diagnose():
            facts.note(*finding)
        facts.statistics |= camera.camera_health.statistics()
        alarms = camera.camera_health.alarms()
    for alarm in alarms:
        facts.note("problem", "frames", alarm)
    if trial.lines or not alarms:
        _judge_lines(facts, info, trial)
    if trial.first_line is not None:
        _judge_picture(facts, source, trial.first_line)


def _stream(source: Source, seconds: float) -> _Trial:
    """Read for so long after the first line, or until there is no hope of one."""
    info = source.info
    line = np.empty((info.bands.count, info.samples), info.dtype)
    trial = _Trial()
    first_ns = None
    until_ns = clock_ns() + (max(seconds, _FIRST_LINE_S) + (info.exposure_us or 0) / 1e6) * 1e9
    while clock_ns() < until_ns:
        try:
            event = source.read(line, _READ_TIMEOUT_S)
        except EOFError:
            break
        if isinstance(event, Gap):
            trial.lost[event.cause] += event.count
        elif event is not None:
            if first_ns is None:  # what was lost while it settled says nothing of a run
                first_ns = event.clock_ns
                until_ns = clock_ns() + seconds * 1e9
                trial.lost.clear()
            elif event.missing_before:
                trial.lost[Loss.MISSING] += event.missing_before
            trial.lines += 1
            trial.first_line = line.copy() if trial.first_line is None else trial.first_line
            counted = trial.lines + trial.lost.total() - 1
            if event.clock_ns > first_ns:
                trial.rate_hz = round(counted / (event.clock_ns - first_ns) * 1e9, 2)
    return trial


def _judge_lines(facts: CameraFacts, info: SourceInfo, trial: _Trial) -> None:
    if not trial.lines:
        if info.max_silence_s is None and not trial.lost:
            facts.note("warning", "lines", "none came. It waits for its trigger, so run the belt and try again.")
        else:
            facts.note("problem", "lines", "none came whole. Check the cable, the firewall and the packet size.")
        return

    text = f"{trial.lines:,} came" + (f", at {trial.rate_hz:,.0f} a second" if trial.rate_hz else "")
    if trial.lost:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in trial.lost.items())
        cure = "Mend the warnings here, check the cable, or lower the rate."
        facts.note("problem", "lines", f"{text}, and {trial.lost.total():,} were lost: {causes}. {cure}")
    elif info.rate_hz and trial.rate_hz and trial.rate_hz < _MIN_RATE_SHARE * info.rate_hz:
        cure = "Shorten the exposure or send fewer pixels."
        facts.note("problem", "lines", f"{text}, though it is set to {info.rate_hz:,g}. {cure}")
    else:
        facts.note("ok", "lines", f"{text}, and none was lost.")


def _judge_picture(facts: CameraFacts, source: Source, line: Array) -> None:
    """Check the exposure on a line, and that the picture goes dark behind the shutter."""
    if saturation := source.info.saturation:
        share = float(np.mean(line >= saturation))
        if share > _MAX_SATURATED:
            facts.note("warning", "light", f"{share:.0%} of a line is saturated. Shorten the exposure.")
        else:
            facts.note("ok", "light", f"a line reaches {np.percentile(line, 99) / saturation:.0%} of the range.")

    if not (isinstance(source, HasShutter) and source.set_shutter(closed=True)):
        return
    try:
        dark = _stream(source, 0).first_line
    finally:
        source.set_shutter(closed=False)
    if dark is not None and has_gone_dark(line.astype(float), dark.astype(float)):
        facts.note("ok", "shutter", "the picture goes dark behind it.")
    elif dark is not None:
        facts.note("warning", "shutter", "the picture is no darker behind it. Try again with the white tile lit.")


@contextmanager
def _warnings_as_findings(facts: CameraFacts) -> Iterator[None]:
    """Make a finding of each warning that a driver logs, in place of printing it."""

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            facts.note("warning" if record.levelno >= logging.WARNING else "note", "driver", record.getMessage())

    logger = logging.getLogger("edgehsi_drivers")
    collector = Collector(logging.INFO)
    propagates = logger.propagate
    logger.addHandler(collector)
    logger.propagate = False
    try:
        yield
    finally:
        logger.propagate = propagates
        logger.removeHandler(collector)


def save_report(path: Path, facts: CameraFacts, findings: list[Finding]) -> None:
    """Write all that was found to a JSON file for a bug report."""
    report = {
        "format": "edgehsi camera report",
        "format_version": 1,
        "edgehsi": version("edgehsi"),
        "system": f"{platform.platform()}, Python {platform.python_version()}",
        "camera": facts.info.name if facts.info else None,
        "simulated": facts.info.simulated if facts.info else None,
        "findings": [asdict(finding) for finding in findings],
        "statistics": facts.statistics,
        "nodes": {name: _for_json(value) for name, value in facts.nodes.items()},
    }
    with atomic_write(path) as stream:
        stream.write(json.dumps(report, indent=1).encode() + b"\n")


def _for_json(value: Any) -> Any:
    """Turn a number that JSON lacks, such as the infinity that cameras give for no limit, into text."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
