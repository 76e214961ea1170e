"""Every algorithm, forced in turn, against NumPy's eigendecomposition in float64 and its finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from hoopejax._xla import options
from hoopejax.analysis import _newton_schulz, _transform
from hoopejax.analysis._algorithms import Algorithm
from hoopejax.analysis._resolvents import Pseudo, largest_condition
from hoopejax.analysis._tile import TileObservations, analyse_tile

pytestmark = pytest.mark.usefixtures("quick_compile")
LANES = 16


@pytest.fixture(params=[*Algorithm, "accelerator"], ids=lambda each: getattr(each, "name", each))
def members(request, monkeypatch):
    """A number of members that suits the algorithm, which is forced."""

    def choose(*_, derivative=False, constrained=0):
        return Algorithm.EIGENVECTORS if derivative and request.param is Algorithm.NEWTON_SCHULZ else request.param

    if request.param != "accelerator":
        monkeypatch.setattr(_transform, "choose", choose)
    with options(accelerator=request.param == "accelerator"):
        yield 6 if request.param is Algorithm.ELIMINATION else 12


def draw(random, members, observations, values, rows, largest):
    """Z, d, x and PSO's π and innovation. The lanes' condition numbers rise to the largest, at any rank."""
    observed = random.normal(size=(members, observations, LANES)) * np.exp(random.normal(size=(observations, LANES)))
    observed *= np.arange(observations)[:, None] <= random.integers(0, observations, LANES)
    observed *= np.sqrt(np.append(0, np.geomspace(1e-3, largest, LANES - 1)) / (observed**2).sum((0, 1)))
    precision = random.uniform(0, 0.5, (values, LANES)) * np.isin(np.arange(values), rows)[:, None]
    shapes = (observations, LANES), (members, values, LANES), (values, LANES)
    innovation, anomalies, pull = (random.normal(size=shape) for shape in shapes)
    return observed, innovation, anomalies, precision, pull


def expected(observed, innovation, anomalies, precision, pull):
    z, x = observed.transpose(2, 0, 1)[:, None], anomalies.T[..., None]
    precision, pull = precision.T[..., None, None], pull.T[..., None, None]
    values, vectors = np.linalg.eigh(np.eye(len(observed)) + z @ z.mT + precision * x @ x.mT)
    right = z @ innovation.T[:, None, :, None] + precision * pull * x
    mean = x.mT @ (vectors / values[..., None, :]) @ vectors.mT @ right
    return np.vstack([((vectors / np.sqrt(values)[..., None, :]) @ vectors.mT @ x - x)[..., 0].T, mean[..., 0].T])


def transform(rows, observed, innovation, anomalies, precision, pull):
    pseudo = Pseudo(precision, pull, rows) if rows else None
    if observed.shape[1] < len(observed):
        found = _transform.in_observation_space(observed, jnp.ones_like(innovation), innovation, anomalies, pseudo)
    else:
        gram, right = (observed[:, None] * observed).sum(2), (observed * innovation).sum(1)
        found = _transform.in_ensemble_space(gram, right, anomalies, pseudo)
    return jnp.vstack([found[0], found[1][None]])


@pytest.mark.parametrize("share", [3 / 4, 5 / 4], ids=["observation space", "ensemble space"])
@pytest.mark.parametrize(
    ("values", "rows", "dtype"),
    [(2, range(0), "float32"), (3, range(1, 3), "float32"), (20, range(7, 8), "float32"), (3, range(2, 3), "float64")],
    ids=["few values", "PSO", "many values", "float64"],
)
def test_each_holds_up_to_the_largest_condition_number(members, share, values, rows, dtype):
    observations = int(share * members)
    random, run = np.random.default_rng([observations, values]), jax.jit(lambda *given: transform(rows, *given))
    for _ in range(20):
        given = [
            x.astype(dtype)
            for x in draw(random, members, observations, values, rows, largest_condition(np.dtype(dtype)))
        ]
        with jax.enable_x64(dtype == "float64"):
            found = np.asarray(run(*given))
        right, condition = expected(*(x.astype(float) for x in given)), 1 + (given[0] ** 2).sum((0, 1))
        # The differential test's bound: the approximation's own error, and rounding that grows with the condition.
        bound = (1e-5 if dtype == "float32" else 1e-12) + np.finfo(dtype).eps * (30 + 3 * condition)
        np.testing.assert_array_less(
            abs(found - right).max((0, 1)) / abs(np.vstack([right, given[2]])).max((0, 1)), bound
        )


@pytest.mark.parametrize(("share", "values", "rows"), [(3 / 4, 20, range(3, 4)), (5 / 4, 2, range(0))])
def test_each_has_the_gradient_of_finite_differences_at_repeated_eigenvalues(members, float64, share, values, rows):
    random = np.random.default_rng(values)
    given = draw(random, members, int(share * members), values, rows, 100)
    weights = random.normal(size=(members + 1, values, LANES))
    slopes = jax.jit(jax.grad(lambda given: (transform(rows, *given) * weights).sum()))(given)
    for index, slope in enumerate(slopes):
        step = 1e-6 * random.normal(size=slope.shape) * (index != 3 or given[3] > 0)
        above, below = (expected(*given[:index], given[index] + s, *given[index + 1 :]) for s in (step, -step))
        np.testing.assert_allclose((slope * step).sum(), ((above - below) * weights).sum() / 2, rtol=1e-5, atol=1e-15)


def test_the_iteration_ends_and_spares_the_other_matrices_when_one_is_hopeless():
    direction = np.random.default_rng(0).normal(size=(8, 1))
    sizes = np.array([3, 1e14, np.inf, np.nan])[:, None, None]
    found = jax.jit(_newton_schulz._by_products)(sizes * direction @ direction.T, np.broadcast_to(direction, (4, 8, 1)))
    np.testing.assert_allclose(found[0], direction / np.sqrt(1 + 3 * (direction**2).sum()), rtol=1e-5)
    assert np.abs(found[1]).max() < 1e-3
    assert np.isnan(found[2:]).all()


@pytest.mark.skipif(not _newton_schulz._is_installed(), reason="needs a GPU and the triton extra")
@pytest.mark.parametrize(("size", "count"), [(7, 1), (20, 21), (32, 5), (50, 17)])
def test_the_kernel_agrees_with_the_portable_iteration_under_vmap(size, count):
    random = np.random.default_rng(size)
    columns = random.normal(size=(3, 40, size, size // 2)) * np.geomspace(1e-2, 30, 40)[:, None, None] / size
    matrices, vectors = columns @ columns.mT, random.normal(size=(40, size, count))
    mapped = jax.jit(jax.vmap(_newton_schulz.inverse_root, (0, None)))
    assert "triton" in mapped.lower(matrices, vectors).as_text()
    np.testing.assert_allclose(
        mapped(matrices, vectors), jax.vmap(_newton_schulz._by_products, (0, None))(matrices, vectors), atol=2e-4
    )


def test_a_kernel_that_is_wrong_is_not_used(monkeypatch, caplog):
    monkeypatch.setattr(_newton_schulz, "_by_kernel", lambda matrices, vectors: vectors)
    assert not _newton_schulz._is_right.__wrapped__(8, 2)
    assert "self-check failed" in caplog.text
    monkeypatch.setattr(_newton_schulz, "_by_kernel", _newton_schulz._by_products)
    assert _newton_schulz._is_right.__wrapped__(8, 2)


def test_many_fields_are_solved_as_one_and_equal_their_own_analyses():
    random, grid, letkf = np.random.default_rng(0), hj.Grid.ring(10), hj.LETKF(hj.GaussianTaper(2.0))
    row = hj.Observations(random.normal(size=5), 1.0, network=hj.Network(x=np.arange(5) * 2))
    predicted = random.normal(size=(8, 5))
    fields = {f"f{index:02}": random.normal(size=(8, *[(10,), (2, 10), ()][index % 3])) for index in range(60)}

    def analyse(fields):
        return letkf.analyse(hj.Ensemble(fields), row, grid, predicted=predicted).ensemble.state

    few = dict(list(fields.items())[:30])
    subtractions = [jax.jit(analyse).lower(each).as_text().count("stablehlo.subtract") for each in (few, fields)]
    assert subtractions[0] == subtractions[1]
    together, apart = analyse(fields), analyse({name: fields[name] for name in ("f07", "f33", "f56")})
    for name, right in apart.items():
        np.testing.assert_allclose(together[name], right, atol=2e-5)


@pytest.mark.parametrize("how", ["global", "moving", "a global tile", "a local tile"])
def test_padding_does_not_change_the_space(monkeypatch, how):
    sizes, solve = [], _transform._solve
    monkeypatch.setattr(_transform, "_solve", lambda system: sizes.append(len(system.matrix)) or solve(system))
    random, grid = np.random.default_rng(0), hj.Grid.ring(9)
    state, predicted, sites = random.normal(size=(19, 9)), random.normal(size=(19, 13)), random.uniform(0, 9, 13)
    letkf = hj.LETKF(None if "global" in how else hj.GaussianTaper(1e4))
    if "tile" in how:
        observed = TileObservations(predicted - predicted.mean(0), -predicted.mean(0), sites[None])
        members = hj.Ensemble({"x": state[:, None].astype("f")})
        found = analyse_tile(letkf, members, grid, np.arange(9.0)[None], None, observed).ensemble.state["x"][:, 0]
    else:
        row = hj.Observations(np.zeros((1, 13)), 1.0, network=hj.MovingNetwork(x=sites[None]))[0]
        found = letkf.analyse(hj.Ensemble(state), row, grid, predicted=predicted).ensemble.state
    assert set(sizes) == {14}
    gain = np.cov(state.T, predicted.T)[:9, 9:] @ np.linalg.inv(np.cov(predicted.T) + np.eye(13))
    np.testing.assert_allclose(found.mean(0), state.mean(0) - gain @ predicted.mean(0), atol=1e-5)


def test_each_has_the_same_gradient_of_a_vmap_as_vmap_of_a_gradient(members, float64):
    """JAX takes it that a function and its derivative's rule leave a mapped axis in the same place."""
    random = np.random.default_rng(0)
    given = draw(random, members, members + 1, 2, range(0), 100)
    observed, weights = random.normal(size=(*given[0].shape, members)), random.normal(size=(members + 1, 2, LANES))

    def loss(observed):
        return (transform(range(0), observed, *given[1:]) * weights).sum()

    outside = jax.jit(jax.grad(lambda x: jax.jit(jax.vmap(loss, -1))(x).sum()))(observed)
    np.testing.assert_allclose(outside, jax.jit(jax.vmap(jax.grad(loss), -1, -1))(observed), atol=1e-9)
