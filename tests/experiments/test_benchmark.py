"""The benchmark's cases, its baselines and its verdict. No time is asserted."""

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import hoopejax as hj
from benchmarks import plain
from hoopejax._xla import on_accelerator
from hoopejax.cli._app import app
from hoopejax.experiments.benchmark import _baselines
from hoopejax.experiments.benchmark._cases import CASES, draw_shapes, find_case
from hoopejax.experiments.benchmark._timing import Case, Workload

pytestmark = pytest.mark.usefixtures("quick_compile")


def run(*words):
    return CliRunner().invoke(app, ["benchmark", *words], catch_exceptions=False)


@pytest.mark.parametrize("members", [3, 30], ids=["members' space", "observations' space"])
def test_the_baseline_is_the_textbooks_analysis(float64, members):
    random = np.random.default_rng(0)
    fields, predicted = random.normal(size=(members, 2, 20)), random.normal(size=(members, 15))
    sites, values = random.uniform(0, 20, 15), random.normal(size=15)
    precisions = plain.gaussian_weights(plain.ring_distance(20, sites), 1.5) / 0.5**2
    neighbours = _baselines.list_observations((20,), sites[:, None], 1.5, 0.5)
    found = jax.jit(_baselines.analyse)(fields.transpose(2, 0, 1), predicted.T, values, neighbours)
    expected = jax.jit(plain.analyse)(fields, predicted, values, precisions)
    np.testing.assert_allclose(found.transpose(1, 2, 0), expected, atol=1e-10)


def test_the_command_finds_the_same_sweeps_gradients_and_analyses():
    names = ["gradient", "sweep", "shape-6x1x20x9"]
    result = run("--small", *(f"--case={name}" for name in names))
    assert result.exit_code == 0, result.output
    against_cpu, against_plain = (
        {row[0]: row[1:] for row in map(str.split, table.splitlines()) if row}
        for table in result.stdout.split("Against plain JAX")
    )
    for name in names:
        assert against_cpu[name][0] == "yes"
        assert float(against_plain[name][0]) < 1e-3


@pytest.mark.parametrize("wrong", [1.01, np.nan])
@pytest.mark.parametrize("where", ["device", "plain"])
def test_the_benchmark_fails_on_a_wrong_number(monkeypatch, where, wrong):
    ours = Workload(lambda: wrong if where == "device" and on_accelerator() else 1.0, ())
    baseline = Workload(lambda: wrong if where == "plain" else 1.0, ())
    monkeypatch.setitem(CASES, "run", lambda size: Case(ours, baseline, 1e-3))
    result = run("--case", "run")
    assert result.exit_code == 1
    assert "more than rounding in run" in result.output


def test_each_seed_has_its_own_shapes_and_each_is_a_case():
    shapes = draw_shapes(3, 50)
    assert draw_shapes(3, 5) == shapes[:5] != draw_shapes(4, 5)
    assert all(map(find_case, shapes))
    assert {name.split("x")[1] == "1" for name in shapes} == {True, False}


@pytest.mark.parametrize("name", ["sweeps", "shape-1x5x5x5", "shape-5x0x5x5", "shape-5x5x5"])
def test_an_unknown_case_is_refused_before_any_work(name):
    with pytest.raises(hj.InputError, match=f"must be one of .* not '{name}'"):
        hj.workflows.benchmark(case=["speedy-cycle", name])


def test_the_help_names_every_case():
    assert all(f'"{name}"' in hj.workflows.benchmark.__doc__ for name in CASES)
    assert "speedy-cycle" in run("--help").output


@pytest.mark.slow
def test_every_case_agrees():
    table = hj.workflows.benchmark(small=True)
    assert len(table) == len(CASES) + 2
    assert table["agrees"].all()
