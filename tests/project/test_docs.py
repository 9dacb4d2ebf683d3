"""The examples in docstrings, the manual and the notebooks run, and the reference is whole."""

import ast
import doctest
import os
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import numpy as np
import pytest

import jaxprox as jp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def docstring_examples():
    """Read from the source, since doctest passes over a class that names a public module."""
    kinds = ast.Module, ast.ClassDef, ast.FunctionDef
    for path in sorted(ROOT.glob("jaxprox/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, kinds) and ">>>" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(text, id=getattr(node, "name", path.stem))


@pytest.mark.parametrize("docstring", list(docstring_examples()))
def test_docstring_examples(docstring):
    names = {"__name__": "example", "jax": jax, "jnp": jnp, "jp": jp, "np": np}
    example = doctest.DocTestParser().get_doctest(docstring, names, "docstring", None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec("\n".join(examples(page)), {"__name__": "example"})


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, monkeypatch, request):
    if path.stem in ("paper", "deblurring"):  # Their time goes to solving, not to compiling.
        request.getfixturevalue("users_compiler")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    nbclient.execute(notebook, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text()
    for module in (jp, jp.optax, jp.sklearn, jp.plot, jp.datasets):
        assert [name for name in module.__all__ if not re.search(rf"`{name}\b", reference)] == []
