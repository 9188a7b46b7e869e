"""A station with a console, a browser, and a plain HTTP client."""

import http.client
import json
import os
import shutil
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.commands import running
from tests.support import TIMEOUT_S

_QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


@contextmanager
def chromium():
    path = shutil.which("chromium-headless-shell") or shutil.which("chromium")  # the first takes half the time
    assert path, "These tests need Chromium on PATH. On Debian: apt-get install chromium-headless-shell"
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = ["--no-first-run", *(f"--disable-{name}" for name in _QUIET)]
    expect.set_options(timeout=TIMEOUT_S * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=flags, chromium_sandbox=not is_root)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def station(folder, url, *arguments, console="port = 0", extra=""):
    """A busy test machine must add no losses of its own."""
    folder.mkdir(exist_ok=True)
    text = f"[source]\nurl = '{url}'\nmax_age_ms = 30000\n{extra}\n[console]\n{console}\n"
    (folder / "station.toml").write_text(text)
    with running("run", folder / "station.toml", *arguments) as run:
        run.url = run.wait_for(r"Console on (\S+)")[1]
        yield run


def request(url, path, body=None, method="POST", **headers):
    """The status, the body and the headers of the reply."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=TIMEOUT_S)
    headers = {"Content-Type": "application/json", **{key.replace("_", "-"): text for key, text in headers.items()}}
    try:
        connection.request(method, path, body if isinstance(body, bytes) else json.dumps(body or {}), headers)
        reply = connection.getresponse()
        return reply.status, reply.read(), reply.headers
    finally:
        connection.close()


def ask(url, action, code=200, **arguments):
    status, body, _ = request(url, f"/api/{action}", arguments)
    assert status == code, body
    return json.loads(body)


def news_until(url, condition):
    deadline = time.monotonic() + 2 * TIMEOUT_S
    while not condition(news := ask(url, "news")):
        assert time.monotonic() < deadline, {**news, "batches": len(news["batches"])}
    return news


def click_pixels(page, *pixels):
    """Each (line, sample) on the frozen image, which is letterboxed."""
    canvas = page.locator("#label-canvas")
    box = canvas.bounding_box()
    width, height = canvas.evaluate("canvas => [canvas.width, canvas.height]")
    zoom = min(box["width"] / width, box["height"] / height)
    for line, sample in pixels:
        page.mouse.click(
            box["x"] + box["width"] / 2 + (sample + 0.5 - width / 2) * zoom,
            box["y"] + box["height"] / 2 + (line + 0.5 - height / 2) * zoom,
        )


def add_class(page, name):
    page.get_by_label("New class").fill(name)
    page.keyboard.press("Enter")
    expect(page.get_by_label(f"Paint {name}", exact=True)).to_be_checked()
