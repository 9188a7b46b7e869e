"""The console as an operator meets it, in headless Chromium."""

import csv
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import ndimage

import edgehsi
from edgehsi_sim.firmware.sts import StsFirmware
from tests.commands import cli, cli_json
from tests.console.rigs import add_class, ask, click_pixels, news_until, station
from tests.drivers.rigs_camera import camera_rig
from tests.drivers.rigs_serial import Playback, sts_rig
from tests.support import Listener, read_map

pytestmark = pytest.mark.slow

LOOP = 256
SORTING = "[eject]\nclasses = ['PET']\nspeed_m_s = 1\ndistance_mm = 2000\nlanes = 8"
MARKUP = '<img src=x onerror="document.title=1">, {&amp;}'
TOKEN = "a-token-of-enough-letters"


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_from_a_bare_camera_to_correct_labels_and_pulses_at_a_subscriber(page, tmp_path):
    folder = tmp_path / "station"
    with (
        camera_rig(tmp_path, samples=96, loop_lines=LOOP, rate_hz=250) as rig,
        station(folder, rig.url, "--publish", 0, extra=SORTING) as run,
    ):
        page.goto(run.url)
        expect(page.locator("#no-model")).to_be_visible()
        page.get_by_role("link", name="Set-up").first.click()
        press(page, "Take dark")
        expect(page.locator("#verdict")).to_contain_text("Now take the white")
        press(page, "Take white")
        expect(page.locator("#verdict")).to_contain_text("Not used")  # the belt is no white tile
        rig.camera.show_white_tile(True)
        press(page, "Take white")
        expect(page.locator("#verdict")).to_contain_text("In use")
        expect(page.locator("#tile-calibration")).to_contain_text("old")
        rig.camera.show_white_tile(False)
        expect(page.locator("#alarms .fault")).to_contain_text("ejection-paused")
        press(page, "Resume ejection")
        expect(page.locator("#paused")).to_be_hidden()

        page.get_by_role("link", name="Teach", exact=True).click()
        press(page, "Freeze lines")
        expect(page.locator("#saved")).to_have_text("Saved")
        scene = folder / page.locator("#scenes").input_value()
        truth = rig.conveyor.render(0, LOOP)[1]
        place = {rig.expected(number).tobytes(): number for number in range(LOOP)}
        with edgehsi.open_cube(scene) as frozen:
            seen = truth[[place.get(line.tobytes(), 0) for line in frozen]]
            seen[[line.tobytes() not in place for line in frozen]] = 0  # the tile may still have been in view
        page.get_by_label("Size").fill("1")
        classes = [each for each in rig.conveyor.classes if each.label in truth]
        for each in classes:
            add_class(page, each.name)
            inside = np.argwhere(ndimage.binary_erosion(seen == each.label, np.ones((5, 5))))
            click_pixels(page, *inside[np.linspace(0, len(inside) - 1, 8).astype(int)])
        page.get_by_label("Recipe").fill("snv | lda")
        press(page, "Train")
        expect(page.locator("#train-message")).to_contain_text("Validated")
        expect(page.locator("#trial-rows")).to_contain_text(re.compile(r"snv \| lda(9\d|100)\.\d\s%0\.\d+"))
        expect(page.get_by_label("Preview")).to_be_checked()

        with Listener(run.bus) as listener:
            listener.until("line")
            press(page, "Deploy")
            names = {each["label"]: each["name"] for each in listener.until("meta", lambda m: m["classes"])["classes"]}
            first = listener.until("line")["line"]
            listener.until("line", lambda line: line["line"] >= first + LOOP)
            assert listener.until("eject", lambda message: message["pulses"])
        expect(page.locator("#deploy-message")).to_contain_text(f"live from line {first:,}")
        labels = listener.labels()
        assert first - 1 in labels
        assert not listener.all("gap")
        found = np.array([labels[first + (number - first) % LOOP] for number in range(LOOP)])
        for each in classes:
            inside = ndimage.binary_erosion(truth == each.label, np.ones((3, 3)))
            assert np.mean([names.get(label) == each.name for label in found[inside]]) > 0.95, each.name

        page.get_by_role("link", name="Live").click()
        expect(page.locator("#legend")).to_contain_text("PET")
        expect(page.locator("#valve-counts")).to_contain_text("8 valves")
        page.locator("#waterfall").click(position={"x": 200, "y": 30})
        expect(page.locator("#spectrum-note")).to_contain_text("White: line")
        run.process.terminate()
        expect(page.locator("#banner")).to_contain_text("Run ended")
        run.finish()

    (model,) = folder.glob("console/*.ehsi")
    painted = scene.with_name(f"{scene.stem}-labels.hdr")
    cli("train", scene, "--labels", painted, "--recipe", "snv | lda", "-o", tmp_path / "again.ehsi")
    cli("run", scene, "--model", model, "--out", tmp_path / "map.hdr")
    again = edgehsi.load_model(tmp_path / "again.ehsi")
    assert np.array_equal(again.training.means, edgehsi.load_model(model).training.means)
    assert cli_json("evaluate", tmp_path / "map.hdr", "--labels", painted)["oa"] > 0.99


