"""A run that exists only so that references can be taken from an instrument, as `edgehsi calibrate` does."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from edgehsi.runtime.control.commands import Commands
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import Station


@contextmanager
def open_calibration_run(station: Station, folder: Path) -> Iterator[Commands]:
    """Run the station's source alone on another thread, and yield the commands that take references from it.

    The station's model, references, outputs and limit on lines are left out. Lines keep flowing while the caller
    waits for the user, so none is stale when a reference is taken.
    """
    source_only = Station(
        source=station.source.model_copy(update={"lines": None}),
        calibration=station.calibration.model_copy(
            update={"file": None, "dark": None, "white": None, "white_region": None}
        ),
    )
    with open_session(source_only, folder, needs_model=False) as session, ThreadPoolExecutor(1) as pool:
        running = pool.submit(session.run)
        try:
            yield session.commands
        finally:
            session.runner.stop()
            running.result()
