import jax
import numpy as np
import pytest

import hoopejax as hj
from tests.analysis.test_places import compilations

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("moving", [False, True])
def test_a_run_with_new_places_and_a_few_more_observations_compiles_nothing(caplog, float64, moving):
    random, model = np.random.default_rng(0), hj.Lorenz96(40)
    ensemble, save = hj.Ensemble(random.normal(3, 1, (5, 40))), hj.Save(innovations=True)
    letkf, runs = hj.LETKF(hj.GaussianTaper(4.0), hj.Multiplicative(1.1)), []

    def run(count):
        x = random.uniform(0, 40, (2, count))
        network = hj.MovingNetwork(x=x) if moving else hj.Network(x=x[0])
        observations = hj.Observations(random.normal(3, 1, (2, count)), np.ones(count), network=network)
        runs.append((observations, hj.assimilate(model, letkf, ensemble, observations, save=save)))

    assert compilations(caplog, run, [30]) > 0
    assert compilations(caplog, run, [30, 31, 37]) == 0
    observations, padded = runs[-1]
    exact = jax.jit(lambda members: hj.assimilate(model, letkf, members, observations, save=save))(ensemble)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), padded, exact)
