"""The benchmark's cases: pieces of work, each beside the same work in plain JAX."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.ndimage import gaussian_filter

import hoopejax as hj

from ..._errors import InputError, argument, listing
from ...models._model import steps_in
from ...models.speedy import Boundary
from ..convection._nature import INTERVAL
from ..convection._setup import THRESHOLDS, observation_template, paper_filter
from ..lorenz._setup import sakov2008, two_scale_lorenz96
from . import _baselines
from ._timing import Case, Sweep, Workload

_SHAPES = 8
_SPEEDY_SIZES = ((3, 10), (30, 30), (30, 30))  # The members and the truncation.
_PERTURBATIONS = {"u": 10.0, "v": 10.0, "t": 4.0, "q": 1.0, "ps": 300.0}  # White noise, before truncation.


def choose_cases(names: Sequence[str], seed: int, *, small: bool) -> dict[str, Callable[[int], Case]]:
    """By name, the functions that make these cases, or all of them if none is named. "shapes" are drawn by the seed."""
    shapes = draw_shapes(seed, 2 if small else _SHAPES)
    groups = (shapes if name == "shapes" else [name] for name in names or [*CASES, "shapes"])
    return {name: find_case(name) for group in groups for name in group}


def find_case(name: str) -> Callable[[int], Case]:
    """The function that makes a case at some size. Any shape of an analysis has a name, as in `draw_shapes`."""
    if shape := re.fullmatch(r"shape-([2-9]|[1-9]\d+)" + 3 * r"x([1-9]\d*)", name):
        return lambda _: _ring_analysis(*map(int, shape.groups()))
    if name not in CASES:
        raise InputError(f"{argument('case')} must be one of {listing([*CASES, 'shapes'])}, not {name!r}.")
    return CASES[name]


def draw_shapes(seed: int, count: int) -> list[str]:
    """Names of analyses: the members, the points, each point's values, and about how many observations it sees."""
    random, names = np.random.default_rng(seed), []

    def log_uniform(*limits: int) -> int:
        return round(np.exp(random.uniform(*np.log(limits))))

    for _ in range(count):
        members, is_global = log_uniform(5, 300), random.random() < 0.35
        points = 1 if is_global else np.clip(400_000 // members**2, 16, 2000)
        values, seen = ((10, 30_000), (2, 3000)) if is_global else ((1, 100), (2, 400))
        names.append(f"shape-{members}x{points}x{log_uniform(*values)}x{log_uniform(*seen)}")
    return names


def _paper_scores(cycles: int) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """Our RMSE of F and the baseline's, as functions of the two inflation factors."""
    twin: Any = jax.device_get(two_scale_lorenz96(jax.random.key(0), cycles=cycles))  # These belong to no device.
    data = twin.ensemble.state.T, twin.ensemble.parameters.T, twin.observations.values, twin.truth.parameters

    def score(state: Array, parameters: Array) -> Array:
        letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Multiplicative(state, parameters), hj.RTC(hj.Climatology(12.0, 3.0)))
        return twin.run(letkf, save=hj.Save.scores_only()).summary()["parameter_rmse"]

    return score, _baselines.paper_score(*data, twin.spin_up)


def _run(size: int, *, gradient: bool = False) -> Case:
    cycles = (10, 100, 100)[size]  # The runs are short, since rounding errors grow.
    scores = (jax.grad(score, (0, 1)) if gradient else score for score in _paper_scores(cycles))
    ours, plain = (Workload(score, (np.array(1.55), np.array(2.05))) for score in scores)
    return Case(ours, plain, 1e-2 if gradient else 1e-3, cycles, "cycle")


def _sweep(size: int) -> Case:
    cycles, stride = ((10, 6), (100, 1), (100, 1))[size]
    axes = {"state": np.linspace(1.05, 2.55, 31)[::stride], "parameters": np.linspace(1.05, 7.05, 31)[::stride]}
    ours, plain = _paper_scores(cycles)
    nested = jax.vmap(jax.vmap(plain, (None, 0)), (0, None))
    return Case(Sweep(ours, axes), Workload(nested, tuple(axes.values())), 1e-2, cycles, "cycle")


