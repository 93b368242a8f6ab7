"""What the solver does to the process around it, and how it takes that process's failures."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from lrtdvp.kernels import compiled


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the same kernel anew, as another process would, with its cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: compiled(lambda x: 2 * x)


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_kernel_runs_when_its_cache_cannot_be_written(new_kernel, monkeypatch, write):
    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, write, full_disk)
    assert new_kernel()(3) == 6


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(new_kernel, tmp_path, pattern):
    new_kernel()(3)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])
    assert new_kernel()(3) == 6
    cached = new_kernel()
    assert cached(3) == 6
    assert cached.stats.cache_hits
