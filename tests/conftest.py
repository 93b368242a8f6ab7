import pytest
from compact_in_place import compact_in_place
from threadpoolctl import threadpool_limits


def pytest_addoption(parser):
    parser.addoption("--compact", action="store_true", help="test that package instead")


def pytest_configure(config):
    if config.getoption("--compact", False):
        compact_in_place().start()
        config.addinivalue_line("filterwarnings", "error::compact.AccuracyWarning")


@pytest.fixture
def two_threads():
    """`make test` gives each of its workers one thread, since idle BLAS threads spin."""
    with threadpool_limits(2):
        yield