def _mapped_sweep(size: int, settings: tuple[int, int, int]) -> Case:
    cycles = (10, 200, 200)[size]
    factors = np.linspace(1.3, 2.0, settings[size]), np.linspace(1.05, 4.0, settings[size])
    ours, plain = (Workload(jax.vmap(score), factors) for score in _paper_scores(cycles))
    return Case(ours, plain, 1e-2, cycles, "cycle")


def _standard_sweep(size: int) -> Case:
    cycles, settings = ((5, 4), (30, 32), (30, 961))[size]
    twin = jax.device_get(sakov2008(jax.random.key(0), cycles=cycles, members=20))

    def last_mean(factor: Array) -> Array:
        return twin.run(hj.LETKF(hj.GaussianTaper(4.0), hj.Multiplicative(factor))).state.mean[-1]

    runs = last_mean, _baselines.standard_run(twin.ensemble.state.T, twin.observations.values)
    ours, plain = (Workload(jax.vmap(run), (np.linspace(1.02, 1.3, settings),)) for run in runs)
    return Case(ours, plain, 1e-3, cycles, "cycle")


def _plane_analysis(size: int, members: int) -> Case:
    """Four smooth fields on a periodic plane. The first has one observation to four points, so a point sees 95."""
    side = ((12, 64, 256) if members < 50 else (12, 32, 128))[size]
    random = np.random.default_rng(0)
    fields = gaussian_filter(random.normal(size=(4, members, side, side)), 3, mode="wrap", axes=(2, 3))
    fields /= fields.std()
    sites, observed = random.integers(side, size=(side**2 // 4, 2)), random.normal(size=side**2 // 4)
    y, x = sites.T
    grid = hj.Grid.plane(x=side, y=side, x_period=side, y_period=side)
    row = hj.Observations(observed, 0.5, network=hj.Network(x=x, y=y, variable=["0"] * len(x)))

    def ours(fields: Array) -> Array:
        return _analyse_named(fields, 3.0, row, grid)

    def plain(fields: Array, neighbours: _baselines.LocalLists) -> Array:
        members = fields.reshape(4, -1, side**2).T
        return _baselines.analyse(members, fields[0][:, y, x].T, observed, neighbours).T.reshape(fields.shape)

    neighbours = _baselines.list_observations((side, side), sites, 3.0, 0.5)
    return Case(Workload(ours, (fields,)), Workload(plain, (fields, neighbours)), 1e-3, side**2, "point")


def _analysis_gradient(size: int) -> Case:
    """The gradient of the mean square of `analysis-32` in the whole forecast."""

    def differentiate(work: Any) -> Workload:
        return Workload(jax.grad(lambda *arguments: jnp.square(work.function(*arguments)).mean()), work.arguments)

    case = _plane_analysis(size, 32)
    return case._replace(ours=differentiate(case.ours), plain=differentiate(case.plain), tolerance=1e-2)


def _ring_analysis(members: int, points: int, values: int, seen: int) -> Case:
    """Each of a point's values is a field of its own. With one point there is one field, and no localization."""
    random = np.random.default_rng(0)
    count = seen if points == 1 else max(2, seen * points // 11)  # The taper spans 11 points.
    arguments = random.normal(size=(members, values, points)), random.normal(size=(members, count))
    sites, observed = random.uniform(0, points, count), random.normal(size=count)
    if points == 1:
        neighbours = _baselines.LocalLists(np.arange(count)[None], np.ones((1, count)))
    else:
        neighbours = _baselines.list_observations((points,), sites[:, None], 1.5, 1.0)

    def ours(x: Array, predicted: Array) -> Array:
        if points == 1:
            row = hj.Observations(observed, 1.0)
            return hj.LETKF().analyse(hj.Ensemble(x), row, predicted=predicted).ensemble.state
        row = hj.Observations(observed, 1.0, network=hj.Network(x=sites))
        return _analyse_named(x, 1.5, row, hj.Grid.ring(points), predicted, axis=1)

    def plain(x: Array, predicted: Array, neighbours: _baselines.LocalLists) -> Array:
        return jnp.moveaxis(_baselines.analyse(jnp.moveaxis(x, 2, 0), predicted.T, observed, neighbours), 0, 2)

    return Case(Workload(ours, arguments), Workload(plain, (*arguments, neighbours)), 1e-3, points, "point")


def _analyse_named(
    fields: Array, radius: float, row: hj.Observations, grid: hj.Grid, predicted: Array | None = None, axis: int = 0
) -> Array:
    """Our analysis of the fields that lie along an axis, which are named by their indices."""
    named = {str(index): field for index, field in enumerate(jnp.unstack(fields, axis=axis))}
    analysis = hj.LETKF(hj.GaussianTaper(radius)).analyse(hj.Ensemble(named), row, grid, predicted=predicted)
    return jnp.stack([analysis.ensemble.state[name] for name in named], axis)


def speedy_problem(members: int = 30, truncation: int = 30, cycles: int = 1) -> hj.Experiment:
    """The paper's SPEEDY experiment in shape and size, but with random weather on an aquaplanet."""
    model, random = hj.Speedy(Boundary.aquaplanet(), truncation=truncation), np.random.default_rng(0)
    rest = model.start_from_rest()
    shapes = jax.eval_shape(model.fields, rest)
    noise = {name: size * random.normal(size=(members, *shapes[name].shape)) for name, size in _PERTURBATIONS.items()}
    states = jax.jit(jax.vmap(model.add_increments, (None, 0)))(rest, noise)
    thresholds = {name: random.normal(6.0, 1.0, (members, *model.grid.shape)) for name in THRESHOLDS}
    template = observation_template(model)
    exact = jax.jit(lambda: template.predict(model.fields(rest), model.grid))()
    errors = np.asarray(template.error_std)
    values = np.asarray(exact) + errors * random.normal(size=(cycles, len(errors)))
    observations = hj.Observations(values, errors, network=template.network, interval=INTERVAL)
    letkf = paper_filter(hj.RTC(hj.Climatology(6.0, 1.0)))
    return hj.Experiment(model, letkf, hj.Ensemble(states, thresholds), observations)


def _speedy_forecast(size: int) -> Case:
    """What six hours do to the members' fields."""

    def forecast(model: hj.Speedy, ensemble: hj.Ensemble) -> PyTree:
        later = model.advance(ensemble.state, ensemble.parameters, 0.0, steps_in(model, INTERVAL))
        return jax.tree.map(jnp.subtract, *map(jax.vmap(model.fields), (later, ensemble.state)))

    problem = speedy_problem(*_SPEEDY_SIZES[size])
    return Case(Workload(forecast, (problem.model, problem.ensemble)), None, 1e-2)


def _speedy_analysis(size: int) -> Case:
    """What an analysis does to the members' fields."""
    problem: Any = speedy_problem(*_SPEEDY_SIZES[size])

    def analyse(letkf: hj.LETKF, prior: hj.Ensemble, row: hj.Observations) -> PyTree:
        return jax.tree.map(jnp.subtract, letkf.analyse(prior, row, problem.model.grid).ensemble.state, prior.state)

    prior = hj.Ensemble(jax.vmap(problem.model.fields)(problem.ensemble.state), problem.ensemble.parameters)
    return Case(Workload(analyse, (problem.letkf, prior, problem.observations[0])), None, 1e-3)


def _speedy_cycles(size: int) -> Case:
    """Two days, in which the thresholds are updated once. The fields' mean spreads do not amplify rounding."""

    def spreads(problem: Any) -> PyTree:
        fields = jax.vmap(problem.model.fields)(problem.run(save=hj.Save.scores_only()).final.ensemble.state)
        return jax.tree.map(lambda field: field.std(0).mean(), fields)

    cycles = (1, 8, 8)[size]
    return Case(Workload(spreads, (speedy_problem(*_SPEEDY_SIZES[size], cycles),)), None, 1e-2, cycles, "cycle")


CASES: dict[str, Callable[[int], Case]] = {
    "run": _run,
    "gradient": functools.partial(_run, gradient=True),
    "sweep": _sweep,
    "vmap-sweep": functools.partial(_mapped_sweep, settings=(4, 256, 961)),
    "large-sweep": functools.partial(_mapped_sweep, settings=(70, 1024, 65_536)),
    "standard-sweep": _standard_sweep,
    **{f"analysis-{members}": functools.partial(_plane_analysis, members=members) for members in (32, 64, 100)},
    "analysis-gradient": _analysis_gradient,
    "speedy-forecast": _speedy_forecast,
    "speedy-analysis": _speedy_analysis,
    "speedy-cycle": _speedy_cycles,
}
