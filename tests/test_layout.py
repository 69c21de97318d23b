"""The rules of the package's layout, read from its source."""

import ast
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import mne_dynamics

ROOT = Path(mne_dynamics.__file__).parent
# A part may import only from the layers before its own.
LAYERS = [
    {"_utils"},
    {"_data", "_ar"},
    {"_io", "_noise", "_stats"},
    {"_ica"},
    {"blind", "covariance", "datasets", "dipoles", "emg", "mvar"},
    {"inverse", "mvarica"},
    {"simulation"},
    {"_report"},
    {"__init__"},
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts}
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def nodes(kind):
    for module, tree in TREES.items():
        yield from ((module, node) for node in ast.walk(tree) if isinstance(node, kind))


def imports():
    """Give each module, and the full path of each name it takes from another part."""
    for module, node in nodes(ast.Import | ast.ImportFrom):
        prefix = ""
        if isinstance(node, ast.ImportFrom):
            package = ".".join([ROOT.name, *module[:-1]])
            prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
        for alias in node.names:
            top, *path = (prefix + alias.name).split(".")
            if top == ROOT.name and path[:1] != [module[0]]:
                yield module, path or ["__init__"]


def test_imports_point_one_way():
    assert {module[0] for module in TREES} <= set(LEVELS)
    found = list(imports())
    assert len(found) > 100
    top = len(LAYERS)
    assert not [(m, p) for m, p in found if LEVELS.get(p[0], top) >= LEVELS[m[0]]]


def test_no_part_imports_what_is_private_to_another():
    assert not [(m, p) for m, p in imports() if any(k[0] == "_" for k in p[1:])]


def test_no_method_uses_the_private_attributes_of_another():
    """Such a name must be defined in the method itself, or in a shared part."""
    owners = defaultdict(set)
    for module, node in nodes(ast.FunctionDef):
        owners[node.name].add(module[0])
    for module, node in nodes(ast.AnnAssign):
        owners[getattr(node.target, "id", None)].add(module[0])
    for module, node in nodes(ast.Attribute):
        if isinstance(node.ctx, ast.Store):
            owners[node.attr].add(module[0])
    assert not [
        (module, node.attr)
        for module, node in nodes(ast.Attribute)
        if node.attr.startswith("_")
        and not node.attr.endswith("__")
        and owners[node.attr]
        and not any(part == module[0] or part[0] == "_" for part in owners[node.attr])
    ]


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for module, node in nodes(ast.ClassDef):
        places[node.name].append("/".join(module))
    assert not {name: found for name, found in places.items() if len(found) > 1}
