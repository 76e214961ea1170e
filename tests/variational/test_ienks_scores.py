import functools

import jax
import numpy as np
import pytest

import hoopejax as hj


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "method", "recorded"),
    [
        (
            functools.partial(hj.experiments.sakov2012, cycles=5000),
            hj.IEnKS(None, hj.Multiplicative(1.02**2), rotate=True),
            0.31,
        ),
        (
            functools.partial(hj.experiments.sakov2008, cycles=2000, members=25, interval=0.6),
            hj.IEnKS(None, hj.Multiplicative(1.2**2), rotate=True),
            0.46,
        ),
        (hj.experiments.spantini2019, hj.IEnKS(None, hj.Multiplicative(1.1**2), lag=2), 0.52),
    ],
)
def test_the_scores_that_dapper_records(build, method, recorded):
    scores = [build(jax.random.key(seed)).run(method).scores.state.mean_rmse for seed in range(3)]
    assert np.mean(scores) == pytest.approx(recorded, rel=0.07)
