import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hoopejax as hj
from hoopejax._errors import table_number
from hoopejax.diagnostics._statistics import squared_innovations

FIVE = st.lists(st.floats(-3, 3, width=32), min_size=5, max_size=5).map(np.array)
CRPS, RANKS = jax.jit(hj.crps), jax.jit(hj.rank_histogram)


@given(FIVE, st.floats(-4, 4), st.sampled_from([None, 0.3, 1.0]))
def test_crps_is_the_integral_that_defines_it(members, value, error_std):
    x = np.linspace(-10, 10, 40_001)
    below = members[:, None] <= x if error_std is None else stats.norm.cdf(x, members[:, None], error_std)
    expected = np.trapezoid((below.mean(0) - (x >= value)) ** 2, x)
    assert CRPS(members, value, error_std) == pytest.approx(expected, abs=1e-3)


@given(FIVE, st.floats(-4, 4))
def test_ranks_are_those_of_members_with_random_errors(members, value):
    noisy = members + np.random.default_rng(0).normal(0, 0.7, (40_000, 5))
    expected = np.bincount((noisy < value).sum(1), minlength=6) / len(noisy)
    np.testing.assert_allclose(RANKS(members, value, 0.7), expected, atol=0.012)


def test_members_drawn_like_the_truth_give_a_flat_histogram():
    rng = np.random.default_rng(0)
    members, values = rng.normal(size=(4, 20_000)), rng.normal(size=20_000) + rng.normal(0, 2, 20_000)
    np.testing.assert_allclose(RANKS(members, values, 2.0), 4000, atol=3 * np.sqrt(4000))


def test_ties_are_shared_and_gaps_left_out():
    members, values = np.tile([[0.0], [0.0], [2.0]], 4), np.array([0, 1, 5, np.nan])
    np.testing.assert_allclose(RANKS(members, values), [1 / 3, 1 / 3, 4 / 3, 1], rtol=1e-6)
    assert np.isnan(CRPS(members, values)).tolist() == [False, False, False, True]
    with pytest.raises(hj.InputError, match="first axis"):
        hj.crps(members.T, values)


GROWTH, CYCLES, MEMBERS = 1.2, 8000, 12
MODEL = hj.StepModel(lambda x, *_: GROWTH * x, grid=hj.Grid.line(2))


def recorded(assumed, inflation=1.0):
    """An unstable linear model whose truth is zero, with errors of 1. The second point has gaps."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(CYCLES, 2))
    values[::5, 1] = np.nan
    network = hj.Network(x=[0, 1], variable=["whole", "$gappy$"])
    return hj.assimilate(
        MODEL,
        hj.LETKF(inflation=hj.Multiplicative(inflation)),
        hj.Ensemble(rng.normal(size=(MEMBERS, 2))),
        hj.Observations(values, assumed, network=network),
        save=hj.Save(extra=hj.departures(MODEL)),
    ).extra


def test_an_optimal_filter_is_consistent():
    found = hj.diagnose(recorded(1.0), spin_up=100)
    whole = found["whole"]
    assert (whole.count, found["$gappy$"].count) == (7900, 6320)
    # The steady Riccati solution is a forecast variance of GROWTH² - 1. The margins are 3 standard errors.
    assert whole.spread == pytest.approx(np.sqrt(GROWTH**2 - 1), rel=1e-3)
    assert whole.rms == pytest.approx(GROWTH, rel=0.025)
    assert whole.desroziers_spread == pytest.approx(whole.spread, rel=0.025)
    assert whole.crps == pytest.approx(GROWTH / np.sqrt(np.pi), rel=0.03)
    for one in found.values():
        assert one.consistency == pytest.approx(1, abs=0.055)
        assert one.desroziers_error_std == pytest.approx(1, abs=0.03)
        assert abs(one.bias) < 0.05
        assert abs(one.autocorrelation) < 0.045
        np.testing.assert_allclose(one.actual_rms, one.expected_rms, rtol=0.09)
        assert one.rank_histogram.sum() == pytest.approx(one.count, rel=1e-4)


def test_an_error_that_is_too_small_is_found():
    found = hj.diagnose(recorded(0.5), spin_up=100)["whole"]
    assert found.consistency == pytest.approx(4, rel=0.05)
    assert found.desroziers_error_std == pytest.approx(1, abs=0.03)
    assert min(found.rank_histogram[[0, -1]]) > 2 * found.rank_histogram[MEMBERS // 2]


def test_too_much_inflation_is_found():
    found = hj.diagnose(recorded(1.0, inflation=2.0), spin_up=100)["whole"]
    assert found.spread == pytest.approx(np.sqrt(2 * GROWTH**2 - 1), rel=1e-3)
    assert found.consistency < 0.8
    assert found.autocorrelation < -0.2


def test_the_figures_show_the_numbers(tmp_path):
    departures = recorded(1.0)
    figure, whole = (
        hj.plots.diagnostics(departures, spin_up=100),
        hj.diagnose(departures, spin_up=100)["whole"],
    )
    figure.savefig(tmp_path / "diagnostics.png", dpi=80)
    assert len(figure.axes) == 8
    np.testing.assert_allclose(figure.axes[6].lines[0].get_ydata(), whole.actual_rms)
    bars = hj.plots.rank_histogram([1, 3]).axes[0].patches
    assert [bar.get_height() for bar in bars] == [0.25, 0.75]
    with pytest.raises(hj.InputError, match="departures"):
        hj.diagnose(None)


@pytest.mark.parametrize("relative_to", ["forecast", "observed"])
def test_an_error_that_grows_with_the_value_counts_in_full(relative_to):
    """A level of 50 is read with an error of 4%, or 2. The floor alone would be a hundredth of that."""
    rng, still = np.random.default_rng(0), hj.StepModel(lambda x, *_: x)
    values = rng.normal(50, 2, (4000, 1))
    values[::7] = np.nan
    observations = hj.Observations(values, 0.02, relative_error=0.04, relative_to=relative_to)
    save = hj.Save(extra=lambda cycle: (hj.departures(still)(cycle), squared_innovations(cycle)))
    ensemble = hj.Ensemble(rng.normal(50, 1, (MEMBERS, 1)))

    departures, squares = hj.assimilate(still, hj.LETKF(), ensemble, observations, save=save).extra

    found = hj.diagnose(departures, spin_up=100)["all"]
    assert found.error_std == pytest.approx(2, rel=0.01)
    assert found.consistency == pytest.approx(1, abs=3 * np.sqrt(2 / found.count))
    assert found.crps == pytest.approx(2 / np.sqrt(np.pi), rel=0.04)
    expected = np.nansum(np.square(departures.innovation) / (0.02**2 + (0.04 * values) ** 2))
    np.testing.assert_allclose(squares.sum(0), [expected, np.isfinite(values).sum()], rtol=1e-4)


@given(st.floats(1e-12, 1e6), st.sampled_from([-1, 1]))
def test_a_table_shows_two_digits_of_a_score_in_any_units(size, sign):
    assert float(table_number(sign * size)) == pytest.approx(sign * size, rel=0.051, abs=0)
