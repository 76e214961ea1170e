import numpy as np
import pytest
import xarray as xr

import hoopejax as hj


@pytest.mark.parametrize("order", [("radius", "factor"), ("factor", "radius")])
def test_a_sweep_of_one_setting_is_a_curve_with_its_best_point(order):
    scores = xr.DataArray([[3.0], [1.0], [2.0]], {"radius": [2, 4, 6], "factor": [1.0]}, name="rmse")
    (axes,) = hj.plots.heat_maps(scores.transpose(*order)).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[2, 3], [4, 1], [6, 2]], [[4, 1]]]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("radius", "RMSE")


@pytest.mark.parametrize(("times", "edges"), [([5.0], [4, 6]), ([1, 2, 4], [0.5, 1.5, 3, 5])])
def test_every_cell_of_a_hovmoller_has_a_width(times, edges):
    figure = hj.plots.hovmoller({"x": np.ones((len(times), 2))}, times, time_label="day")
    assert figure.axes[0].collections[0].get_coordinates()[0, :, 0].tolist() == edges
    assert figure.axes[0].get_xlabel() == "day"


def test_a_hovmoller_takes_dates():
    days = np.arange("2024-01-01", "2024-01-04", dtype="datetime64[D]")
    corners = hj.plots.hovmoller({"x": np.ones((3, 2))}, days).axes[0].collections[0].get_coordinates()
    assert np.diff(corners[0, :, 0]).tolist() == [1, 1, 1]
