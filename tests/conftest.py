import os
from pathlib import Path

import jax
import pytest

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))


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
