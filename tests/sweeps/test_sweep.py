import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import hoopejax as hj
from benchmarks import plain
from hoopejax.sweeps import _sweep
from tests.stopping import interrupted

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_a_cell_equals_the_single_run_and_the_plain_baseline(float64):
    random, cycles = np.random.default_rng(0), 12
    ensemble = hj.Ensemble(random.normal(2, 1, (20, 9)), random.normal(12, 2, (20, 9)))
    values, truth = random.normal(2, 1, (cycles, 4)), hj.Truth(parameters=random.normal(12, 2, (cycles, 9)))

    def run(factor, radius, seed):
        noisy = values + 0.1 * jax.random.normal(jax.random.key(seed), (values.size,)).reshape(values.shape) * seed
        observations = hj.Observations(noisy, 0.1, network=hj.Network(x=[0, 1, 4, 5]), interval=0.05)
        letkf = hj.LETKF(hj.GaussianTaper(radius), hj.Multiplicative(1.55, factor), hj.RTC(hj.Climatology(12.0, 3.0)))
        return hj.assimilate(hj.Lorenz96(9, step_size=0.0125), letkf, ensemble, observations, truth=truth)

    scores = hj.sweep(run, {"factor": [1.05, 2.0, 7.0], "radius": [1.0, 3.0], "seed": [0, 1]}, progress=False)
    assert scores["parameter_rmse"].dims == ("factor", "radius", "seed")
    assert scores["diverged"].dtype == bool
    for name, value in run(7.0, 1.0, 1).summary().items():
        assert scores[name].sel(factor=7.0, radius=1.0, seed=1).item() == pytest.approx(value.item(), abs=1e-9), name
    baseline = plain.rtc_run(jnp.array([1.55, 2.0]), *jax.tree.leaves(ensemble), values, truth.parameters, (12, 3))
    assert scores["parameter_rmse"].sel(factor=2.0, radius=3.0, seed=0).item() == pytest.approx(
        float(baseline), abs=1e-9
    )


def polynomial(a, b):
    return {"sum": a + b.sum(), "powers": a ** jnp.arange(3)}


AXES = {"a": np.arange(1.0, 8.0), "b": np.arange(6.0).reshape(3, 2)}


def test_outputs_and_axes_may_be_arrays():
    found = hj.sweep(polynomial, AXES, block=4, progress=False)
    np.testing.assert_allclose(found["sum"], AXES["a"][:, None] + AXES["b"].sum(1))
    np.testing.assert_allclose(found["powers"].sel(a=3), [[1, 3, 9]] * 3, rtol=1e-6)
    np.testing.assert_array_equal(found["b_values"], AXES["b"])


def test_a_killed_sweep_goes_on_where_it_stopped_and_refuses_other_settings(tmp_path, monkeypatch):
    path, write, finished = tmp_path / "sweep.npz", _sweep.write_checkpoint, []

    def dying(path, arrays, header):
        write(path, arrays, header)
        finished.append(header["done"])
        if len(finished) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(_sweep, "write_checkpoint", dying)
    with pytest.raises(KeyboardInterrupt):
        hj.sweep(polynomial, AXES, block=4, checkpoint=path, progress=False)
    resumed = hj.sweep(polynomial, AXES, block=5, checkpoint=path, progress=False)
    assert finished == [4, 8, 13, 18, 21]
    xr.testing.assert_equal(resumed, hj.sweep(polynomial, AXES, progress=False))

    before = path.read_bytes()
    with pytest.raises(hj.InputError, match="another axis 'a'"):
        hj.sweep(polynomial, AXES | {"a": AXES["a"] + 1}, checkpoint=path)
    with pytest.raises(hj.InputError, match="another function"):
        hj.sweep(lambda a, b: polynomial(2 * a, b), AXES, checkpoint=path)
    assert path.read_bytes() == before
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(hj.InputError, match="not a sweep's checkpoint"):
        hj.sweep(polynomial, AXES, checkpoint=tmp_path / "notes.txt")


def test_after_an_upgrade_a_chaotic_sweep_continues_with_other_rounding_but_no_other_function(
    tmp_path, monkeypatch, caplog
):
    def sweep(step):
        def run(rate):
            return jax.lax.fori_loop(0, 200, lambda _, x: step(rate, x), jnp.linspace(0.1, 0.4, 20))

        axes = {"rate": np.linspace(3.9, 4.0, 6)}
        return hj.sweep(run, axes, checkpoint=tmp_path / "s.npz", block=4, devices=jax.devices()[:1], check=False)

    with interrupted(1):
        sweep(lambda rate, x: rate * x * (1 - x))
    identify = _sweep.identify_program
    monkeypatch.setattr(_sweep, "identify_program", lambda program: identify(program) | {"library": "later"})
    with pytest.raises(hj.InputError, match="another function"):
        sweep(lambda rate, x: rate * x * (1 - x) / 2)
    assert (sweep(lambda rate, x: rate * (x - x * x))["value"] > 0).all()
    assert "only as far as chaos lets one tell" in caplog.text


WORKER = Path(__file__).with_name("sweep_worker.py")


@pytest.fixture(scope="module")
def on_one_two_and_three_devices(tmp_path_factory):
    out = tmp_path_factory.mktemp("devices") / "sweep"
    subprocess.run([sys.executable, WORKER, out], check=True)
    return np.load(f"{out}.0.npy")


def test_any_number_of_devices_agree_on_a_grid_that_does_not_divide(on_one_two_and_three_devices):
    one, *others = on_one_two_and_three_devices
    assert len(np.unique(one)) == 35
    np.testing.assert_allclose(others, [one, one], atol=1e-12)


@pytest.mark.slow
def test_two_processes_agree(on_one_two_and_three_devices, tmp_path):
    """Gloo cannot be told its address, so both run in a network namespace that has only loopback."""
    alone = ["unshare", "--net", "--uts", "--map-root-user", "sh", "-c"]
    ready = "ip link set lo up && hostname localhost"
    if not shutil.which("unshare") or subprocess.run([*alone, ready], capture_output=True).returncode:
        pytest.skip("a network namespace with loopback cannot be made here")
    script = f'{ready} && {{ "$@" 1 47001 & "$@" 0 47001 && wait $!; }}'
    subprocess.run([*alone, script, "sh", sys.executable, WORKER, tmp_path / "sweep"], check=True, timeout=600)
    for process in (0, 1):
        np.testing.assert_allclose(
            np.load(tmp_path / f"sweep.{process}.npy")[0], on_one_two_and_three_devices[0], atol=1e-12
        )
