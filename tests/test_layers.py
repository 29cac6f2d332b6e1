"""Imports point down the layers and form no circle, and a class's name has one meaning."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from support import ROOT

PACKAGE = ROOT / "nipype_reml"
LAYERS = [
    {"__init__", "errors", "limits"},
    {"engine"},
    {"io"},
    {"options"},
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


def is_type_checking_block(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def imported_in(node, with_type_checking):
    """The modules that a syntax tree imports. Late imports always count."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        for alias in node.names:
            submodule = f"{node.module}.{alias.name}"
            yield submodule if submodule in MODULES else node.module
    elif with_type_checking or not is_type_checking_block(node):
        for child in ast.iter_child_nodes(node):
            yield from imported_in(child, with_type_checking)


@pytest.fixture(scope="module")
def trees():
    return {name: ast.parse(path.read_text()) for name, path in MODULES.items()}


@pytest.fixture(scope="module")
def pairs(trees):
    """Each module, with each module that it imports."""
    return {
        (module, other)
        for module, tree in trees.items()
        for other in imported_in(tree, with_type_checking=False)
    }


def layer(module):
    return module.split(".")[1]


def test_no_import_points_up(pairs):
    ours = [(module, other) for module, other in pairs if other.startswith("nipype_reml.")]
    assert len(ours) > 100
    assert [pair for pair in ours if LEVEL[layer(pair[1])] > LEVEL[layer(pair[0])]] == []


def test_the_estimator_takes_nothing_from_the_bids_app(pairs):
    users = [module for module, other in pairs if other.startswith("nipype_reml.bids")]
    assert {layer(module) for module in users} == {"bids", "cli"}


def test_no_imports_form_a_circle(trees):
    """An import for type checking alone would hide a circle, so it counts here."""
    graph = {name: set(imported_in(tree, with_type_checking=True)) for name, tree in trees.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_the_engines_and_nibabel_stay_in_their_layers(pairs):
    misplaced = [
        (module, other)
        for module, other in pairs
        if layer(module) not in HOMES.get(other.split(".")[0], {layer(module)})
    ]
    assert misplaced == []


def test_raw_addresses_stay_in_the_native_folder(pairs):
    users = [
        name
        for name, path in MODULES.items()
        if "address(" in path.read_text() or (name, "ctypes") in pairs
    ]
    assert {name.rpartition(".")[0] for name in users} == {"nipype_reml.engine.native"}


def test_no_two_classes_share_a_name():
    # FSL's and SPM's replacements must have the names of the Nipype classes that they replace.
    named_by_nipype = {"Info", "Level1Design", "Level1DesignInputSpec"}
    modules = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                modules[node.name].append(str(path.relative_to(PACKAGE)))
    repeated = {name: paths for name, paths in modules.items() if len(paths) > 1}
    assert set(repeated) == named_by_nipype, repeated