def test_the_image_that_opens_by_itself_never_replaces_one_that_is_being_painted(page, scan, tmp_path):
    with station(tmp_path, scan.cube, *scan.run[2:], "--rate", 20, "--loop") as run:
        page.route("**/api/news", lambda route: route.abort())  # the first news makes the page open the last image
        page.goto(run.url + "#teach")
        expect(page.locator("#banner")).to_contain_text("Connection lost")
        press(page, "Open recording…")
        page.get_by_label("Recording", exact=True).select_option(scan.cube.name)
        press(page, "Open")
        expect(page.locator("#saved")).to_have_text("Saved")
        add_class(page, "leaf")
        click_pixels(page, (30, 18))
        count = page.locator("#classes li").last
        expect(count).to_contain_text("97 px")
        with page.expect_response("**/api/scene") as reply:
            page.unroute("**/api/news")
        reply.value.finished()
        with page.expect_response("**/api/news"):  # by when the page has dealt with that reply
            pass
        page.keyboard.press("Control+z")
        expect(count).to_contain_text(re.compile(r"^0 px"))


def test_markup_stays_text_and_painting_survives_a_reload(page, scan, tmp_path):
    with station(tmp_path, scan.cube, *scan.run[2:], "--rate", 20, "--loop", "--out", tmp_path / "map.hdr") as run:
        page.goto(run.url + "#teach")
        # The first news brings the live model's classes, and until the first status the page's layout can change.
        expect(page.locator("#state")).to_have_text("Running")
        press(page, "Open recording…")
        page.get_by_label("Recording", exact=True).select_option(scan.cube.name)
        press(page, "Open")
        expect(page.locator("#saved")).to_have_text("Saved")
        add_class(page, MARKUP)
        count = page.locator("#classes li").last
        page.locator("#label-canvas").focus()
        page.keyboard.press("Space")
        expect(count).to_contain_text("97 px")
        page.get_by_text("Eraser").click()
        click_pixels(page, (30, 18))
        expect(count).to_contain_text(re.compile(r"^0 px"))
        page.keyboard.press("Control+z")
        expect(count).to_contain_text("97 px")
        page.get_by_label("Paint 1", exact=True).check()
        expect(page.locator("#saved")).to_have_text("Saved")
        page.context.set_offline(True)
        expect(page.locator("#banner")).to_be_visible()  # it moves the canvas
        click_pixels(page, (8, 8))
        expect(page.locator("#saved")).to_have_text("Not saved")
        page.context.set_offline(False)
        expect(page.locator("#saved")).to_have_text("Saved")

        page.reload()
        expect(count).to_contain_text("97 px")
        expect(count.get_by_label("Name", exact=True)).to_have_value(MARKUP)
        (painted,) = tmp_path.glob("console/*-labels.hdr")
        assert np.bincount(read_map(painted).ravel())[1:].tolist() == [97, 0, 0, 0, 97]
        (tmp_path / "console/zinc.ehsi").touch()  # listed first, but Deploy must offer the new one
        page.get_by_label("Recipe").fill("{sam, samm}")
        press(page, "Train")
        expect(page.locator("#train-message")).to_contain_text(re.compile("Validated.*samm was not compared", re.S))
        press(page, "Deploy")
        expect(page.locator("#deploy-message")).to_contain_text(f"the map being written has no class '{MARKUP}'")
        assert page.locator("main img").count() == 0

    (tmp_path / "console/zinc.ehsi").unlink()
    (model,) = tmp_path.glob("console/*.ehsi")
    with station(tmp_path, scan.cube, *scan.run[2:], "--rate", 20, "--loop") as run:
        page.goto(run.url + "#teach")
        press(page, "Deploy")
        expect(page.locator("#in-use")).to_contain_text(model.name)
        expect(page.locator("#legend-rows")).to_contain_text(MARKUP)
        assert page.locator("main img").count() == 0
        press(page, "Roll back")
        expect(page.locator("#deploy-message")).to_contain_text("Rolled back: snv | sam")
        expect(page.get_by_role("button", name="Roll back")).to_be_disabled()


