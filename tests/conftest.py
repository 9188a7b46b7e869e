import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("EDGEHSI_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip(f"real data not found in {DATA}; set EDGEHSI_TEST_DATA")
    return DATA


def pytest_sessionfinish(session):
    # In CI every counterpart is installed, so with the data present a skip can only hide a test.
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("EDGEHSI_FORBID_SKIPS") and DATA.is_dir() and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped although the real data are present.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
