"""`run river` on a made-up gauge with gaps and no temperature, whose rain is measured with errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hoopejax as hj
from tests.experiments.rivers.plain_gr4j import gr4j, weather

UNTIL, CHANGED = "2001-02-03", pd.Timestamp("2001-05-01")
FILTERS, BASELINES = ["rtc", "nohoope", "fixed"], ["ar1", "open_loop", "persistence"]


def gauge():
    table = pd.DataFrame({"date": pd.date_range("2000-01-01", periods=601), **weather(601)}).drop(columns="temperature")
    true_rain = table["precipitation"] * np.random.default_rng(1).lognormal(0, 0.2, 601)
    table["discharge"] = gr4j(true_rain, table["evapotranspiration"], 250, -1, 70, 2.1)
    table.loc[[*range(20), *range(200, 230), *range(440, 470), *range(596, 601)], "discharge"] = np.nan
    return table.round(dict.fromkeys(table.columns[1:], 4))


def run(table, folder, **options):
    table.to_csv(folder / "gauge.csv", index=False)
    options = {"calibrate_until": UNTIL, "method": ["rtc", "nohoope"], "members": 16, **options}
    outcome = hj.workflows.run("river", catchment=folder / "gauge.csv", out=folder / "out", **options)
    return outcome, pd.read_csv(outcome.out / "forecasts.csv", parse_dates=["date"])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run(gauge(), tmp_path_factory.mktemp("river"))


def test_every_day_after_calibration_is_forecast(finished):
    outcome, forecasts = finished
    assert list(forecasts) == ["method", "date", "lead", "mean", "spread"]
    assert list(forecasts["method"].unique()) == FILTERS + BASELINES
    assert (forecasts["mean"] >= 0).all()
    assert (forecasts["spread"] > 0).all()
    for (_, lead), rows in forecasts.groupby(["method", "lead"]):
        assert rows["date"].tolist() == pd.date_range(UNTIL, gauge()["date"].max())[lead:].tolist()
    assert {"hydrograph.png", "parameters.png", "rtc.nc", "climatology.nc"} <= {x.name for x in outcome.out.iterdir()}


def test_no_forecast_knows_a_later_discharge(finished, tmp_path):
    table = gauge()
    table.loc[table["date"] >= CHANGED, "discharge"] *= 3
    before, after = finished[1], run(table, tmp_path)[1]
    starts = before["date"] - pd.to_timedelta(before["lead"], "D")
    pd.testing.assert_frame_equal(before[starts < CHANGED], after[starts < CHANGED], check_exact=True)
    first = (starts == CHANGED) & (before["method"] != "open_loop")
    assert (after.loc[first, "mean"] > before.loc[first, "mean"]).all()


def test_the_scores_are_those_of_the_file(finished):
    outcome, forecasts = finished
    for (method, lead), rows in forecasts.merge(gauge()).dropna().groupby(["method", "lead"]):
        mean, spread, seen = (rows[name].to_numpy() for name in ("mean", "spread", "discharge"))
        parts = np.array([stats.pearsonr(mean, seen)[0], mean.std() / seen.std(), mean.sum() / seen.sum()])
        wanted = {"nse": 1 - ((mean - seen) ** 2).mean() / seen.var(), "kge": 1 - np.linalg.norm(parts - 1)}
        # The CRPS is twice the mean pinball loss over all quantiles.
        levels = (np.arange(2000)[:, None] + 0.5) / 2000
        misses = seen - (mean + spread * stats.norm.ppf(levels))
        wanted["crps"] = 2 * np.mean(misses * (levels - (misses < 0)))
        for name, value in wanted.items():
            assert outcome.scores[method][name][lead - 1] == pytest.approx(value, abs=1e-4)


def test_the_baselines_go_by_the_last_reading(finished):
    outcome, forecasts = finished
    table, means = gauge().set_index("date"), forecasts.set_index(["method", "lead", "date"])["mean"].sort_index()
    simulated = gr4j(table["precipitation"], table["evapotranspiration"], **outcome.scores["open_loop"]["tuned"])
    errors = table["discharge"] - simulated
    pairs = pd.concat([errors.shift(), errors], axis=1)[:UNTIL].iloc[400 // 3 + 1 :].dropna().to_numpy()
    factor = pairs[:, 0] @ pairs[:, 1] / (pairs[:, 0] @ pairs[:, 0])
    for start, read in ((420, 420), (442, 439)):
        day = table.index[start + 2]
        assert means["persistence", 2, day] == pytest.approx(table["discharge"].iloc[read])
        assert means["open_loop", 2, day] == pytest.approx(simulated[start + 2], rel=1e-4)
        corrected = simulated[start + 2] + factor ** (start + 2 - read) * errors.iloc[read]
        assert means["ar1", 2, day] == pytest.approx(corrected, rel=1e-3)


def test_the_filters_beat_the_open_loop_and_only_fixed_parameters_stand_still(finished):
    outcome, _ = finished
    one_day = {method: scores["nse"][0] for method, scores in outcome.scores.items()}
    assert min(map(one_day.get, FILTERS)) > max(one_day["open_loop"], one_day["persistence"])
    parameters = pd.read_csv(outcome.out / "parameters.csv").query("date > @UNTIL and parameter == 'x2'")
    moved = parameters.groupby("method")["mean"].agg(np.ptp)
    assert moved["fixed"] == 0
    assert moved["rtc"] > 1e-3
    assert moved["nohoope"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibrate_until": None}, "needs catchment"),
        ({"calibrate_until": "2001"}, "must be a day such as"),
        ({"calibrate_until": "31/12/2000"}, "must be a day such as"),
        ({"calibrate_until": "2001-08-23"}, "no day to forecast"),
        ({"calibrate_until": "2000-02-15"}, "leaves 26 days with a discharge"),
        ({"calibrate_until": "1990-02-15"}, "leaves 0 days"),
        ({"cycles": 10}, "does not apply to river"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(hj.InputError, match=message):
        run(gauge(), tmp_path, **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.reference
def test_hoope_beats_the_ar1_correction_on_a_real_river(reference, tmp_path):
    options = {"catchment": reference("real/rivers/K265401001.csv"), "calibrate_until": "2008-12-31"}
    scores = hj.workflows.run("river", out=tmp_path / "out", **options).scores
    for method in ("rtc", "pso"):
        assert np.greater(scores[method]["nse"], scores["ar1"]["nse"]).all()
        assert np.less(scores[method]["crps"], scores["ar1"]["crps"]).all()
    np.testing.assert_allclose(scores["pso"]["nse"], scores["rtc"]["nse"], atol=0.003)
