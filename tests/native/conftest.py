"""`JAXPROX_TEST_ENGINE` names another build of the engine's library, as with sanitizers."""

import os
from pathlib import Path

from jaxprox._src.native import library

if path := os.environ.get("JAXPROX_TEST_ENGINE"):
    library.find = lambda name: Path(path)
    assert library.is_available(), library.load()
