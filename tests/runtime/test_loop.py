"""The run loop with the real engine and sorter, on a scripted feed and a clock that the script moves."""

import itertools
from contextlib import closing

import numpy as np
import pytest

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.core.line import Gap, Line, Loss, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.base import Setup, Sink
from edgehsi.sinks.bus import Bus
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter
from tests.sorting.rig import Valves
from tests.support import Listener, materials

SPECTRA, LABELS, _ = materials(bands=12, classes=2, pixels=30 * 16, noise=0.002)
ORDER = np.random.default_rng(0).permutation(len(LABELS)).reshape(30, 16)
IMAGE = SPECTRA[ORDER].astype(np.float32)
NAMES = np.where(LABELS == 1, "belt", "PVC")[ORDER]
SOURCE = SourceInfo("scripted", 16, Bands(12), np.dtype(np.float32), rate_hz=1000)
MS = 1_000_000


def setup_for(recipe):
    return Setup(SOURCE, References(SOURCE.bands, SOURCE.samples), edgehsi.train(IMAGE, NAMES, recipe))


class ScriptedFeed:
    """`script(feed)` yields what each `take` returns. Line n is acquired at n ms."""

    info = SOURCE
    is_stalled = False
    camera_health = None

    def __init__(self, script):
        self.trouble = None
        self.now_ns = 0
        self._script = script(self)

    def lines(self, first, stop, image=IMAGE):
        for number in range(first, stop):
            self.now_ns = (number + 1) * MS
            yield [], [Line(np.ascontiguousarray(image[number].T), Stamp(number, 0, number * MS))]

    def batches(self, first, stop, sizes, image=IMAGE):
        while first < stop:
            numbers = range(first, min(first + next(sizes), stop))
            yield [], [lines[0] for _, lines in self.lines(numbers.start, numbers.stop, image)]
            first = numbers.stop

    def silence(self, milliseconds):
        for _ in range(milliseconds // 10):
            self.now_ns += 10 * MS
            yield [], []

    def take(self, timeout_s, max_lines):
        try:
            return next(self._script)
        except StopIteration:
            raise EOFError from None

    def start(self, stand_in):
        pass

    def stop(self):
        pass


class Recorded(Sink):
    def __init__(self):
        self.events = []
        self.labels = []

    def begin(self, setup):
        self.events.append(setup.model.recipe)

    def labelled(self, labelled):
        self.events.append(labelled.stamp.number)
        self.labels.append(labelled.result.labels.copy())

    def gap(self, first_line, gap):
        self.events.append(("gap", first_line, gap.count))


@pytest.mark.parametrize("recipe", ["sam | majority(5)", "context(3) | sam"])
def test_a_gap_releases_the_held_lines_first_and_no_neighbourhood_reaches_across_it(recipe):
    def script(feed):
        yield from feed.lines(0, 12)
        yield [Gap(3, Loss.MISSING)], []
        yield from feed.lines(15, 30)

    setup = setup_for(recipe)
    sink = Recorded()
    report = Runner(ScriptedFeed(script), Processor(setup), [sink]).run()

    assert sink.events == [recipe, *range(12), ("gap", 12, 3), *range(15, 30)]
    assert np.array_equal(sink.labels, [*setup.model.predict(IMAGE[:12]), *setup.model.predict(IMAGE[15:])])
    assert (report["lines"], report["dropped"]["missing"]) == (27, 3)


def test_a_swap_releases_the_held_lines_with_the_model_that_saw_them():
    old = setup_for("sam | majority(5)")
    new = setup_for("sam")

    def script(feed):
        yield from feed.lines(0, 12)
        assert runner.use(Processor(new)) == 12
        yield from feed.lines(12, 30)

    sink = Recorded()
    runner = Runner(ScriptedFeed(script), Processor(old), [sink])
    report = runner.run()

    assert sink.events == ["sam | majority(5)", *range(12), "sam", *range(12, 30)]
    assert np.array_equal(sink.labels, [*old.model.predict(IMAGE[:12]), *new.model.predict(IMAGE[12:])])
    assert report["lines"] == 30


class RecordedRaw(Recorded):
    def raw(self, line):
        self.events.append(("raw", line.stamp.number))


def sort_in_batches(recipe, sizes):
    """Run a sorter with a bus and a plain sink, and return all that they gave out which batches must not change."""

    def script(feed):
        yield from feed.batches(0, 11, sizes)
        yield [Gap(2, Loss.MISSING)], []  # bridged
        yield from feed.batches(13, 19, sizes)
        yield [Gap(4, Loss.LATE)], []
        yield from feed.batches(23, 30, sizes)
        yield from feed.silence(50)

    feed = ScriptedFeed(script)
    setup = setup_for(recipe)
    sink = RecordedRaw()
    with closing(Bus("tcp://127.0.0.1:0", lossless=True)) as bus, Listener(bus.endpoint) as listener:
        while not bus.has_subscribers(1, timeout_ms=100):
            pass
        valves = Valves(lambda: feed.now_ns)
        settings = EjectSettings(classes=["PVC"], distance_mm=300, lanes=4, speed_m_s=3)
        ejection = Ejection(settings, SOURCE, [valves], bus, clock=lambda: feed.now_ns)
        sorter = Sorter(ObjectSettings(min_area=1, connectivity=4), setup, bus, ejection=ejection)
        report = Runner(feed, Processor(setup), [sorter, bus, sink], max_lines=29).run()
        listener.until("end")

    messages = [
        (topic, {**fields, "run": ""}) for topic, fields in listener.heard if topic in ("line", "gap", "object")
    ]
    counts = {key: report[key] for key in ("lines", "dropped", "class_counts", "flag_counts", "objects")}
    return messages, counts, sink.events, np.array(sink.labels).tolist(), valves.openings


@pytest.mark.parametrize("recipe", ["sam", "sam | majority(3)", "context(3) | sam"])
def test_batches_change_neither_results_nor_their_order_nor_the_air(recipe):
    singly = sort_in_batches(recipe, itertools.repeat(1))
    messages, counts, _, _, openings = singly
    assert counts["lines"] == 23
    assert counts["objects"]["count"] == sum(topic == "object" for topic, _ in messages) > 3
    assert openings
    assert sort_in_batches(recipe, itertools.cycle([4, 1, 64, 2])) == singly


class EncoderStation:
    """An empty belt, with an encoder, that rejects whatever passes unseen."""

    BELT = np.broadcast_to(SPECTRA[0].astype(np.float32), IMAGE.shape)

    def __init__(self, script):
        self.feed = ScriptedFeed(script)
        self.valves = Valves(self.clock)
        settings = EjectSettings(
            classes=["PVC"], distance_mm=300, lanes=4, encoder_mm_per_line=3, blind="reject", max_pulse_ms=2000
        )
        ejection = Ejection(settings, SOURCE, [self.valves], clock=self.clock)
        self.vitals = ejection.vitals
        setup = setup_for("sam")
        self.runner = Runner(self.feed, Processor(setup), [Sorter(ObjectSettings(), setup, ejection=ejection)])

    def clock(self):
        return self.feed.now_ns


@pytest.mark.parametrize("camera_is_gone", [False, True])
def test_silence_is_a_standing_belt_unless_the_camera_is_known_to_be_gone(camera_is_gone):
    def script(feed):
        yield from feed.lines(0, 30, EncoderStation.BELT)
        feed.trouble = "The camera has gone." if camera_is_gone else None
        yield from feed.silence(1000)

    station = EncoderStation(script)
    station.runner.run()

    assert station.vitals.blind == camera_is_gone
    if camera_is_gone:
        # The last line ends at 29.5 ms, the nozzles are 100 ms further on, and the run ends at 1,030 ms.
        assert [(lane, on_ms) for lane, on_ms, _ in station.valves.openings] == [(lane, 129.5) for lane in range(4)]
        assert all(off_ms >= 1030 for _, _, off_ms in station.valves.openings)
    else:
        assert not station.valves.openings


@pytest.mark.parametrize("lines", [0, 30])
def test_the_heartbeat_to_the_valves_goes_on_while_no_line_comes_and_ends_with_the_loop(lines, monkeypatch):
    heartbeats = []

    def script(feed):
        yield from feed.lines(0, lines, EncoderStation.BELT)
        for nothing in feed.silence(2000):
            yield nothing
            heartbeats.append(station.vitals.is_alive)

    station = EncoderStation(script)
    monkeypatch.setattr("edgehsi.sinks.ejector.clock_ns", station.clock)
    station.runner.run()

    assert heartbeats == [True] * 200
    station.feed.now_ns += 1000 * MS
    assert not station.vitals.is_alive
