"""Imports point one way, as docs/architecture.md describes."""

import re
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "jaxprox/_src"
LAYERS = [
    "node trees numerics checks platform compilation conjugate_gradients extras progress matrices",
    "losses penalties function problem objective",
    "methods",
    "solution optimality duality stopping driver batching derivatives",
    "minimize scaled_prox bounds path cross_validation shard sweep",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def test_no_module_imports_from_above_or_from_an_extra():
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py"}:
        text, level = (
            path.read_text(),
            LEVELS[path.relative_to(SOURCE).parts[0].removesuffix(".py")],
        )
        imported = re.findall(r"^from jaxprox\._src\.(\w+)", text, re.M)
        for names in re.findall(r"^from jaxprox\._src import (.*)", text, re.M):
            imported += names.split(", ")
        assert all(LEVELS[name] <= level for name in imported), path
        assert not re.search(r"^\s*(from|import) (sklearn|matplotlib|tqdm|jax\._src)", text, re.M)
