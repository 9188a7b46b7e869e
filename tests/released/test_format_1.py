"""Files and messages of format 1, from made-up spectra. Every later version must read them unchanged."""

import json
import shutil
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import edgehsi
from edgehsi.engine.references import load_calibration
from tests.commands import cli, running
from tests.support import Listener, read_map

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
LABELS = json.loads((FIXTURES / "labels.json").read_text())
FRAMES = msgpack.unpackb((FIXTURES / "bus.msgpack").read_bytes())


def as_text(labels):
    return "".join(map(str, np.ravel(labels)))


@pytest.mark.parametrize("name", LABELS)
def test_a_model_with_the_calibration_gives_its_labels(name):
    references = load_calibration(FIXTURES / "camera.ehsc")
    assert (references.saturation, references.exposure_us) == (4095, 1000)
    engine = edgehsi.Engine(
        edgehsi.load_model(FIXTURES / "models" / f"{name}.ehsi"), 12, references.dark, references.white
    )
    with edgehsi.open_cube(FIXTURES / "recording" / "part-000001.hdr") as cube:
        results = [*filter(None, map(engine.process, cube)), *engine.flush()]
    assert as_text([each.labels for each in results]) == LABELS[name]


def test_the_recording_replays_by_itself(tmp_path):
    cli("run", FIXTURES / "recording", "--out", tmp_path / "map.hdr")
    assert as_text(read_map(tmp_path / "map.hdr")) == LABELS["sam"]


@pytest.mark.slow
def test_the_station_still_publishes_what_was_captured(tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    with running("run", "station.toml", "--wait-subscribers", 1, cwd=tmp_path) as run, Listener(run.bus) as listener:
        listener.until("end")
    assert as_text(read_map(tmp_path / "map.hdr")) == LABELS["sam"]
    for frame in FRAMES:
        topic, body = frame.split(b" ", 1)
        then = msgpack.unpackb(body)
        is_numbered = topic in (b"line", b"object")
        now = listener.all(topic.decode())[then["seq"] if is_numbered else 0]
        assert {key: type(now.get(key)) for key in then} == {key: type(value) for key, value in then.items()}
        steady = {"line", "labels", "flags", "classes", "width", "version", "id", "area", "decision"} & then.keys()
        assert [now[key] for key in steady] == [then[key] for key in steady]


@pytest.mark.slow
def test_listen_reads_the_capture():
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger = 0
        with running("listen", publisher.bind_to_random_port("tcp://127.0.0.1")) as listen:
            publisher.recv()
            for frame in FRAMES:
                publisher.send(frame)
            report = listen.finish()
    assert (report["lines"], report["class_counts"]["PVC"]) == (8, LABELS["sam"].count("2"))
