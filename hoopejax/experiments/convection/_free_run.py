"""A free run of the SPEEDY atmosphere."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._errors import InputError
from ..._messages import argument, log
from ...io._progress import progress_bar
from ...io._speedy_boundary import read_speedy_boundary
from ...io.results._datasets import speedy_dataset, speedy_history
from ...models.speedy import Convection, Physics, Speedy
from ...models.speedy._speedy import EPOCH, clock_at, usual_steps_per_day
from ...plots._maps import maps
from ...storage._report import ReportWriter
from ...sweeps._devices import local_devices
from ._setup import THRESHOLDS

_PERTURBATION = 0.1  # K: the standard deviation of the noise that sets members apart.


def simulate_speedy(
    report: ReportWriter,
    seed: int,
    *,
    days: int,
    start: Any,
    boundary: str | None,
    members: int,
    truncation: int,
    rh_cnv: float | None,
    thresholds: Sequence[float] | None,
    save_every: int,
) -> dict[str, Any]:
    """Run the atmosphere from rest, and write speedy.nc and maps.png. Returns the summary."""
    if thresholds is not None and rh_cnv is not None:
        raise InputError(
            f"{argument('thresholds')} and {argument('rh_cnv')} both set the convection thresholds. Give one of them."
        )
    if thresholds is not None and not np.isfinite(thresholds).all():
        raise InputError(f"{argument('thresholds')} must be two finite numbers in g/kg, such as 10,8.")
    parameters = None if thresholds is None else dict(zip(THRESHOLDS, thresholds, strict=True))
    if save_every % 2:
        raise InputError(f"{argument('save_every', save_every)} falls between steps. Give an even number of hours.")
    steps_per_day = usual_steps_per_day(truncation)
    first_date = EPOCH + np.timedelta64(int(clock_at(start, steps_per_day)) * 86400 // steps_per_day, "s")
    convection = Convection() if rh_cnv is None else Convection(threshold_relative_humidity=rh_cnv)
    model = Speedy(
        read_speedy_boundary(boundary),
        truncation=truncation,
        steps_per_day=steps_per_day,
        physics=Physics(convection=convection),
    )
    report.settings |= {
        "days": days,
        "start": str(first_date),
        "boundary": boundary,
        "members": members,
        "truncation": truncation,
        "steps_per_day": steps_per_day,
        "rh_cnv": None if parameters else round(float(convection.threshold_relative_humidity), 6),
        "thresholds": parameters,
        "save_every": save_every,
        "seed": seed,
    }

    totals: dict[str, Any] = {}
    hours, diverged = 0, False
    with (
        speedy_history(report.out / "speedy.nc", model, first_date, report.settings) as append,
        progress_bar("SPEEDY", 24 * days) as show,
    ):
        for length, fields, means in _records(model, start, parameters, members, seed, 24 * days, save_every):
            hours += length
            append(first_date + np.timedelta64(hours, "h"), fields, means)
            show(hours)
            for name, values in (means | _lowest_level(fields)).items():
                totals[name] = totals.get(name, 0) + length * values.mean(axis=0, dtype=float)
            diverged = not all(np.isfinite(values).all() for values in fields.values())
            if diverged:
                log.warning(f"The run diverged within {hours / 24:g} days. Its records end there.")
                break

    mean = {name: total / hours for name, total in totals.items()}
    surface = speedy_dataset(model, {name: mean[name] for name in ("precipitation", "outgoing_longwave")})
    lowest = {"t": "K", "u": "m s-1"}
    air = {key: surface["orography"].copy(data=mean[key]).assign_attrs(units=lowest[key]) for key in lowest}
    figure = maps(
        {
            "Precipitation": surface["precipitation"],
            "Outgoing long-wave": surface["outgoing_longwave"],
            "Temperature, lowest level": air["t"],
            "Eastward wind, lowest level": air["u"],
        },
        surface["land_fraction"],
    )
    figure.suptitle(f"SPEEDY: mean of {hours / 24:g} days from {first_date.astype('datetime64[D]')}")
    report.figure("maps", figure)
    global_means = {name: (mean[name] * model.area_weights).sum() for name in mean if name not in lowest}
    return {"days": hours / 24, "diverged": diverged, "global_means": global_means}


def _lowest_level(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: fields[name][:, -1] for name in ("t", "u")}


def _records(
    model: Speedy, start: str, parameters: dict | None, members: int, seed: int, hours: int, every: int
) -> Iterator[tuple[int, dict[str, np.ndarray], dict[str, np.ndarray]]]:
    """For each record: its length in hours, the fields at its end, and its mean diagnostics."""
    devices = local_devices()[:members]
    mesh, by_member = Mesh(np.array(devices), "member"), PartitionSpec("member")
    padded = -(-members // len(devices)) * len(devices)

    def for_each_member(function: Any) -> Any:
        """Each device takes its share of the members, one after another."""
        share = lambda *members: jax.lax.map(lambda one: function(*one), members)  # noqa: E731
        return jax.jit(jax.shard_map(share, mesh=mesh, in_specs=by_member, out_specs=by_member, check_vma=False))

    rest = model.start_from_rest(start, parameters)
    shape = (len(model.sigma), *model.land_fraction.shape)

    def perturb(member: jax.Array) -> Any:  # Member 0 is left as it is.
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(seed), member), shape)
        return model.add_increments(rest, {"t": (member > 0) * _PERTURBATION * noise})

    # Two hours divide every record, so that the model is compiled once.
    two_hours = for_each_member(lambda state: model.run(state, model.steps_per_day // 12, parameters))
    fields_of = for_each_member(model.fields)
    states = for_each_member(perturb)(jax.device_put(np.arange(padded), NamedSharding(mesh, by_member)))
    for done in range(0, hours, every):
        length, means = min(every, hours - done), {}
        for _ in range(length // 2):
            states, latest = two_hours(states)
            for name, values in latest.items():
                means[name] = means.get(name, 0) + np.asarray(values)[:members] * (2 / length)
        yield length, {name: np.asarray(values)[:members] for name, values in fields_of(states).items()}, means
