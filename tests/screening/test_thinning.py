"""Duplicates, thinning, super-observations and the height of surface pressure."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from hoopejax.screening._fates import duplicates
from hoopejax.screening._surface_pressure import to_model_height
from hoopejax.screening._thinning import boxes, superobserve, thin


def table(**columns):
    return pd.DataFrame({"variable": "t", "value": 1.0, "error_std": 1.0, **columns})


def test_only_rows_that_are_equal_in_everything_are_duplicates():
    rows = table(value=[1, 1, 1, 2, np.nan, np.nan], station=list("aabaaa"), level=np.nan, row=range(6))
    assert duplicates(rows).tolist() == [False, True, False, False, False, False]


def test_boxes_have_equal_areas():
    rng = np.random.default_rng(0)
    rows = table(lon=rng.uniform(-180, 360 + 180, 200_000), lat=np.degrees(np.arcsin(rng.uniform(-1, 1, 200_000))))
    counts = np.bincount(boxes(rows, 2000))
    assert len(counts) == pytest.approx(4 * np.pi * 6371**2 / 2000**2, rel=0.02)
    assert counts.max() < 1.25 * counts.min()


def test_what_shares_a_box():
    rows = table(x=[0.5, 0.6, 0.5, 0.5, 0.5, 0.5, 1.5], level=[700, 720, 700, np.nan, np.nan, 700, 700])
    rows["variable"] = list("ttutttt")
    assert boxes(rows, 1).tolist() == [0, 0, 1, 0, 0, 0, 2]
    assert boxes(rows, 1, by=["level"]).tolist() == [0, 1, 2, 3, 3, 0, 4]


def test_thinning_keeps_the_best_then_the_most_central():
    rows = table(x=[0, 0.4, 0.9, 1.1, 1.5, 2.1, 2.2], error_std=[1, 1, 1, 1, 2, 1, 2], quality=[0, 0, 0, 0, 0, 2, 1])
    assert rows["x"][thin(rows, boxes(rows, 1))].tolist() == [0.4, 1.1, 2.2]


@given(st.integers(0, 2**31), st.floats(0, 1))
def test_a_super_observation_has_the_error_of_its_weighted_mean(seed, correlation):
    rng = np.random.default_rng(seed)
    rows = table(x=rng.uniform(0, 3, 20), value=rng.normal(size=20), error_std=rng.uniform(0.5, 2, 20))
    merged, weights = superobserve(rows, labels := boxes(rows, 1), correlation)
    mean = (labels == np.arange(len(merged))[:, None]) * weights
    covariance = np.outer(rows["error_std"], rows["error_std"]) * (correlation + (1 - correlation) * np.eye(20))
    np.testing.assert_allclose(merged[["x", "value"]], mean @ rows[["x", "value"]])
    np.testing.assert_allclose(merged["error_std"] ** 2, np.diag(mean @ covariance @ mean.T))
    # With independent errors it holds all that its rows say of a constant.
    independent = superobserve(rows, labels)[0]
    np.testing.assert_allclose(independent["error_std"] ** -2, np.bincount(labels, rows["error_std"] ** -2))


def test_a_mean_place_across_the_date_line():
    merged, weights = superobserve(table(lon=[179, -179, 3], lat=0.0, value=[1, 2, 4]), np.array([0, 0, 1]))
    np.testing.assert_allclose(merged[["lon", "value", "count"]], [[180, 1.5, 2], [3, 4, 1]])
    assert weights.tolist() == [0.5, 0.5, 1]


def test_surface_pressure_is_moved_hydrostatically():
    # The standard atmosphere has 954.61 hPa at 500 m.
    moved, error = to_model_height([1013.25] * 4, 1.0, [0, 500, -1, np.nan], 500.0)
    np.testing.assert_allclose(moved, [954.61, 1013.25, np.nan, np.nan], atol=0.01)
    assert error[0] > 3 and error[1] == 1

    def slope(z, p):
        return -9.80665 * p / (287.05 * (250 - 0.0065 * (z - 100)))

    expected = solve_ivp(slope, (400, 100), [95_000.0], rtol=1e-10).y[0, -1]
    assert to_model_height(95_000, 100, 400, 100, 250)[0] == pytest.approx(expected, rel=1e-8)
