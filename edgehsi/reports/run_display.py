"""What a run shows: a live status line, a point spectrometer's readings, and the summary."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.progress import Progress

from edgehsi.core.line import Flag
from edgehsi.formats.spectra_cube import SpectraCube
from edgehsi.reports.terminal import print_facts, print_table, progress_bar, say
from edgehsi.runtime.session import Session
from edgehsi.sinks.base import Report, Sink
from edgehsi.sinks.readings import Reading

_MAX_CLASSES_SHOWN = 20
_LINK_FAULTS = ("resend_requests", "resent_packets", "missing_packets", "missed_triggers")
_TIME_OF_DAY = slice(11, 23)  # HH:MM:SS.mmm of an ISO timestamp


class _StatusLine(Sink):
    """Puts each status on the progress bar.

    It only stores text. The bar's own thread draws it, so a slow terminal cannot hold up the engine.
    """

    def __init__(self, progress: Progress, total: int | None) -> None:
        self._progress = progress
        self._task = progress.add_task("Starting", total=total)

    def status(self, status: Report) -> None:
        lost = sum(status["dropped"].values())
        text = f"{status['lines']:,} lines  {status['lines_per_s']:,.0f}/s"
        text += f"  p99 {status['latency_ms']['p99']:.2f} ms  lost {lost:,}"
        state = "" if status["state"] == "running" else f"  {status['state'].upper()}"
        self._progress.update(self._task, description=text + state, completed=status["lines"] + lost)


@contextmanager
def status_line(session: Session) -> Iterator[None]:
    """Show the session's count of lines, rate, latency and losses on the terminal while the block runs."""
    limits = [count for count in (session.runner.feed.info.lines, session.station.source.lines) if count]
    with progress_bar() as progress:
        session.runner.sinks.append(_StatusLine(progress, min(limits, default=None)))
        yield


def show_readings(session: Session, as_json: bool) -> list[dict[str, Any]]:
    """Print single spectra as they are read, if the source is a file of spectra or is live.

    With `as_json`, a file's readings are not printed but added, once each, to the returned list as the run goes
    on. A live source's readings then go to stderr.
    """
    names = session.cube.spectra.names if isinstance(session.cube, SpectraCube) else ()
    gathered: list[dict[str, Any]] = []

    def show(reading: Reading) -> None:
        name = names[reading.stamp.number % len(names)] if names else None  # the file may be replayed in a loop
        if not as_json or name is None:
            say(reading_as_text(reading, name), stderr=as_json)
        elif reading.stamp.number < len(names):
            gathered.append(reading_as_json(reading, name))

    if names or session.runner.feed.info.live:
        session.reading_listeners.append(show)
    return gathered


def reading_as_text(reading: Reading, name: str | None) -> str:
    """Put a reading on one line: the spectrum's name or else the time, the verdict, and the best matches."""
    text = f"{name or reading.time[_TIME_OF_DAY]}  {_verdict(reading)}"
    if reading.matches:
        matches = ", ".join(f"{class_name} {value:.3g}" for class_name, value in reading.matches)
        text += f"  [{reading.measure}: {matches}]"
    return text


def _verdict(reading: Reading) -> str:
    """Give a reading's class, with the reason if it has none. In a run without a model, give its peak."""
    has_model = bool(reading.measure)
    if has_model:
        return reading.name if reading.label else f"{reading.name} ({reading.reason})"
    verdict = "saturated" if reading.flags == Flag.SATURATED else f"peak {np.nanmax(reading.spectrum):.5g}"
    if reading.units != "unknown":
        verdict += f" ({reading.units})"
    return verdict


def reading_as_json(reading: Reading, name: str) -> dict[str, Any]:
    """Return a reading as an entry of `spectra` in the report of `edgehsi run --json`."""
    return {
        "name": name,
        "label": reading.label,
        "class": reading.name,
        "score": reading.score,
        "flag": reading.reason or None,
        "matches": [{"class": each, reading.measure: value} for each, value in reading.matches],
    }


def latency_as_text(latency_ms: Report) -> str:
    """Put a report's percentiles of latency on one line."""
    return "p50 {p50:.3g} ms, p99 {p99:.3g} ms, p99.9 {p999:.3g} ms, worst {max:.3g} ms".format_map(latency_ms)


def run_facts(report: Report) -> dict[str, str]:
    """Turn a run's status or final report into lines for `print_facts`, leaving out what the run does not do."""
    simulated = " simulated" if report["simulated"] else ""
    facts = {
        "lines": f"{report['lines']:,}{simulated} at {report['lines_per_s']:,.0f} a second",
        "lost": _counts_as_text(report["dropped"]) or "none",
        "latency": latency_as_text(report["latency_ms"]),
    }
    link_faults = {name.replace("_", " "): report.get("camera", {}).get(name, 0) for name in _LINK_FAULTS}
    if any(link_faults.values()):
        facts["camera"] = _counts_as_text(link_faults)
    if _has_classes(report):
        flagged = _counts_as_text(report["flag_counts"])
        if flagged:
            facts["label 0"] = flagged
    if objects := report.get("objects"):
        commonest = dict(Counter(objects["decisions"]).most_common(_MAX_CLASSES_SHOWN))
        facts["objects"] = f"{objects['count']:,}: {_counts_as_text(commonest)}" if commonest else "none"
    if eject := report.get("eject"):
        facts |= _ejection_facts(eject)
    if recording := report.get("recording"):
        facts["recorded"] = f"{recording['lines']:,} lines in {recording['folder']}"
    return facts


def _ejection_facts(eject: Report) -> dict[str, str]:
    ejected = "{ejected:,} objects by {pulses:,} pulses; {late:,} late, {blind_lines:,} lines blind".format_map(eject)
    if eject.get("missed"):  # a station of an earlier release does not count them
        ejected += f"; {eject['missed']:,} targets got no air"
    if eject["paused"]:
        ejected += ", paused"
    facts = {"ejected": ejected}

    outputs = []
    for output in eject["outputs"]:
        counts = {name: count for name, count in output.items() if type(count) is int}
        outputs.append(f"{output['url']}: {_counts_as_text(counts) or 'nothing yet'}")
    if outputs:
        facts["outputs"] = "; ".join(outputs)
    return facts


def _counts_as_text(counts: Report) -> str:
    """List the counts that are not zero, each before its name."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def _has_classes(report: Report) -> bool:
    """Tell whether the run counts any class besides label 0. One that only gathers data does not."""
    return len(report["class_counts"]) > 1


def print_summary(report: Report) -> None:
    """Print a finished run's facts, and a table of its commonest classes."""
    print_facts(run_facts(report))

    found = sorted(((count, name) for name, count in report["class_counts"].items() if count), reverse=True)
    total = sum(count for count, _ in found)
    if found and _has_classes(report):
        rows = [(name, f"{count:,}", f"{count / total:.1%}") for count, name in found[:_MAX_CLASSES_SHOWN]]
        say()
        print_table(("class", "pixels", "share"), rows)
    if len(found) > _MAX_CLASSES_SHOWN:
        say(f"... and {len(found) - _MAX_CLASSES_SHOWN} more; --json lists all.")
