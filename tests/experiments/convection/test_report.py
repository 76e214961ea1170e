"""The report of a run of the paper's length, from made-up series, in which one method diverges at once."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.experiments._report import FinishedRun
from hoopejax.experiments.convection import _report as _speedy_report
from hoopejax.models.speedy import Boundary
from hoopejax.storage._report import ReportWriter

CYCLES = 1820


def test_seasons_the_constant_threshold_and_a_method_that_diverged(tmp_path, monkeypatch):
    model = hj.Speedy(Boundary.aquaplanet(), truncation=5)
    day = np.broadcast_to((np.arange(1, CYCLES + 1) / 4)[:, None, None], (CYCLES, *model.grid.shape))
    truth = hj.Truth({"q": np.broadcast_to(day[:, None], (CYCLES, 8, *model.grid.shape))}, {"qthr1": day})
    observations = hj.Observations(np.zeros((CYCLES, 1)), 1.0)
    experiment = hj.Experiment(model, hj.LETKF(), hj.Ensemble(None), observations, truth, spin_up=124)

    def result(cycles, error):
        rows = truth[[i for i in range(cycles) if i % 8 == 7 or i == CYCLES - 1]]
        names = ["state_rmse", "parameter_rmse", *(f"{name}_station_rmse" for name in "uvt")]
        return SimpleNamespace(
            state=hj.Series(rows.state, None, None, None),
            parameters=hj.Series(rows.parameters, None, None, None),
            smoothed=None,
            extra={name: np.full(cycles, error) for name in names},
            status=hj.Status(np.int32(-1 if cycles == CYCLES else 0), 0, False),
        )

    drawn, draw = {}, _speedy_report.threshold_maps
    monkeypatch.setattr(_speedy_report, "threshold_maps", lambda means, land: draw(drawn.update(means) or means, land))
    results = {"nohoope": result(4, np.nan), "rtc": result(CYCLES, 0.5)}
    scores = {method: {} for method in results}
    run = FinishedRun(experiment, {}, results, hj.Climatology(10.0, 1.0), scores)
    _speedy_report.report_twin(ReportWriter(tmp_path, {}), run)

    assert [float(season["HOOPE-RTC"].mean()) for season in drawn.values()] == pytest.approx([197, 379], abs=1)
    assert scores["rtc"]["parameter_climatology_rmse"] == pytest.approx(np.sqrt(np.mean((day[124:] - 10) ** 2)))
    assert scores["rtc"]["u_station_rmse"] == 0.5
    assert np.isnan(scores["nohoope"]["u_station_rmse"])
    assert xr.load_dataset(tmp_path / "nohoope.nc").attrs["diverged_at"] == 0
    assert xr.load_dataset(tmp_path / "rtc.nc")["time"].values[-1] == np.datetime64("1983-04-01")
    assert len(list(tmp_path.glob("*.png"))) == 4
