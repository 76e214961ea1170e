import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement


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
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    bounds = {need.name: need.specifier for need in map(Requirement, project["dependencies"])}
    assert version not in bounds[name], fault
