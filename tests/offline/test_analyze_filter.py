"""`analyze` with a filter object gives what `filter.analyse` gives on the same arrays, however it is tiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.offline import _tile
from tests.offline.analyze_cases import MEMBERS, RING, ring, ring_observations, save
from tests.offline.analyze_cases import analyze as analyze
from tests.offline.test_analyze_streaming import stop_after

GRID = hj.Grid.line(8, levels=[1.0, 2.0])
TAPER, CLIMATOLOGY = hj.GaussianTaper(0.7, 1.0), hj.Climatology({"F": np.linspace(7, 9, 8), "c": 1.0}, 0.5)
OBSERVED = pd.DataFrame(
    {"variable": [*"uvuvu"], "x": [0, 0.5, 1, 2.25, 3], "level": [1, 1.5, 2, 2, 1], "value": [1, -1, 40, 0.5, 2]}
).assign(error_std=0.7)


class Perturbed(hj.Scheme):
    """The stochastic EnKF, with a factor on its gain that is as long as the grid."""

    gain: np.ndarray
    needs_noise = True

    def increments(self, point):
        weighted = point.observed * point.weights
        matrix = (MEMBERS - 1) * jnp.eye(MEMBERS) + weighted @ point.observed.T
        misfits = point.innovation + point.noise - point.observed
        return self.gain.mean() * misfits @ weighted.T @ jnp.linalg.solve(matrix, point.anomalies)


def forecast():
    rng = np.random.default_rng(0)
    fields = {name: (("member", "level", "x"), rng.normal(size=(MEMBERS, 2, 8))) for name in "uv"}
    fields |= {"F": (("member", "x"), rng.normal(8, 1, (MEMBERS, 8))), "c": ("member", rng.normal(1, 1, MEMBERS))}
    return xr.Dataset(fields, {"level": [1.0, 2.0], "x": np.arange(8.0)})


FILTERS = {
    "fixed": hj.LETKF(
        TAPER,
        hj.Multiplicative({"u": np.linspace(1, 1.5, 8), "v": 1.2}, 1.4),
        hj.RTC(CLIMATOLOGY),
        relaxation=hj.RTPS({"u": 0.5, "v": 0.9}, 0.3),
        rotate=True,
        gross_error=5.0,
        updates={"u": hj.Update(every=0), "F": hj.Update(kinds="v", level=0)},
    ),
    "adaptive": hj.LETKF(
        TAPER,
        hj.Adaptive(1.1, 1.2, prior_std=0.2, floor=0.9, parameter_floor=1.25),
        hj.PSO(CLIMATOLOGY),
        relaxation=hj.RTPP(0.4, 0.6, keep_constraint=True),
        inflate="observed",
    ),
    "serial": hj.EAKF(TAPER, hj.Multiplicative({"u": np.linspace(1, 2, 16).reshape(2, 8), "v": 1.2}, 1.4)),
    "global, by kinds": hj.LETKF(
        None,
        hj.Multiplicative({"u": np.linspace(1, 1.5, 8), "v": 2.0}, 1.4),
        updates={"u": hj.Update(kinds="u"), "c": hj.Update(kinds="v")},
    ),
    "own scheme": hj.LocalFilter(
        Perturbed(np.linspace(0.5, 1, 8)), TAPER, hj.Multiplicative(1.1, 1.3), hj.PSO(CLIMATOLOGY), gross_error=5.0
    ),
}


@pytest.mark.parametrize("name", FILTERS)
def test_the_analysis_is_the_filters_own(name):
    filter, given = FILTERS[name], forecast()
    ensemble = hj.Ensemble(*({name: given[name].values for name in names} for names in ("uv", "Fc")))
    network = hj.Network(x=OBSERVED["x"].to_numpy(), level=OBSERVED["level"].to_numpy(), variable=[*"uvuvu"])
    with jax.enable_x64():
        row = hj.Observations(OBSERVED["value"].to_numpy(), 0.7, network=network)
        expected = jax.device_get(filter.analyse(ensemble, row, GRID, key=jax.random.key(3)))
    for memory in (None, "30kB"):  # One tile, and three.
        settings = {"filter": filter, "parameter": ["F", "c"], "seed": 3, "memory": memory, "cores": 1}
        outcome = hj.workflows.analyze(given, OBSERVED, surface="last", **settings)
        assert outcome.counts["used"] == expected.counts.used == 4 + (filter.gross_error is None)
        for field, members in (expected.ensemble.state | expected.ensemble.parameters).items():
            np.testing.assert_allclose(outcome.analysis[field], members, rtol=1e-10, atol=1e-10, err_msg=field)
        if name == "adaptive":
            for field, factors in (expected.inflation.state | expected.inflation.parameters).items():
                np.testing.assert_allclose(outcome.inflation[field], factors, rtol=1e-10)


def test_flags_build_the_same_filter(analyze):
    save(ring(), ring_observations())
    flags = "--parameter F --method pso --climatology 8,1 --inflation 1.2,1.5 --inflation-file i.nc --rtps 0.8,0.5"
    flags += " --inflation-prior-std 0.1 --keep-constraint --inflate observed --max-observations 2 --rotate --seed 7"
    filter = hj.LETKF(
        hj.GaussianTaper(1.5, max_observations=2),
        hj.Adaptive(1.2, 1.5, prior_std=0.1, parameter_rule="miyoshi"),
        hj.PSO(hj.Climatology(8.0, 1.0)),
        relaxation=hj.RTPS(0.8, 0.5, keep_constraint=True),
        rotate=True,
        inflate="observed",
    )
    outcome = hj.workflows.analyze(ring(), ring_observations(), filter=filter, parameter="F", period=8, seed=7)
    xr.testing.assert_identical(analyze(f"{RING} {flags}").result, outcome.analysis)
    xr.testing.assert_equal(xr.load_dataset("i.nc"), outcome.inflation)


def test_one_number_of_inflation_is_the_states_alone(analyze):
    save(ring(), ring_observations()[:0])
    run = analyze(f"{RING} --inflation 4 --parameter F")
    ratio = run.result.var("member") / ring().var("member")
    np.testing.assert_allclose(ratio[["u", "F"]].to_array().T, [[4, 1]] * 8)
    assert "the state alone" in run.err


class Shrink(hj.Scheme):
    share: np.ndarray

    def increments(self, point):
        return -self.share * point.anomalies


def test_a_stopped_analysis_notices_another_scheme(tmp_path, monkeypatch):
    def analyze(scheme, **more):
        settings = {"filter": hj.LocalFilter(scheme), "memory": "16kB", "cores": 1, "overwrite": True}
        return hj.workflows.analyze(ring(), ring_observations(), tmp_path / "a.nc", period=8, **settings, **more)

    def tiles_made(scheme):
        with monkeypatch.context() as patch:
            calls = stop_after(patch, _tile, "update_tile", 99)
            patch.setattr("hoopejax.offline._run.write_analysis", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
            with pytest.raises(KeyboardInterrupt):
                analyze(scheme)
        return len(calls)

    half, quarter = Shrink(np.array(0.5)), Shrink(np.array(0.25))
    assert [tiles_made(scheme) for scheme in (half, half, quarter)] == [2, 0, 2]
    with pytest.raises(hj.InputError, match="whose filter was"):
        analyze(half, resume=True)

    class Edited(hj.Scheme):
        share: np.ndarray

        def increments(self, point):
            return self.share * point.anomalies

    Edited.__name__ = Edited.__qualname__ = "Shrink"
    analyze(Edited(quarter.share))
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc")["u"].std("member"), 1.25 * ring()["u"].std("member"))


class OwnAnalyse(hj.LETKF):
    def analyse(self, *arguments, **options):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"filter": hj.LETKF(), "gross_error": 10.0}, "gross_error is a setting of the filter"),
        ({"filter": hj.LETKF(), "inflation_file": "i.nc"}, r"inflation=Adaptive\(\)"),
        ({"filter": hj.FourDVar(hj.StaticCovariance(1.0))}, "EAKF or LocalFilter, not FourDVar"),
        ({"filter": OwnAnalyse()}, "overrides analyse"),
        ({"filter": hj.LETKF(rotate=True)}, "Add seed"),
        ({"filter": hj.LocalFilter(Perturbed(np.ones(1)))}, "Perturbed draws random numbers"),
        ({"filter": hj.LETKF(gross_error=np.ones(3))}, "one number for all"),
        ({"filter": hj.LETKF(updates={"u": hj.Update(every=2)})}, "counts no cycles"),
        ({"filter": hj.LETKF(updates={"U": hj.Update(every=0)})}, "Did you mean 'u'"),
        ({"filter": hj.LETKF(updates={"u": hj.Update(level=0)})}, "no such level"),
        ({"filter": hj.LETKF(None, None, hj.RTC(CLIMATOLOGY))}, "Name them with parameter"),
        ({"filter": hj.LETKF(None, None, hj.PSO(CLIMATOLOGY, joint=True)), "parameter": "F"}, "tile by tile"),
        ({"filter": hj.LETKF(None, None, hj.RTC(hj.Climatology(8, 1, np.eye(8)))), "parameter": "F"}, "correlated"),
        ({"filter": hj.LETKF(None, hj.Multiplicative({"u": 1.1}))}, "needs them for 'u', 'F'"),
        ({"filter": hj.LETKF(None, hj.Multiplicative(np.ones(5)))}, r"the shape \(8,\) along 'x'"),
        ({"radius": 1, "keep_constraint": True}, "needs rtps or rtpp"),
        ({"radius": 1, "inflation_prior_std": 0.1}, "needs inflation='adaptive'"),
        ({"radius": 1, "max_local": 1, "max_observations": 2}, "Keep one"),
    ],
)
def test_what_has_no_meaning_is_refused(given, message):
    with pytest.raises(hj.InputError, match=message):
        hj.workflows.analyze(ring(), ring_observations(), **given)


def test_a_name_chooses_the_filter_and_its_constraint():
    settings = {"parameter": "F", "seed": 3, "cores": 1}
    named = {"method": "enkf-rtc", "climatology": (8, 1), "radius": "none", "gross_error": "none"}
    by_name = hj.workflows.analyze(ring(), ring_observations(), **named, **settings)
    filter = hj.EnKF(constraint=hj.RTC(hj.Climatology(8.0, 1.0)))
    by_object = hj.workflows.analyze(ring(), ring_observations(), filter=filter, **settings)
    xr.testing.assert_equal(by_name.analysis, by_object.analysis)
    with pytest.raises(hj.InputError, match="not IEnKS"):
        hj.workflows.analyze(ring(), ring_observations(), filter=hj.IEnKS())
