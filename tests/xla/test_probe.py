"""The switch and the probe that turn the workarounds off."""

import os
import subprocess
import sys

import pytest

from hoopejax import _xla

OURS = ("deferred_call", "whole_loop", "short_sum", "= computed_once")
SCRIPT = """
import jax, numpy as np
{before}
import hoopejax as hj
rows = hj.Observations(np.ones((2, 2)), 1.0, network=hj.Network(x=[0, 1]))
run = lambda x: hj.assimilate(hj.Lorenz96(4), hj.LETKF(), hj.Ensemble(x), rows).state.mean
print(jax.make_jaxpr(jax.vmap(run))(np.ones((9, 5, 4))))
"""


@pytest.mark.parametrize("name", _xla._PROBES)
def test_each_workaround_passes_its_probe_on_this_jax(name):
    assert _xla._failure(name) is None


@pytest.mark.parametrize(
    ("before", "switch", "kept", "off"),
    [
        ("", "1", (), None),
        ("jax.__version_info__ = (0, 99, 0)", "0", OURS, None),
        ("jax.config.update('jax_enable_x64', True)", "0", OURS, None),
        ("import equinox, jax.interpreters.mlir as m; del m.lower_fun", "0", (), "fusion, lanes, calls"),
        ("import jax.interpreters.partial_eval as p; del p.dce_rules", "0", ("deferred_call", "short_sum"), "loops ("),
    ],
    ids=["the switch", "a later JAX", "float64", "a JAX that breaks all", "a JAX that breaks one"],
)
def test_only_what_fails_goes_off_and_one_line_says_so(before, switch, kept, off):
    command, environment = [sys.executable, "-c", SCRIPT.format(before=before)], os.environ | {"HOOPEJAX_PLAIN": switch}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "scan[" in done.stdout, done.stderr
    assert all(name in done.stdout for name in kept)
    assert ("whole_loop" in done.stdout) == ("whole_loop" in kept)
    assert kept or not any(name in done.stdout for name in OURS)
    lines = [line for line in done.stderr.splitlines() if "workarounds are off" in line]
    assert [f": {off}" in line for line in lines] == ([True] if off else [])
