"""The package's layers: who may import whom, and who knows of what. docs/architecture.md gives the reasons."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import hyvar

ROOT = Path(hyvar.__file__).parent
# A package may import only those on later lines. The modules beside __init__.py are below them all.
LAYERS = [
    "cli",
    "experiments workflow",
    "methods",
    "tuning",
    "diagnostics plot models",
    "solvers",
    "innovations",
    "io",
    "covariance",
    "observations",
    "geometry",
    "kernels",
]
DEPTH = {name: depth for depth, line in enumerate(LAYERS) for name in line.split()} | {"": len(LAYERS)}
# It reports on the kernels, and only the packages at the top use it.
DEPTH_OF_MODULE = {"hyvar._config": DEPTH["geometry"], "hyvar": -2, "hyvar.__main__": -1}


def name_of(path):
    return ".".join(("hyvar", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__")


SOURCES = {name_of(path): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}


def package(module):
    return next((part for part in module.split(".")[1:2] if part in DEPTH), "")


def depth(module):
    return DEPTH_OF_MODULE.get(module, DEPTH[package(module)])


def imports(source):
    """(module, name) for every import of the package's own, wherever in the file it stands."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name.split(".")[0] == "hyvar")
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full"
            for alias in node.names if node.module.split(".")[0] == "hyvar" else ():
                inner = f"{node.module}.{alias.name}"
                yield (inner, "") if inner in SOURCES else (node.module, alias.name)


def upward(sources):
    return [
        (module, target)
        for module, source in sources.items()
        for target, _ in imports(source)
        if depth(target) < depth(module) or (depth(target) == depth(module) and package(target) != package(module))
    ]


def private_imports(sources):
    return [
        (module, target, name)
        for module, source in sources.items()
        for target, name in imports(source)
        if package(target) not in ("", package(module)) and (target.count(".") > 1 or re.match("_[^_]", name))
    ]


def private_attributes(sources):
    """Attributes with an underscore that a package uses, and that only another package defines."""
    defined, used = {}, set()
    for module, source in sources.items():
        own = defined.setdefault(package(module), set())
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                if isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self":
                    own.add(node.attr)
                used.add((module, node.attr))
    # The modules at the bottom are shared, and so is the protocol of `Stored` that they define.
    foreign = set().union(*(names for name, names in defined.items() if name))
    return sorted((module, name) for module, name in used if name in foreign - defined[package(module)] - defined[""])


def test_every_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(DEPTH) - {""}


def test_imports_run_down_the_layers():
    assert upward(SOURCES) == []
    assert upward({"hyvar.io._a": "def f():\n    from hyvar.tuning import tune"}) == [("hyvar.io._a", "hyvar.tuning")]
    assert upward({"hyvar.plot._a": "import hyvar.models"}) == [("hyvar.plot._a", "hyvar.models")]


def test_imports_run_in_no_circle():
    graph = {module: {target for target, _ in imports(source)} for module, source in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(SOURCES)


def test_no_package_imports_what_another_keeps_private():
    assert private_imports(SOURCES) == []
    assert private_imports({"hyvar.workflow._a": "from hyvar.io._vtk import VtkReader"})


def test_no_package_reaches_for_another_s_private_attributes():
    assert private_attributes(SOURCES) == []
    assert private_attributes(SOURCES | {"hyvar.workflow._a": "series._reader"}) == [("hyvar.workflow._a", "_reader")]


@pytest.mark.parametrize(
    ("words", "allowed"),
    [(r"\bargparse\b", {"cli"}), (r"mpi4py\.MPI", {"cli", ""}), (r"_core_|\b_numpy\b", {"kernels"})],
)
def test_who_knows_of_what(words, allowed):
    assert {package(module) for module, source in SOURCES.items() if re.search(words, source)} == allowed


def test_the_command_line_is_only_a_shell():
    assert sum(source.count("\n") for module, source in SOURCES.items() if package(module) == "cli") < 900


def test_few_files_know_about_ranks_and_no_reader_does():
    knowing = [module for module, source in SOURCES.items() if re.search(r"[Rr]anks\b|\bcomm\b|\bSERIAL\b", source)]
    assert len(knowing) <= 30
    assert not {"io", "geometry", "observations", "kernels"} & set(map(package, knowing))


def test_the_tests_folders_mirror_the_package():
    assert {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")} == set(DEPTH) - {""}
