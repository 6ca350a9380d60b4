"""Imports point downwards."""

import ast
import graphlib
import re
from pathlib import Path

import pumjax as pj

PACKAGE = Path(pj.__file__).parent
LAYERS = [
    {"_core"},
    {"model", "theory"},
    {"problem", "paper", "simulate"},
    {"solvers"},
    {"evidence", "large", "speckle", "microscope", "solving", "calibrating"},
    {"io", "studies", "plotting"},
    {"cli", "__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Yield the package's own modules that one imports, anywhere in its text."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, _, name in ((prefix + alias.name).partition(".") for alias in node.names):
                if package == "pumjax":
                    parent = name.rpartition(".")[0]
                    yield next(x for x in (name, f"{name}.__init__", parent, f"{parent}.__init__") if x in MODULES)


def test_imports_point_downwards_and_form_no_circle():
    graph = {module: set(imports(module)) for module in MODULES}
    folders = {(module.split(".")[0], other.split(".")[0]) for module, others in graph.items() for other in others}
    assert [pair for pair in folders if LEVEL[pair[0]] < LEVEL[pair[1]]] == []
    of_formats = {other for module, others in graph.items() if module.startswith("io.formats") for other in others}
    assert [name for name in of_formats if not name.startswith(("io.formats", "_core"))] == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_the_public_interface_of_jax_is_used():
    private = re.compile(r"jax\._src|jaxlib\.|serialize_executable|compiler_options")
    assert [module for module, path in MODULES.items() if private.search(path.read_text())] == []
