"""Imports point down the layers only."""

import ast

from support import ROOT

LAYERS = [
    {"__init__", "errors", "limits"},
    {"engine"},
    {"io"},
    {"stages", "simulate"},
    {"job"},
    {"interfaces", "tasks", "report"},
    {"workflows"},
    {"bids"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
HOMES = {
    "nipype": {"interfaces", "workflows", "bids"},
    "pydra": {"tasks", "workflows"},
    "nibabel": {"io", "simulate", "report"},
}


def imports():
    for path in (ROOT / "nipype_reml").rglob("*.py"):
        package = path.relative_to(ROOT / "nipype_reml").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, package, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (
                    (path, package, [*node.module.split("."), alias.name]) for alias in node.names
                )


def test_no_import_points_up():
    ours = [
        (path, package, name[1])
        for path, package, name in imports()
        if name[0] == "nipype_reml" and name[1:]
    ]
    assert len(ours) > 100
    assert [found for found in ours if LEVEL.get(found[2], 0) > LEVEL[found[1]] > 0] == []


def test_the_engines_and_nibabel_stay_in_their_layers():
    assert [
        path for path, package, name in imports() if package not in HOMES.get(name[0], {package})
    ] == []
