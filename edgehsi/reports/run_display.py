"""What a run shows: a live status line, a point spectrometer's readings, and the summary."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.progress import Progress

from edgehsi.core.line import Flag
from edgehsi.reports.terminal import print_facts, print_table, progress_bar, say
from edgehsi.runtime.session import Session
from edgehsi.sinks.base import Report, Sink
from edgehsi.sinks.readings import Reading

_MAX_CLASSES = 20


class _StatusLine(Sink):
    """Only stores text. The bar's own thread draws it, so a slow terminal cannot hold up the engine."""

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
    limits = [count for count in (session.runner.feed.info.lines, session.station.source.lines) if count]
    with progress_bar() as progress:
        session.runner.sinks.append(_StatusLine(progress, min(limits, default=None)))
        yield


def reading_as_text(reading: Reading, name: str | None) -> str:
    verdict = reading.name if reading.label else f"{reading.name} ({reading.reason})"
    if not reading.measure:  # there is no model
        verdict = "saturated" if reading.flags == Flag.SATURATED else f"peak {np.nanmax(reading.spectrum):.5g}"
        verdict += f" ({reading.units})" * (reading.units != "unknown")
    matches = ", ".join(f"{each} {value:.3g}" for each, value in reading.matches)
    return f"{name or reading.time[11:23]}  {verdict}" + (f"  [{reading.measure}: {matches}]" if matches else "")


def reading_as_json(reading: Reading, name: str) -> dict[str, Any]:
    return {
        "name": name,
        "label": reading.label,
        "class": reading.name,
        "score": reading.score,
        "flag": reading.reason or None,
        "matches": [{"class": each, reading.measure: value} for each, value in reading.matches],
    }


def latency_as_text(latency_ms: Report) -> str:
    return "p50 {p50:.3g} ms, p99 {p99:.3g} ms, p99.9 {p999:.3g} ms, worst {max:.3g} ms".format_map(latency_ms)


def run_facts(report: Report) -> dict[str, str]:
    def counted(counts: Report) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)

    facts = {
        "lines": f"{report['lines']:,}{' simulated' * report['simulated']} at {report['lines_per_s']:,.0f} a second",
        "lost": counted(report["dropped"]) or "none",
        "latency": latency_as_text(report["latency_ms"]),
    }
    if _has_classes(report) and (flagged := counted(report["flag_counts"])):
        facts["label 0"] = flagged
    if objects := report.get("objects"):
        commonest = dict(Counter(objects["decisions"]).most_common(_MAX_CLASSES))
        facts["objects"] = f"{objects['count']:,}: {counted(commonest)}" if commonest else "none"
    if eject := report.get("eject"):
        facts["ejected"] = (
            "{ejected:,} objects by {pulses:,} pulses; {late:,} late, {blind_lines:,} lines blind".format_map(eject)
        ) + ", paused" * eject["paused"]
        outputs = ((each["url"], {**each, "url": 0}) for each in eject["outputs"])
        if told := "; ".join(f"{url}: {counted(counts) or 'nothing yet'}" for url, counts in outputs):
            facts["outputs"] = told
    if recording := report.get("recording"):
        facts["recorded"] = f"{recording['lines']:,} lines in {recording['folder']}"
    return facts


def _has_classes(report: Report) -> bool:
    """A run that only gathers data has none."""
    return len(report["class_counts"]) > 1


def print_summary(report: Report) -> None:
    print_facts(run_facts(report))
    found = sorted(((count, name) for name, count in report["class_counts"].items() if count), reverse=True)
    total = sum(count for count, _ in found)
    if found and _has_classes(report):
        say()
        print_table(
            ("class", "pixels", "share"),
            ((name, f"{count:,}", f"{count / total:.1%}") for count, name in found[:_MAX_CLASSES]),
        )
    if len(found) > _MAX_CLASSES:
        say(f"... and {len(found) - _MAX_CLASSES} more; --json lists all.")
