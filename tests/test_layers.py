"""Imports point down the layers and form no circle, and folders are small."""

import ast
from graphlib import TopologicalSorter

from support import ROOT

PACKAGE = ROOT / "nipype_reml"
LAYERS = [
    {"__init__", "errors", "limits"},
    {"engine"},
    {"io"},
    {"design"},
    {"stages", "simulate"},
    {"job"},
    {"interfaces", "tasks", "report"},
    {"workflows"},
    {"bids"},
    {"estimator"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
HOMES = {
    "nipype": {"interfaces", "workflows", "bids"},
    "pydra": {"tasks", "workflows"},
    "nibabel": {"io", "simulate", "report"},
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")
}


def imported_in(node):
    """Late imports count, and those for type checking alone do not."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            submodule = f"{node.module}.{alias.name}"
            yield submodule if submodule in MODULES else node.module
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported_in(child)


IMPORTS = {name: set(imported_in(ast.parse(path.read_text()))) for name, path in MODULES.items()}
PAIRS = [(module, other) for module, others in IMPORTS.items() for other in others]


def layer(module):
    return module.split(".")[1]


def test_no_import_points_up():
    ours = [(module, other) for module, other in PAIRS if other.startswith("nipype_reml.")]
    assert len(ours) > 100
    assert [pair for pair in ours if LEVEL[layer(pair[1])] > LEVEL[layer(pair[0])]] == []


def test_the_estimator_takes_nothing_from_the_bids_app():
    users = [module for module, other in PAIRS if other.startswith("nipype_reml.bids")]
    assert {layer(module) for module in users} == {"bids", "cli"}


def test_no_imports_form_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(MODULES)


def test_the_engines_and_nibabel_stay_in_their_layers():
    strays = [
        (module, other)
        for module, other in PAIRS
        if layer(module) not in HOMES.get(other.split(".")[0], {layer(module)})
    ]
    assert strays == []


def test_raw_addresses_stay_in_the_native_folder():
    users = [
        name
        for name, path in MODULES.items()
        if "address(" in path.read_text() or "ctypes" in IMPORTS[name]
    ]
    assert {name.rpartition(".")[0] for name in users} == {"nipype_reml.engine.native"}


def test_no_folder_has_more_than_14_modules():
    folders = {path.parent for path in MODULES.values()}
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 14] == []
