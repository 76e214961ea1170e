import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize(
    "options",
    [{"save": hj.Save(every=2, members=True)}, pytest.param({"smoother": hj.Smoother(1)}, marks=pytest.mark.slow)],
)
def test_many_named_scalars_run_as_one_array_does(float64, options):
    random, names = np.random.default_rng(0), "abcdefghi"
    state, values, true = random.normal(size=(4, 9)), random.normal(size=(4, 9)), random.normal(size=(5, 9))
    observations = hj.Observations(random.normal(size=(5, 9)), 1.0, interval=1.0)

    def run(form):
        model = hj.StepModel(lambda x, parameters, time: 0.5 * x + jnp.hstack(jax.tree.leaves(parameters)))
        letkf, truth = hj.LETKF(None, hj.Adaptive(1.1, 1.2)), hj.Truth(None, form(true))
        return hj.assimilate(model, letkf, hj.Ensemble(state, form(values)), observations, truth=truth, **options)

    whole, named = run(lambda x: x), run(lambda x: dict(zip(names, x.T, strict=True)))
    for part in (
        lambda result: result.parameters.mean,
        lambda result: (result.smoothed or result).parameters.spread,
        lambda result: result.final.ensemble.parameters,
        lambda result: result.final.factors.parameters,
    ):
        np.testing.assert_allclose(np.stack([part(named)[name] for name in names], -1), part(whole), atol=1e-12)
    biases = [named.scores.parameters[name].bias for name in names]
    np.testing.assert_allclose(np.mean(biases), whole.scores.parameters.bias, atol=1e-12)
    if "smoother" in options:
        np.testing.assert_allclose(biases, (whole.parameters.mean - true).mean(0), atol=1e-12)
