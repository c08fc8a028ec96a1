import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    for item in (item for item in items if item.path.parent.name == "benchmarks"):
        item.add_marker("slow")
    # These test how tables are read and matched, which no draw bears on. Dask's workers would not
    # see the patch.
    for item in (item for item in items if item.path.parent.name in ("read", "prepare", "time")):
        if item.path.name != "test_dask.py":
            item.fixturenames.append("few_draws")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left to `make test-slow`")
    config.addinivalue_line("filterwarnings", "ignore::obp_mips.ReliabilityWarning")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes run side by side, and BLAS threads would spin against each other."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module", autouse=True)
def few_searches_for_garbage():
    """The libraries' objects stay, and each search would go through them all."""
    gc.freeze()


@pytest.fixture
def few_draws(monkeypatch):
    """As many draws from a candidate in each round as a long log gets, which is much faster."""
    monkeypatch.setattr("obp_mips.policies.pair.TOTAL_DRAWS", 0)


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
