"""The imports have no cycle, and the packages use one another as ``architecture.md`` says."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import torchmra as mra

ROOT = Path(mra.__file__).parent
# Each may import only those before it.
ORDER = """
    _version reference _util _kernels io moments loss optim selection mixture _result _pipeline
    orbits actions signals images volumes _fit_model _estimator sweep cli __main__ __init__
""".split()  # noqa: SIM905


def imports(path):
    """The files that it imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            origin = path.parents[node.level - 1] / (node.module or "").replace(".", "/")
            for alias in node.names:
                bases = origin / alias.name, origin, origin / "__init__"
                yield next(file for base in bases if (file := base.with_suffix(".py")).is_file())


GRAPH = {path: set(imports(path)) for path in ROOT.rglob("*.py")}


def part(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def test_no_file_imports_itself_through_others():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_packages_import_only_downward():
    edges = {(part(path), part(other)) for path, others in GRAPH.items() for other in others}
    assert [edge for edge in edges if ORDER.index(edge[0]) < ORDER.index(edge[1])] == []


def test_a_package_uses_only_what_another_exports():
    faults = [
        (path, other)
        for path, others in GRAPH.items()
        for other in others
        if other.stem.startswith("_")
        and other.stem != "__init__"
        and not path.is_relative_to(other.parent)
    ]
    assert faults == []


def test_no_two_classes_share_a_name():
    nodes = (node for path in GRAPH for node in ast.walk(ast.parse(path.read_text())))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
