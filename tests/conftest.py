import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture
def two_threads():
    """`make test` gives each of its workers one thread, since idle BLAS threads spin."""
    with threadpool_limits(2):
        yield
