import gc
import importlib.util
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# The problems are small, so compiling takes nearly all the time. These settings are in the
# environment, so that the workers and the processes that tests start share them.
_QUICK_COMPILER = ["--xla_cpu_parallel_codegen_split_count=1", "--xla_gpu_autotune_level=0"]
if version("jaxlib").startswith("0.10."):  # Later versions lack this quicker code generator.
    _QUICK_COMPILER.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK_COMPILER))
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxprox-compiled-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
# A collective holds one of XLA's threads while it waits, so one for each device can be too few.
os.environ.setdefault("PJRT_NPROC", "16")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share one GPU.

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(50_000)  # Tracing makes many objects, and little garbage.

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::jaxprox.ConvergenceWarning")
    config.addinivalue_line(
        "markers", "cpu: needs a CPU's engine, layouts or four devices; skipped on an accelerator"
    )


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it needs the CPU as the default back end: set JAX_PLATFORMS=cpu")
    if item.get_closest_marker("h100") and not importlib.util.find_spec("jax_cuda13_plugin"):
        pytest.skip("it needs JAX's plugin for CUDA: run `make test-h100`")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A process that keeps every compiled solve runs out of memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(params=["auto", "jax"])
def engine(request, monkeypatch):
    """Runs a test with each engine as the default. On a CPU, `"auto"` is the native one."""
    monkeypatch.setattr("jaxprox.NewtonSR1.engine", request.param)
    return request.param


@pytest.fixture
def jax_engine(monkeypatch):
    """For a test of what only the JAX engine does."""
    monkeypatch.setattr("jaxprox.NewtonSR1.engine", "jax")


@pytest.fixture
def first_order(monkeypatch):
    """Small problems get the default methods of large ones, and not interior points."""
    from jaxprox._src.entry.plan import Plan

    plan = Plan.__init__

    def settled(self, *args, **options):
        plan(self, *args, **options)
        vars(self)["is_provisional"] = False

    monkeypatch.setattr(Plan, "__init__", settled)


@pytest.fixture(params=["as small", "as large"])
def either_default(request):
    """Runs a test with interior points wherever they are the default, and again without."""
    if request.param == "as large":
        request.getfixturevalue("first_order")


@pytest.fixture
def users_compiler(monkeypatch):
    """Processes that the test starts compile as a user's would."""
    for name in list(os.environ):
        if name.startswith(("XLA_FLAGS", "JAX_")):
            monkeypatch.delenv(name)


@pytest.fixture
def compilations():
    """A function that counts the lowerings and compilations in this process so far."""
    return lambda: sum(n.startswith("/jax/core/compile") and "trace" not in n for n in _events)


@pytest.fixture(scope="session")
def data_path():
    def find(name):
        if "JAXPROX_DATA" not in os.environ:
            pytest.skip("real data is absent: set JAXPROX_DATA")
        return Path(os.environ["JAXPROX_DATA"]) / (name if ".csv" in name else f"{name}.bz2")

    return find
