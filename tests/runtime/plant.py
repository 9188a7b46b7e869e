"""A small sorter on a tcp:// camera whose picture the test sets, run in this process."""

import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np

import edgehsi
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.transport.control_client import send_command
from edgehsi_sim.firmware.tcp_sender import LineSender
from tests.support import TIMEOUT_S, counts_of, references, until, write_envi

BANDS = 24
SAMPLES = 32
RATE_HZ = 200
POSITION = np.linspace(0, 1, BANDS)
SPECTRA = {
    "belt": 0.08 + 0.02 * POSITION,
    "PE": 0.55 - 0.25 * np.exp(-(((POSITION - 0.25) / 0.08) ** 2)),
    "PVC": 0.55 - 0.25 * np.exp(-(((POSITION - 0.65) / 0.08) ** 2)),
}
DARK, WHITE = references(BANDS, SAMPLES)
EJECT = "[eject]\nclasses = ['PVC']\nspeed_m_s = 1\ndistance_mm = 500\nlanes = 4\n"


def train(path, spectra=SPECTRA, recipe="mindist", **options):
    noise = np.random.default_rng(0).normal(0, 0.003, (40 * len(spectra), BANDS))
    pixels = np.repeat(list(spectra.values()), 40, axis=0) + noise
    edgehsi.train(pixels, np.repeat(list(spectra), 40), recipe, **options).save(path)
    return path


def bare_belt(number=0):
    return np.tile(SPECTRA["belt"][:, None], SAMPLES)


def flakes(number):
    """A flake of PVC in lane 1, on 8 lines of every 30."""
    line = bare_belt()
    if number % 30 < 8:
        line[:, 9:15] = SPECTRA["PVC"][:, None]
    return line


def counts(reflectance):
    return np.minimum(counts_of(reflectance, DARK, WHITE), 4095)


def write_station(folder, url, tables=EJECT, name="line.toml"):
    if not (folder / "model.ehsi").exists():
        train(folder / "model.ehsi")
    write_envi(folder / "dark.hdr", DARK[None])
    write_envi(folder / "white.hdr", WHITE[None])
    calibration = "[calibration]\ndark = 'dark.hdr'\nwhite = 'white.hdr'\nsaturation = 4095\n"
    source = f"[source]\nurl = '{url}'\nmax_age_ms = 30000\n"
    (folder / name).write_text(f"model = 'model.ehsi'\n{source}{calibration}{tables}")
    return folder / name


def replayed(folder, scene, seconds, tables=EJECT):
    """Write so many seconds of a scene to a file, and return the station that sorts it as fast as it goes."""
    write_envi(folder / "belt.hdr", np.array([counts(scene(number)) for number in range(seconds * RATE_HZ)]))
    return write_station(folder, "belt.hdr", tables.replace("[eject]", f"[eject]\nline_rate_hz = {RATE_HZ}"))


@contextmanager
def sorting(folder, tables=EJECT, name="line.toml"):
    """Run a station until the block ends. Set `scene` on what this yields to change what the camera sees."""
    plant = SimpleNamespace(scene=flakes, report=None)
    with ExitStack() as stack:
        camera = LineSender(lambda number: counts(plant.scene(number)), rate_hz=RATE_HZ, options={"rate_hz": RATE_HZ})
        stack.enter_context(camera)
        path = write_station(folder, camera.url, tables, name)
        session = stack.enter_context(open_session(*load_station(str(path), {"control.endpoint": 0, "bus.publish": 0})))
        engine = threading.Thread(target=lambda: setattr(plant, "report", session.run()))
        engine.start()
        stack.callback(engine.join, TIMEOUT_S)
        stack.callback(session.runner.stop)

        def show(scene):
            """Change the scene, and wait until no line of the old one is on its way."""
            shown = []
            plant.scene = lambda number: shown.append(number) or scene(number)
            until(lambda: shown and session.runner.position > shown[0])

        plant.session = session
        plant.show = show
        plant.ask = lambda command, **keys: send_command(session.control.endpoint, command, **keys)
        plant.codes = lambda: session.runner.status["alarm_codes"]
        until(lambda: session.runner.position > 10 and session.runner.status)
        yield plant