def test_a_lost_source_and_a_killed_run_show_and_the_page_reconnects(page, tmp_path):
    banner, state = page.locator("#banner"), page.locator("#state")
    with camera_rig(tmp_path, rate_hz=100) as rig, station(tmp_path / "a", rig.url, "--silence-s", 1) as run:
        page.goto(run.url)
        expect(state).to_have_text("Running")
        page.get_by_role("link", name="Set-up").first.click()
        expect(page.get_by_label("Exposure")).to_have_value("800")
        page.get_by_label("Exposure").fill("700")
        press(page, "Set")
        expect(page.locator("#exposure-message")).to_contain_text("The exposure is 700 µs")
        status = news_until(run.url, lambda news: news["status"]["exposure_us"] == 700)["status"]
        assert status["alarms"] == []  # there are no references that it could spoil
        rig.unplug()
        expect(banner).to_contain_text("Source lost")
        rig.replug()
        expect(banner).to_be_hidden()
        expect(page.locator("#tile-lost")).to_contain_text("disconnected")
        run.process.kill()
        expect(banner).to_contain_text("Connection lost")
    url = "sim://conveyor?samples=32&bands=16&rate=50"
    with station(tmp_path / "b", url, console=f"port = {urlsplit(run.url).port}"):
        expect(page.locator("#source")).to_have_text("simulated conveyor")
        expect(state).to_have_text("Running")
        expect(page.locator("#waterfall-empty")).to_be_hidden()


def test_the_page_asks_for_the_token(page, tmp_path):
    with station(tmp_path, "sim://conveyor?samples=32&bands=16&rate=50", console=f"port = 0\ntoken = '{TOKEN}'") as run:
        page.goto(run.url)
        page.locator("#token").fill("wrong")
        press(page, "Unlock")
        expect(page.locator("#token-message")).to_contain_text("refused")
        page.locator("#token").fill(TOKEN)
        press(page, "Unlock")
        expect(page.locator("#state")).to_have_text("Running")


def test_a_page_of_another_origin_cannot_drive_the_station(page, tmp_path):
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as other,
        station(tmp_path, "sim://conveyor?samples=32&bands=16&rate=50") as run,
    ):
        threading.Thread(target=other.serve_forever, daemon=True).start()
        news_until(run.url, lambda news: news["status"])
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        script = """url => Promise.allSettled(["cors", "no-cors"].map(mode => fetch(url,
            {method: "POST", mode, body: '{"lines": 1}', headers: {"Content-Type": "application/json"}})))"""
        page.evaluate(script, run.url + "api/freeze")
        other.shutdown()
        assert ask(run.url, "files")["scenes"] == []
        page.goto(run.url)
        page.evaluate(script, run.url + "api/freeze")
        assert ask(run.url, "files")["scenes"]


def test_a_spectrometer_shows_its_matches_and_saves_a_reading_with_a_note(page, tmp_path):
    light = Playback(StsFirmware)
    names = [light.materials[number % len(light.materials)] for number in range(20)]
    edgehsi.train([light.spectrum(number) for number in range(20)], names, "snv | sam").save(tmp_path / "m.ehsi")
    with sts_rig(tmp_path) as rig, station(tmp_path / "s", rig.url, "--model", tmp_path / "m.ehsi") as run:
        page.goto(run.url)
        expect(page.locator("#point-matches tr")).to_have_count(3)
        page.get_by_label("Material").fill("leaf")
        page.get_by_label("Note").fill("=plot 4, north")
        press(page, "Save")
        expect(page.locator("#save-message")).to_contain_text("readings.csv")
        expect(page.get_by_label("Material")).to_have_value("leaf")
        rig.device.unplug()
        expect(page.locator("#banner-title")).to_have_text("Source lost")
        press(page, "Save")
        expect(page.locator("#save-message")).to_contain_text("Nothing was saved")
    heading, row = csv.reader((tmp_path / "s/console/readings.csv").read_text(encoding="utf-8-sig").splitlines())
    saved = dict(zip(heading, row, strict=True))
    assert (saved["class"], saved["note"]) == (names[int(saved["line"]) % len(light.materials)], "'=plot 4, north")
    assert (saved["material"], saved["units"]) == ("leaf", "counts")
    assert np.array_equal(np.array(row[9:], float), rig.expected(int(saved["line"])).ravel())
