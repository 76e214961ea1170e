"""The free runs that `simulate` makes: Lorenz's models and the SPEEDY atmosphere."""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

import hoopejax as hj

from .._errors import InputError, argument, log
from .._shards import over_devices
from ..io._progress import progress_bar
from ..io.results._datasets import name_fields, speedy_history
from ..models.speedy._speedy import EPOCH, clock_at
from ..storage._report import ReportWriter
from ..sweeps._devices import local_devices
from ._recipe import require_values_fit
from .convection._setup import THRESHOLDS, make_speedy
from .lorenz._setup import on_attractor, two_scale_start

_ROWS_IN_FIGURE = 400
_LORENZ_MODELS = {"lorenz96": hj.Lorenz96, "two-scale-lorenz96": hj.TwoScaleLorenz96, "lorenz63": hj.Lorenz63}
_PERTURBATION = 0.1  # K: the standard deviation of the noise that sets members apart.
_MAPS = {"precipitation": "Precipitation", "outgoing_longwave": "Outgoing long-wave"}
_MAPS |= {"t": "Temperature, lowest level", "u": "Eastward wind, lowest level"}


def run_freely(name: str, report: ReportWriter, seed: int, arguments: dict[str, Any]) -> dict[str, Any]:
    """Run a model of `SIMULATIONS` with all its arguments, and write its files. Returns the summary."""
    if name == "speedy":
        return _simulate_speedy(report, SimpleNamespace(**arguments, seed=seed))
    return _simulate_lorenz(name, report, seed, **arguments)


def _simulate_lorenz(name: str, report: ReportWriter, seed: int, **arguments: Any) -> dict[str, Any]:
    """Run one of Lorenz's models on its attractor, and write simulation.nc and figures."""
    timing = {keyword: arguments.pop(keyword) for keyword in ("cycles", "interval")}
    step_size, size = arguments.pop("step_size"), arguments.get("size")
    model = _LORENZ_MODELS[name](step_size=step_size, **arguments)
    report.settings |= {"model": name, "seed": seed, **arguments, **timing, "step_size": model.step_size}
    require_values_fit(timing["cycles"] * (size or 3), f"A simulation of {timing['cycles']:,} cycles", "cycles")
    key, keep = jax.random.key(seed), None
    if isinstance(model, hj.TwoScaleLorenz96):
        start = two_scale_start(model, key)
        keep = lambda state: {"state": state["x"], "forcing": model.effective_forcing(state)}  # noqa: E731
    else:
        start = jax.random.normal(key, (size or 3,))
    with progress_bar("Simulation"):
        fields = name_fields(hj.simulate(model, on_attractor(model, start), keep=keep, **timing)[1], "state")
    if not all(np.isfinite(values).all() for values in fields.values()):
        raise InputError(f"The model blew up with a step of {step_size:g}. Give a shorter {argument('step_size')}.")
    times = timing["interval"] * np.arange(1, timing["cycles"] + 1)
    report.dataset("simulation", hj.io.fields_dataset(fields, times, size and hj.Grid.ring(size)))
    shown = slice(-_ROWS_IN_FIGURE, None)
    for field, values in fields.items():
        if size is None:
            lines = {axis: (column, None) for axis, column in zip("xyz", values[shown].T, strict=True)}
            report.figure(field, hj.plots.time_series(lines, times[shown]))
        else:
            report.figure(field, hj.plots.hovmoller({name: values[shown]}, times[shown], label=field))
    climate = {field: {"mean": values.mean(), "std": values.std()} for field, values in fields.items()}
    report.table(name, ["field", "mean", "std"], ([field, *row.values()] for field, row in climate.items()))
    return {"fields": climate}


