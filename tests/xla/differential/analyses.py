"""Generated analyses. What they must give comes from `benchmarks/plain.py`, in float64, and its finite differences."""

import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj
from benchmarks import plain
from tests.xla.differential.paths import Program, largest, stack

INPUTS = 250
CONSTRAINTS = ["none", "RTC", "PSO", "joint PSO", "correlated RTC", "correlated PSO"]
MEMBERS = [(2, 4), (5, 7), (8, 24), (8, 24), (25, 100)]
OBSERVATIONS = [(3, 6), (7, 20), (0, 2), (21, 200), (3, 6), (7, 20), (21, 200)]
MEAN, STD = 1.0, 1.5


def _draw_inputs(random, members, points, observations, constraint):
    """Members, observations and settings. Some are odd in one way or in several."""

    def sometimes(chance=0.2):
        return random.random() < chance

    fields = random.normal(size=(members, 3, points)) * random.uniform(0.3, 2, (3, 1)) + random.normal(0, 3, (3, 1))
    if sometimes():  # Equal members.
        fields[: members // 2, :2] = fields[0, :2]
    if sometimes():  # Observations at different places that say the same.
        fields[:, 0] = fields[:, 0, :1]
    # The oracle's transport needs parameters with a full rank.
    for field in range(2 if constraint == "correlated RTC" else 3):
        if sometimes(0.15):
            fields[:, field] = fields[0, field]
    errors = np.exp(random.uniform(-2.5, 1)) * max(1, observations / 4) ** 0.5 * random.uniform(1, 2, observations)
    values = fields[:, 0].mean() + random.normal(size=observations)
    values[random.random(observations) < random.choice([0, 0, 0.3, 0.5, 0.8, 1])] = np.nan
    return {"fields": fields, "values": values, "errors": errors, "factors": random.uniform(1, 2, 2)}


def _root(matrix, power=0.5):
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def _transport(parameters, covariance):
    """Eqs. 16 and 20-22."""
    mean, prior = parameters.mean(0), jnp.cov(parameters.T)
    target = jnp.linalg.inv(jnp.linalg.inv(prior) + jnp.linalg.inv(covariance))
    mapping = _root(prior, -0.5) @ _root(_root(prior) @ target @ _root(prior)) @ _root(prior, -0.5)
    return mean + target @ jnp.linalg.solve(covariance, MEAN - mean) + (parameters - mean) @ mapping


def _plain_analysis(given, sites, radius, constraint, covariance):
    """The analysed (members, fields, points), and a bound on the condition number."""
    state, parameters = plain.inflate(given["fields"][:, :2], given["factors"][0]), given["fields"][:, 2]
    if constraint == "RTC":
        parameters = plain.regress(parameters, given["factors"][1], MEAN, STD)
    else:
        parameters = plain.inflate(parameters, given["factors"][1])
    if constraint == "correlated RTC":
        parameters = _transport(parameters, covariance)
    points, predicted, values = state.shape[-1], state[:, 0, sites], jnp.nan_to_num(given["values"])
    precisions = jnp.broadcast_to(~jnp.isnan(given["values"]) / given["errors"] ** 2, (points, len(sites)))
    if radius is not None:
        precisions *= plain.gaussian_weights(plain.ring_distance(points, sites), radius)
    members = jnp.concatenate([state, parameters[:, None]], 1)
    analysis = plain.analyse(members, predicted, values, precisions)
    if "PSO" in constraint:
        whiten = _root(covariance, -0.5)
        predicted, values = jnp.hstack([predicted, parameters @ whiten]), jnp.append(values, MEAN * whiten.sum(0))
        precisions = jnp.hstack([precisions, jnp.eye(points) if constraint == "PSO" else jnp.ones((points, points))])
        with_pseudo = plain.analyse(members, predicted, values, precisions)
        analysis = analysis.at[:, 2].set(with_pseudo[:, 2]) if constraint == "PSO" else with_pseudo
    return analysis, 1 + jnp.max(precisions @ predicted.var(0, ddof=1))


def generate(random: np.random.Generator, dtype: type, turn: int) -> Program:
    """One filter and network, and many inputs. Successive turns go through the sizes and the constraints."""
    constraint = CONSTRAINTS[(turn + turn // 12) % len(CONSTRAINTS)]
    members, observations = (int(random.integers(*x[turn % len(x)], endpoint=True)) for x in (MEMBERS, OBSERVATIONS))
    points = int(random.integers(4, 7 if members > 24 else 12))
    if constraint == "correlated RTC":
        members = max(members, 2 * points)
    is_joint = constraint in ("joint PSO", "correlated PSO")
    radius = None if is_joint or random.random() < 0.15 else random.uniform(0.4, 3)
    sites, in_a_cycle = random.integers(points, size=observations), random.random() < 0.6
    correlation = 0.3 + 0.7 * np.eye(points) if "correlated" in constraint else None
    table = stack([_draw_inputs(random, members, points, observations, constraint) for _ in range(INPUTS)])
    table = jax.tree.map(lambda x: x.astype(dtype), table)
    weights = random.normal(size=(members, 3, points)).astype(dtype)

    grid, network = hj.Grid.ring(points), hj.Network(x=sites, variable=["seen"] * observations)
    climatology = hj.Climatology(MEAN, STD, correlation)
    held = hj.PSO(climatology, joint=is_joint) if "PSO" in constraint else hj.RTC(climatology)
    model = hj.StepModel(lambda state, *_: state, grid=grid)

    def analyse(given):
        taper = None if radius is None else hj.GaussianTaper(radius)
        letkf = hj.LETKF(taper, hj.Multiplicative(*given["factors"]), None if constraint == "none" else held)
        seen, hidden, parameters = jnp.unstack(given["fields"], axis=1)
        ensemble = hj.Ensemble({"seen": seen, "hidden": hidden}, parameters)
        if in_a_cycle:
            rows = hj.Observations(given["values"][None], given["errors"], network=network)
            found = hj.assimilate(model, letkf, ensemble, rows).final.ensemble
        else:
            row = hj.Observations(given["values"], given["errors"], network=network)
            found = letkf.analyse(ensemble, row, grid).ensemble
        return jnp.stack([found.state["seen"], found.state["hidden"], found.parameters], 1)

    def pick(index):
        return jax.tree.map(lambda x: jnp.asarray(x)[index], table)

    def run(index):
        return {"analysis": analyse(pick(index))}

    def slopes(index):
        given = pick(index)
        return {"analysis": jax.grad(lambda x: jnp.mean(analyse(given | {"factors": x}) * weights))(given["factors"])}

    def sharded(indices):
        single = jax.jit(run)
        # In turn: JAX 0.10 hangs in any all-gather on CPU devices with 200 calls queued, though not with 30.
        return stack([jax.block_until_ready(single(index)) for index in indices])

    with jax.enable_x64():
        covariance = STD**2 * (np.eye(points) if correlation is None else correlation)
        oracle = jax.jit(jax.vmap(lambda given: _plain_analysis(given, sites, radius, constraint, covariance)))
        exact = jax.tree.map(lambda x: x.astype(np.float64), table)

        def moved(change):
            return np.asarray(oracle(exact | {"factors": exact["factors"] + change})[0])

        expected, condition = map(np.asarray, oracle(exact))
        changes = [((moved(step) - moved(-step)) * weights).mean((1, 2, 3)) / 2e-4 for step in 1e-4 * np.eye(2)]

    # The transform's rational approximation has an error of its own, and rounding grows with the condition number.
    approximation = 1e-5 if dtype is np.float32 else 1e-12
    bound = (approximation + np.finfo(dtype).eps * (30 + 3 * condition)) * largest(expected)
    description = (
        f"{members} members, {points} points, {observations} observations, radius {radius}, constraint {constraint}, "
        f"{dtype.__name__}, {'in' if in_a_cycle else 'not in'} a cycle"
    )
    results = ({"analysis": x} for x in (expected, np.stack(changes, 1), bound, bound + 1e-7))
    return Program({"analysis": description}, np.arange(INPUTS), run, slopes, sharded, *results)
