import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj


@pytest.mark.reference
@pytest.mark.parametrize("case", ["ring", "sphere"])
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-9), (False, 1e-4)])
def test_the_analysis_and_adaptive_factor_are_those_of_miyoshis_fortran(reference, case, double, tolerance):
    prior, expected = (xr.load_dataset(reference(f"letkf/{case}_{part}.nc")) for part in ("ensemble", "expected"))
    table = pd.read_csv(reference(f"letkf/{case}_observations.csv"))
    if case == "ring":
        grid, places = hj.Grid.ring(prior.x.values, period=expected.period), {"x": table.x}
    else:
        grid = hj.Grid.sphere(lon=prior.lon.values, lat=prior.lat.values)
        places = {"lon": table.lon, "lat": table.lat}
    network = hj.Network(**places, variable=table.variable)
    letkf = hj.LETKF(hj.GaussianTaper(expected.radius), hj.Adaptive(expected.inflation, floor=None))
    with jax.enable_x64(double):
        analysis = letkf.analyse(
            hj.Ensemble({name: field.values for name, field in prior.items()}),
            hj.Observations(table.value, table.error_std, network=network),
            grid,
        )
    assert analysis.counts.used == len(table)
    for name in prior:
        # float32 cannot hold a pressure of 1e5 Pa to 1e-4, so the bound is never below three of its steps.
        steps = 3 * np.spacing(np.abs(expected[name].values).max().astype(analysis.ensemble.state[name].dtype))
        np.testing.assert_allclose(analysis.ensemble.state[name], expected[name], atol=max(tolerance, steps), rtol=0)
        np.testing.assert_allclose(analysis.inflation.state[name], expected.next_inflation, atol=tolerance, rtol=0)
