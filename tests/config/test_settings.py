"""A setting means the same as a keyword, as a flag's text and in a file."""

import tomllib

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax._errors import spell_arguments
from hoopejax.cli._flags import as_flag
from hoopejax.config._filter import FilterSettings
from hoopejax.config._kinds import validate
from hoopejax.config._schema import FilterSection


def amended(letkf=None, **settings):
    return validate(FilterSettings, settings).amend(letkf or hj.LETKF())


@given(st.lists(st.floats(0.01, 10), min_size=1, max_size=2))
def test_numbers_mean_what_they_do_in_the_classes(numbers):
    expected = hj.LETKF(None, hj.Multiplicative(*numbers), relaxation=hj.RTPS(*numbers))
    for value in (numbers, np.array(numbers), ",".join(map(str, numbers)), *numbers[: 2 - len(numbers)]):
        assert eqx.tree_equal(amended(inflation=value, rtps=value), expected)
    section = validate(FilterSection, tomllib.loads(f"inflation = {numbers}\nrtps = {numbers}"))
    assert eqx.tree_equal(section.amend(hj.LETKF()), expected)


def test_what_is_not_given_is_kept():
    def letkf(taper, **options):
        return hj.LETKF(taper, hj.Adaptive(floor=1.1), **{"rotate": True, "gross_error": 5.0} | options)

    usual = letkf(hj.GaspariCohn(4.0, 0.5, max_observations=9))
    for settings, expected in [
        ({"radius": "2"}, letkf(hj.GaspariCohn(2.0, 0.5, max_observations=9))),
        ({"taper": "Gaussian", "vertical_radius": "none"}, letkf(hj.GaussianTaper(4.0, max_observations=9))),
        ({"radius": np.inf, "gross_error": "inf", "rotate": False}, letkf(None, gross_error=None, rotate=False)),
        ({"radius": "none", "rtpp": 0.5}, letkf(None, relaxation=hj.RTPP(0.5))),
    ]:
        assert eqx.tree_equal(amended(usual, **settings), expected), settings


def test_a_scheme_is_kept():
    letkf = amended(hj.LocalFilter(hj.ETKF(), hj.GaussianTaper(1.0)), radius=2, rtps=0.5)
    assert eqx.tree_equal(letkf, hj.LocalFilter(hj.ETKF(), hj.GaussianTaper(2.0), relaxation=hj.RTPS(0.5)))


@pytest.mark.parametrize(
    "settings",
    [
        *({"radius": value} for value in (0, "nan", True, "3,5", [1, 2])),
        *({"inflation": value} for value in (-1, "1,2,3", "1.5,nan", "inf", {}, hj.RTPS(0.5))),
        *({"max_observations": value} for value in (0, 2.5, "2.5", True)),
        {"rotate": "false"},
        {"rtps": 0.5, "rtpp": 0.5},
    ],
)
def test_an_error_names_the_keyword_or_the_flag(settings):
    name = next(iter(settings))
    with pytest.raises(hj.InputError, match=f"^(Both )?{name} "):
        amended(**settings)
    with pytest.raises(hj.InputError, match=f"^(Both )?{as_flag(name)} "), spell_arguments(as_flag):
        amended(**settings)


def test_a_decimal_comma_is_refused_and_one_factor_with_parameters_is_noted(caplog):
    with pytest.raises(hj.InputError, match="decimal point"):
        validate(FilterSettings, {"rtps": "0,9"}).check_pairs(has_parameters=False)
    validate(FilterSettings, {"inflation": "1,2"}).check_pairs(has_parameters=True)
    validate(FilterSettings, {"inflation": 1.1}).check_pairs(has_parameters=False)
    assert not caplog.text
    validate(FilterSettings, {"inflation": 1.1}).check_pairs(has_parameters=True)
    assert "inflation=(1.1, 1.1)" in caplog.text
