import ast
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def imported(*folders):
    """The other projects that the code in some folders imports."""
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    names = {module.partition(".")[0] for module in modules}
    own = {"hoopejax", "tests", "benchmarks", "examples", *(path.stem for path in files)}
    return {name.lower().replace("_", "-") for name in names - sys.stdlib_module_names - own}


def declared(*lists):
    return {Requirement(line).name.lower() for lines in lists for line in lines}


def test_what_is_imported_is_declared_and_no_dependency_is_unused():
    required = declared(PROJECT["dependencies"])
    assert required - imported("hoopejax") == {"pip"}  # It is run to download SPEEDY's boundary files.
    assert imported("hoopejax", "examples", "tests") <= required | declared(*PROJECT["optional-dependencies"].values())


@pytest.mark.parametrize(
    ("name", "version", "fault"),
    [
        ("diffrax", "0.7.1", "its implicit solvers' root finder predates Optimistix 0.1"),
        ("equinox", "0.13.2", "it calls jax.core.mapped_aval, which JAX 0.10.2 lacks"),
        ("netCDF4", "1.7.4", "it writes garbage into a big-endian variable of an existing file"),
        ("pint", "0.24.3", "it cannot be imported beside flexparser 0.4"),
        ("scipy", "1.14.1", "its Halton takes no rng"),
    ],
)
def test_the_bounds_leave_out_a_version_that_does_not_fit(name, version, fault):
    bounds = {need.name: need.specifier for need in map(Requirement, PROJECT["dependencies"])}
    assert version not in bounds[name], fault
