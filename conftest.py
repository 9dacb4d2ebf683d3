"""Settings for the tests and for the examples in docstrings and docs."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The problems are small, so compiling takes nearly all the time.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jp, np=np)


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


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::jaxprox.ConvergenceWarning")
