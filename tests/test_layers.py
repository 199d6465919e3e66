"""Imports point down the layers of docs/architecture.md, and stay out of JAX's internals."""

import ast
import graphlib
import pathlib

import mlejax

ROOT = pathlib.Path(mlejax.__path__[0])
LAYERS = [
    "_version",
    "_core",
    "_numerics",
    "_jaxpr",
    "_solve",
    "_model",
    "_likelihood",
    "_run",
    "_inference",
    "_inputs",
    "_report",
    "_results",
    "_api",
    "plot",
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
    assert {layer for _, layer, _ in OWN} == set(LAYERS[1:])
    upward = {(file, to) for file, layer, to in OWN if LAYERS.index(to) > LAYERS.index(layer)}
    assert upward == {("__init__.py", "models")}


def test_the_solver_knows_the_core_alone():
    assert {to for _, layer, to in OWN if layer == "_solve"} == {"_solve", "_core"}


def test_no_files_import_each_other_in_a_circle():
    def file_of(name):
        path = pathlib.Path(*name.split(".")[1:])
        options = (part for p in (path, *path.parents) for part in (f"{p}.py", p / "__init__.py"))
        return next(str(option) for option in options if (ROOT / option).exists())

    needs = {}
    for file, layer, name in IMPORTS:
        # The ready-made models are users of the package, which also offers them.
        if name.split(".")[0] == "mlejax" and (layer, file_of(name)) != ("models", "__init__.py"):
            needs.setdefault(file, set()).add(file_of(name))
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("_core/point.py") < order.index("_solve/loop.py")


def test_jaxprs_are_read_in_one_layer():
    readers = {file for file, layer, name in IMPORTS if "jax.extend" in name and layer != "_jaxpr"}
    # One asks whether a trace is under way, and the other defines a primitive.
    assert readers == {"_core/precision.py", "_core/meshes.py"}


def test_ready_made_models_use_the_public_names_alone():
    assert {to for _, layer, to in OWN if layer == "models"} <= {"__init__", "models"}


def test_nothing_private_is_imported_from_another_package():
    foreign = {name for *_, name in IMPORTS if not name.startswith("mlejax")}
    assert [name for name in foreign if "._" in name] == []
