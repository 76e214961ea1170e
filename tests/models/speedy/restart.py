"""The state of the Fortran model's restart file as a state of ours."""

import jax.numpy as jnp
import numpy as np

from hoopejax.models.speedy import Convection, Physics, Speedy
from hoopejax.models.speedy._dynamics import Atmosphere
from hoopejax.models.speedy._speedy import clock_at
from hoopejax.models.speedy._stepping import initial_state
from tests.models.speedy.quick import quick_jit


def restarted(boundary, restart, *, physics=True):
    """The model that the file describes, and its state."""
    convection = Convection(threshold_relative_humidity=float(restart.rh_cnv))
    model = Speedy(
        boundary,
        truncation=restart.sizes["m"] - 1,
        steps_per_day=round(86400 / float(restart.dt)),
        physics=physics and Physics(convection=convection),
    )

    def atmosphere(index):
        level = restart.isel(time_level=index).transpose(..., "m", "n")
        level = level.pad(m=(0, level.sizes["m"] % 2), constant_values=0)
        parts = ([level[f"{name}_re"], level[f"{name}_im"]] for name in ("vor", "div", "t", "q", "lnps"))
        return Atmosphere(*(jnp.asarray(np.stack(pair, axis=-3)) for pair in parts))

    date = f"{int(restart.year):04}-{int(restart.month):02}-{int(restart.day):02}"
    state = quick_jit(initial_state)(model, atmosphere(0), jnp.asarray(clock_at(date, model.steps_per_day)))
    return model, state._replace(
        ahead=atmosphere(1),
        land_temperature=on_whole_grid(restart, "stl", state.land_temperature),
        ice_temperature=on_whole_grid(restart, "tice", state.ice_temperature),
    )


def on_whole_grid(dataset, name, background):
    return background.at[:, dataset.lon_index.values - 1].set(dataset[name].values)


def errors(model, state, steps, case):
    """For each field, the largest error at either time level over the field's standard deviation."""
    columns = steps.lon_index.values - 1
    levels = [model.fields(state), model.fields(state._replace(now=state.ahead))]
    found = {key: np.stack([level[key] for level in levels]) for key in levels[0]}
    found |= {"stl": np.asarray(state.land_temperature), "tice": np.asarray(state.ice_temperature)}
    expected = {key: steps[f"{key}_{case}"].values for key in found if f"{key}_{case}" in steps}
    return {key: np.abs(found[key][..., columns] - value).max() / value.std() for key, value in expected.items()}
