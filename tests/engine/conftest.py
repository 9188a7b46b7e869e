import pytest

from tests.engine.bench_top import BenchTop


@pytest.fixture
def bench(tmp_path):
    return BenchTop(tmp_path)
