"""The workflows reach experiments only through `Recipe` and the catalog."""

import ast
from pathlib import Path

import hoopejax

PACKAGE = Path(hoopejax.__file__).parent


def test_no_workflow_imports_an_experiments_folder():
    folders = {path.parent.name for path in PACKAGE.glob("experiments/*/__init__.py")}
    assert {"lorenz", "convection", "atmosphere", "rivers", "benchmark"} <= folders
    for path in PACKAGE.glob("workflows/*.py*"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                parts = f"{getattr(node, 'module', '')}.{alias.name}".split(".")
                assert "experiments" not in parts or folders.isdisjoint(parts), f"{path.name}, line {node.lineno}"
