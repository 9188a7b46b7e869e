import pytest

from tests.console.rigs import chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture
def page(browser):
    """Any script error, and any breach of the Content-Security-Policy, fails the test."""
    context = browser.new_context(viewport={"width": 1366, "height": 800})
    faults = []
    opened = context.new_page()
    opened.on("pageerror", lambda error: faults.append(error.stack))
    opened.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    yield opened
    context.close()
    assert not faults
