import pytest
import stand_in
from threadpoolctl import threadpool_limits


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="use a real GPU, and not the stand-in")


def pytest_configure(config):
    if not config.getoption("--gpu"):
        stand_in.install()


@pytest.fixture
def two_threads():
    """`make test` gives each of its workers one thread, since idle BLAS threads spin."""
    with threadpool_limits(2):
        yield
