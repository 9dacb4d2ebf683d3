import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The problems are small, so compiling takes nearly all the time.
jax.config.update("jax_disable_most_optimizations", True)

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::jaxprox.ConvergenceWarning")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A process that keeps every compiled solve runs out of memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Many modules, and both workers, compile the same solves."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))


@pytest.fixture
def compilations():
    """A function that counts the traces and compilations in this process so far."""
    return lambda: sum(name.startswith("/jax/core/compile") for name in _events)


@pytest.fixture(scope="session")
def data_path():
    def find(name):
        if "JAXPROX_DATA" not in os.environ:
            pytest.skip("real data is absent: set JAXPROX_DATA")
        return Path(os.environ["JAXPROX_DATA"]) / (name if name.endswith(".csv") else f"{name}.bz2")

    return find
