"""Chunks, checkpoints, datasets, tuned files and fingerprints with 4D-Var and with a user's own scheme."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.storage._chunks import Chunks, run_in_chunks
from hoopejax.storage._identity import method_fingerprint
from hoopejax.storage._job import ResultsJob
from tests.stopping import interrupted

pytestmark = pytest.mark.usefixtures("quick_compile", "on_cpu")
CYCLES = 14


def decay(state, parameters, time):
    return 0.9 * state


def problem(method):
    random = np.random.default_rng(0)
    observations = hj.Observations(random.normal(size=(CYCLES, 2)), 0.5)
    truth = hj.Truth(random.normal(size=(CYCLES, 2)))
    return hj.Experiment(hj.StepModel(decay), method, hj.Ensemble(random.normal(size=(5, 2))), observations, truth)


class Damped(hj.Scheme):
    share: jax.Array | float

    def increments(self, point):
        return self.share * hj.ETKF().increments(point)


def own_filter(share, inflation=1.0):
    return hj.LocalFilter(Damped(share), None, hj.Multiplicative(inflation))


def test_a_stopped_and_resumed_4d_var_equals_the_whole_run(tmp_path):
    """The chunks end in the middle of windows, and the last window is short."""
    experiment = problem(hj.FourDVar(hj.StaticCovariance(1.0), window=4))
    options = {"chunks": Chunks(longest=3), "folder": tmp_path, "seconds": 0}
    with interrupted(3):
        run_in_chunks(experiment, hj.Save(), lambda done: None, None, **options)
    progress = []
    resumed, whole = run_in_chunks(experiment, hj.Save(), progress.append, None, **options), experiment.run()
    assert 0 < progress[0] < progress[-1] == CYCLES
    np.testing.assert_allclose(resumed.state.mean, whole.state.mean, atol=1e-6)
    assert resumed.summary()["state_rmse"] == pytest.approx(float(whole.summary()["state_rmse"]), rel=1e-5)
    dataset = hj.io.to_dataset(resumed)
    np.testing.assert_array_equal(dataset["details_iterations"], whole.details.iterations)
    assert dataset["state_mean"].shape == (CYCLES, 2)


def test_a_tuned_file_keeps_a_scheme_and_its_arrays(tmp_path):
    path, share = tmp_path / "tuned.json", np.float32([0.3])
    hj.io.write_tuned(problem(own_filter(share, 1.2)), path)
    found = hj.io.read_tuned(path, problem(own_filter(share + 1))).letkf
    assert (found.scheme.share, found.inflation.state) == (share, 1.2)
    for other, message in ((hj.LETKF(), "tuned for a Damped, but"), (own_filter(np.ones(2)), "with the arrays")):
        with pytest.raises(hj.InputError, match=message):
            hj.io.read_tuned(path, problem(other))
    hj.io.write_tuned(problem(hj.LETKF(None, hj.Multiplicative(1.3))), path)
    found = hj.io.read_tuned(path, problem(own_filter(0.5))).letkf
    assert (found.scheme.share, found.inflation.state) == (0.5, 1.3)


def test_a_tuned_file_keeps_the_arrays_of_a_method_that_is_no_filter(tmp_path):
    path, start, tuned = tmp_path / "tuned.json", *(problem(hj.FourDVar(hj.StaticCovariance(x))) for x in (1.0, 0.4))
    hj.io.write_tuned(tuned, path)
    assert eqx.tree_equal(hj.io.read_tuned(path, start).letkf, tuned.letkf)
    assert eqx.tree_equal(hj.io.read_tuned(path, dataclasses.replace(start, letkf=hj.LETKF())).letkf, tuned.letkf)


def test_a_resumed_job_notices_an_edited_scheme(tmp_path, monkeypatch):
    def stop(share):
        job = ResultsJob(tmp_path, "", {}, resume=True, overwrite=False)
        with job.claimed():
            job.begin(method_fingerprint(problem(own_filter(share))))
            raise TimeoutError

    for _ in range(2):
        with pytest.raises(TimeoutError):
            stop(0.5)
    with pytest.raises(hj.InputError, match="differs in its scheme or method"):
        stop(0.6)
    monkeypatch.setattr(Damped, "increments", lambda self, point: self.share + hj.ETKF().increments(point))
    jax.clear_caches()
    with pytest.raises(hj.InputError, match="differs in its scheme or method"):
        stop(0.5)
