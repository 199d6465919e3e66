"""Imports point down the layers of docs/architecture.md, and stay out of JAX's internals."""

import ast
import pathlib

import mlejax

ROOT = pathlib.Path(mlejax.__path__[0])
LAYERS = [
    "_version",
    "_errors",
    "_numerics",
    "_likelihood",
    "_solve",
    "_run",
    "_inference",
    "_report",
    "_api",
    "__init__",
    "models",
]


def imports():
    """Each file, its layer and a dotted name that it imports, at any depth of its code."""
    for path in ROOT.rglob("*.py"):
        place = path.relative_to(ROOT)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{place} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    layer = layer_of("mlejax." + place.parts[0].removesuffix(".py"))
                    yield str(place), layer, prefix + alias.name


def layer_of(name):
    """A public name belongs to the package's own ``__init__``."""
    second = [*name.split("."), ""][1]
    return second if second in LAYERS else "__init__"


IMPORTS = list(imports())
OWN = [(*source, layer_of(name)) for *source, name in IMPORTS if name.split(".")[0] == "mlejax"]


def test_imports_point_down():
    assert {layer for _, layer, _ in OWN} == set(LAYERS[2:])
    upward = {(file, to) for file, layer, to in OWN if LAYERS.index(to) > LAYERS.index(layer)}
    assert upward == {("__init__.py", "models")}


def test_ready_made_models_use_the_public_names_alone():
    assert {to for _, layer, to in OWN if layer == "models"} <= {"__init__", "models"}


def test_nothing_private_is_imported_from_another_package():
    foreign = {name for *_, name in IMPORTS if not name.startswith("mlejax")}
    assert [name for name in foreign if "._" in name] == []
