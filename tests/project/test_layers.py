"""The structure that docs/architecture.md describes, read from the folders."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import jaxprox as jp

ROOT = Path(__file__).parents[2]
# From the bottom up. The folders of one layer do not import each other.
LAYERS = [
    "support",
    "staging linalg native",
    "matrices",
    "data operators",
    "losses penalties",
    "problem",
    "steps",
    "methods",
    "certify derivatives",
    "loop",
    "engines",
    "entry",
]
LEVELS = {folder: level for level, folders in enumerate(LAYERS) for folder in folders.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in ROOT.glob("jaxprox/**/*.py")
}
INNER = {name: tree for name, tree in MODULES.items() if name.startswith("jaxprox._src.")}


def imports(tree):
    """Every module that is imported, even inside a function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                yield member if member in MODULES else node.module


def folder(module):
    return module.split(".")[2]


def test_every_inner_module_is_in_a_layer():
    assert set(map(folder, INNER)) == set(LEVELS)


def test_imports_point_down_and_need_no_extra():
    for name, tree in INNER.items():
        for other in imports(tree):
            assert not re.match(r"sklearn|matplotlib|jax\._src", other), name
            if other.startswith("jaxprox"):
                assert other in INNER, f"{name} imports the edge {other}"
                is_below = LEVELS[folder(other)] < LEVELS[folder(name)]
                assert is_below or folder(other) == folder(name), f"{name} imports {other}"


def test_no_imports_form_a_circle():
    graph = {name: set(imports(tree)) & set(MODULES) for name, tree in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_each_file_of_methods_holds_one_method():
    for name in INNER:
        if name.startswith("jaxprox._src.methods."):
            module = importlib.import_module(name)
            classes = [node.name for node in INNER[name].body if isinstance(node, ast.ClassDef)]
            assert sum(issubclass(getattr(module, c), jp.Method) for c in classes) == 1, name


def test_only_its_own_class_or_module_reads_a_private_name():
    of_named_tuples = {"_replace", "_make", "_fields"}
    for name, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                is_own = ast.unparse(node.value) in ("self", "cls", "super()")
                assert is_own or node.attr in of_named_tuples, f"{name}: {ast.unparse(node)}"
            elif isinstance(node, ast.ImportFrom):
                members = [a.name for a in node.names if f"{node.module}.{a.name}" not in MODULES]
                assert not [member for member in members if member.startswith("_")], name