def _simulate_speedy(report: ReportWriter, options: SimpleNamespace) -> dict[str, Any]:
    """Run the atmosphere from rest, and write speedy.nc and maps.png."""
    thresholds = options.thresholds
    if thresholds is not None and options.rh_cnv is not None:
        raise InputError(
            f"{argument('thresholds')} and {argument('rh_cnv')} both set the convection thresholds. Give one of them."
        )
    if thresholds is not None and not np.isfinite(thresholds).all():
        raise InputError(f"{argument('thresholds')} must be two finite numbers in g/kg, such as 10,8.")
    parameters = None if thresholds is None else dict(zip(THRESHOLDS, thresholds, strict=True))
    if options.save_every % 2:
        raise InputError(f"{argument('save_every', options.save_every)} falls between steps. Give an even number.")
    model: Any = make_speedy(hj.io.read_speedy_boundary(options.boundary), options.truncation, options.rh_cnv)
    seconds = int(clock_at(options.start, model.steps_per_day)) * 86400 // model.steps_per_day
    first_date = EPOCH + np.timedelta64(seconds, "s")
    rh_cnv = None if parameters else round(float(model.physics.convection.threshold_relative_humidity), 6)
    report.settings |= vars(options) | {"start": str(first_date), "steps_per_day": model.steps_per_day}
    report.settings |= {"rh_cnv": rh_cnv, "thresholds": parameters}

    totals: dict[str, Any] = {}
    hours, diverged = 0, False
    with (
        speedy_history(report.out / "speedy.nc", model, first_date, report.settings) as append,
        progress_bar("SPEEDY", 24 * options.days) as show,
        hj.sharded(local_devices()[: options.members]),
    ):
        for length, fields, means in _records(model, parameters, options):
            hours += length
            append(first_date + np.timedelta64(hours, "h"), fields, means)
            show(hours)
            for name, values in (means | {"t": fields["t"], "u": fields["u"]}).items():
                totals[name] = totals.get(name, 0) + length * values.mean(axis=0, dtype=float)
            diverged = not all(np.isfinite(values).all() for values in fields.values())
            if diverged:
                log.warning(f"The run diverged within {hours / 24:g} days. Its records end there.")
                break

    mean = {name: total / hours for name, total in totals.items()}
    lowest = hj.io.speedy_dataset(model, mean).isel(level=-1, drop=True)
    figure = hj.plots.maps({title: lowest[name] for name, title in _MAPS.items()}, lowest["land_fraction"])
    figure.suptitle(f"SPEEDY: mean of {hours / 24:g} days from {first_date.astype('datetime64[D]')}")
    report.figure("maps", figure)
    global_means = {name: (mean[name] * model.area_weights).sum() for name in mean if name not in ("t", "u")}
    return {"days": hours / 24, "diverged": diverged, "global_means": global_means}


def _for_each_member(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Each device takes its share of the members, one after another."""
    return jax.jit(lambda members: over_devices(lambda share: jax.lax.map(function, share), members))


def _records(
    model: hj.Speedy, parameters: dict | None, options: SimpleNamespace
) -> Iterator[tuple[int, dict[str, np.ndarray], dict[str, np.ndarray]]]:
    """For each record: its length in hours, the fields at its end, and its mean diagnostics."""
    hours, every = 24 * options.days, options.save_every
    rest = jax.device_get(model.start_from_rest(options.start, parameters))
    shape = (len(model.sigma), *model.land_fraction.shape)

    def perturb(member: jax.Array) -> Any:  # Member 0 is left as it is.
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(options.seed), member), shape)
        return model.add_increments(rest, {"t": (member > 0) * _PERTURBATION * noise})

    # Two hours divide every record, so that the model is compiled once.
    two_hours = _for_each_member(lambda state: model.run(state, model.steps_per_day // 12, parameters))
    fields_of = _for_each_member(model.fields)
    states = _for_each_member(perturb)(np.arange(options.members))
    for done in range(0, hours, every):
        length, means = min(every, hours - done), {}
        for _ in range(length // 2):
            states, latest = two_hours(states)
            for name, values in latest.items():
                means[name] = means.get(name, 0) + np.asarray(values) * (2 / length)
        yield length, jax.device_get(fields_of(states)), means
