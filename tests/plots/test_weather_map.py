"""The weather map, on an atmosphere whose heights and sea-level pressure are known in closed form."""

import numpy as np
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.plots import _maps

EXPONENT = 287.05 * 0.0065 / 9.80665


@pytest.fixture
def standard():
    """The standard troposphere over hills of up to 2 km, at two times, with levels from the top down."""
    lat, lon = np.linspace(-80, 80, 9), np.arange(0, 360, 30.0)
    ground = xr.DataArray(
        1000 + 1000 * np.outer(np.cos(np.radians(lat)), np.sin(np.radians(lon))), {"lat": lat, "lon": lon}
    )
    sigma = xr.DataArray(levels := [0.2, 0.34, 0.51, 0.685, 0.835, 0.95], {"level": levels})
    ps = 101_325 * (1 - 0.0065 * ground / 288.15) ** (1 / EXPONENT)
    t = 288.15 * (sigma * ps / 101_325) ** EXPONENT
    fields = xr.Dataset({"t_mean": t, "u_mean": 0 * t + 10, "v_mean": 0 * t, "ps_mean": ps})
    times = np.array(["1989-01-01T06", "1989-01-01T12"], "datetime64[ns]")
    return fields.expand_dims(time=times).assign(orography=ground, land_fraction=ground / 2000)


def test_the_standard_atmosphere_has_its_published_values(standard):
    now = _maps._one_state(standard)
    assert _maps.sea_level_pressure(now).values == pytest.approx(101_325, abs=30)
    assert _maps.at_pressure(_maps.heights(now), now, 50_000).values == pytest.approx(5574, abs=25)
    warmth = _maps.at_pressure(now["t"], now, 85_000).values
    assert (np.isnan(warmth) == (now["ps"] < 85_000)).all()
    assert warmth[~np.isnan(warmth)] == pytest.approx(278.68, abs=0.1)


def test_the_last_time_is_drawn_with_its_stations(standard):
    figure = hj.plots.weather_map(standard, [(-10, 50)])
    assert figure.get_suptitle() == "1989-01-01 12:00 UTC"
    assert figure.axes[1].collections[-1].get_offsets().tolist() == [[350, 50]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: fields.drop_vars("ps_mean"), "no 'ps'"),
        (lambda fields: fields.assign_coords(level=1000 * fields["level"]), "must be σ"),
        (lambda fields: fields.rename(time="lead"), "dimension 'lead'"),
        (lambda fields: fields["t_mean"], "Give a Dataset"),
    ],
)
def test_other_fields_are_refused(standard, change, message):
    with pytest.raises(hj.InputError, match=message):
        hj.plots.weather_map(change(standard))
