"""`JAXPROX_TEST_ENGINE` names a folder with another build of the engine, as with sanitizers."""

import os
from pathlib import Path

from jaxprox._src.native import library

if folder := os.environ.get("JAXPROX_TEST_ENGINE"):
    library.find = lambda name: next(Path(folder).glob(f"**/lib{name}.so"), None)
    assert library.is_available(), library.load()
