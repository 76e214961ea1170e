import json
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="module", params=["short", pytest.param("whole", marks=pytest.mark.slow)])
def mauna_loa(request, tmp_path_factory):
    few = {"inflation": {"trend": [1.15, 1.6], "seasons": [1.05], "growth": [1.3]}}
    figure = tmp_path_factory.mktemp("mauna_loa") / "growth.png"
    main = runpy.run_path(str(EXAMPLES / "mauna_loa/growth_rate.py"))["main"]
    scores, rates = main(str(figure), **(few if request.param == "short" else {}))
    assert figure.exists()
    return request.param, scores, rates


def test_mauna_loa_forecasts_beat_persistence(mauna_loa):
    _, scores, rates = mauna_loa
    filters, simple = scores.iloc[:3], scores.iloc[3:]
    assert (filters.max() < simple.min()).all()
    assert rates["fixed growth rate"].std() < 1e-3
    # Growth slowed after Pinatubo and leapt in the El Niño of 1998.
    for method in ("HOOPE-RTC", "NOHOOPE"):
        assert rates[method]["1992":"1993"].mean() < rates["fixed growth rate"].mean()
        assert rates[method]["1998":"1998"].mean() > rates["fixed growth rate"].mean()


def test_mauna_loa_rates_follow_the_yearly_rise(mauna_loa, request):
    size, _, rates = mauna_loa
    if size == "whole":
        reason = "The inflation that is best for four-week forecasts gives a noisy rate."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    for method in ("HOOPE-RTC", "NOHOOPE"):
        assert rates[method].rolling(13).mean().corr(rates["rise over the past year"]) > 0.5


@pytest.mark.slow
def test_the_twin_of_a_vector_field_is_calibrated_and_beats_a_constant(command, tmp_path):
    done = command("run", EXAMPLES / "own_model/twin.toml", "--method", "rtc", "--out", "out")
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    # The true source has a mean of 2 and a standard deviation of 0.71.
    assert summary["climatology"]["mean"]["source"] == pytest.approx(2, abs=0.3)
    assert summary["calibration"]["problems"] == []
    scores = summary["methods"]["rtc"]
    assert scores["parameter_rmse"] < scores["parameter_constant_rmse"] / 2


def test_an_exponax_flow_is_followed_in_under_forty_lines():
    path = EXAMPLES / "exponax/kolmogorov_flow.py"
    assert len(path.read_text("utf-8").splitlines()) < 40
    found = runpy.run_path(str(path))
    assert found["error"] < 0.2 * found["climate_error"]
