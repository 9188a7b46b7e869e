"""Running a station on a simulated camera, in this process."""

import threading
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

import edgehsi
from edgehsi.api.calibration_run import open_calibration_run
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Sink
from tests.support import TIMEOUT_S, until


class Collected(Sink):
    def __init__(self):
        self.labels = {}
        self.lines = {}

    def labelled(self, labelled):
        self.labels[labelled.stamp.number] = labelled.result.labels.copy()

    def raw(self, line):
        self.lines[line.stamp.number] = line.data.copy()


@contextmanager
def station(url, **flags):
    """Run until the block ends. Flags are station keys with __ for the dot."""
    flags = {"source.max_age_ms": 30_000} | {key.replace("__", "."): value for key, value in flags.items()}
    with open_session(*load_station(str(url), flags), needs_model=False) as session:
        runner = session.runner
        run = SimpleNamespace(runner=runner, seen=Collected(), report=None, error=None, ask=session.commands.execute)
        run.bus = session.bus and session.bus.endpoint
        runner.sinks.append(run.seen)

        def work():
            try:
                run.report = session.run()
            except edgehsi.EdgehsiError as error:
                run.error = error

        def more_lines(count):
            wanted = len(run.seen.lines) + count
            until(lambda: len(run.seen.lines) >= wanted or run.error)
            assert run.error is None

        def alarm(code):
            until(lambda: code in runner.status["alarm_codes"])
            return _alarms(runner.status)[code]

        run.more_lines = more_lines
        run.alarm = alarm
        engine = threading.Thread(target=work)
        engine.start()
        try:
            until(lambda: runner.has_started and runner.status)
            yield run
        finally:
            runner.stop()
            engine.join(TIMEOUT_S)


def _alarms(status):
    return dict(zip(status["alarm_codes"], status["alarms"], strict=True))


def calibrate(rig, path, url=None, **flags):
    """Take a dark on the moving belt and then a white, and return the last reply."""
    with open_calibration_run(*load_station(url or rig.url, flags)) as commands:
        commands.execute("reference", {"kind": "dark", "lines": 16})
        rig.camera.show_white_tile(True)
        reply = commands.execute("reference", {"kind": "white", "lines": 16, "save": str(path)})
        rig.camera.show_white_tile(False)
    return reply


def belt_model(rig, trained, path, recipe="lda", lines=128):
    """Train on the reflectance of the rig's first lines."""
    reflectance = (np.array([rig.expected(number) for number in range(lines)]) - rig.dark) / (rig.white - rig.dark)
    spectra = reflectance.transpose(0, 2, 1).reshape(-1, len(rig.dark))
    names = {each.label: each.name for each in rig.conveyor.classes}
    labels = [names[label] for label in rig.conveyor.truth(0, lines).ravel()]
    trained(spectra, np.array(labels), recipe, rig.conveyor.bands.wavelengths_nm).save(path)
    return path


def share_right(rig, run, lines):
    """Compare the names of the classes in a run's first lines with the belt's own."""
    found = {0: ""} | {each.label: each.name for each in run.runner.setup.classes}
    true = {each.label: each.name for each in rig.conveyor.classes}
    labels = np.ravel([run.seen.labels[number] for number in range(lines)])
    return np.mean(
        [found[one] == true[other] for one, other in zip(labels, rig.conveyor.truth(0, lines).ravel(), strict=True)]
    )
