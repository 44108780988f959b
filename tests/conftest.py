import os

import jax
import pytest

from tests.support import wait_for_background_work

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True, scope="session")
def _cache_outside_the_home_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CSTR_JAX_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _no_thread_runs_into_the_next_test():
    yield
    wait_for_background_work()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
