"""`hoopejax analyze`. The expected values come from the Kalman filter's own formulas."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hoopejax import Climatology
from hoopejax.io import write_climatology
from tests.io.fortran_files import observation, write_miyoshi, write_obs_seq_binary, write_obs_seq_text
from tests.offline.analyze_cases import (
    FILES,
    MEMBERS,
    RING,
    SPHERE,
    ring,
    ring_observations,
    save,
    sphere,
    sphere_observations,
)
from tests.offline.analyze_cases import analyze as analyze


def taper(distance, radius):
    return np.where(distance < 2 * np.sqrt(10 / 3) * radius, np.exp(-((distance / radius) ** 2) / 2), 0)


def kalman(members, predicted, table, weights, inflation=1.0):
    """The mean and variance of one value after an update by observations whose precision is weighted."""
    scale = np.sqrt(weights) / table["error_std"].to_numpy()
    covariance = inflation * np.cov(members, predicted * scale[:, None])
    gain = np.linalg.solve(covariance[1:, 1:] + np.eye(len(table)), covariance[0, 1:])
    innovation = (table["value"].to_numpy() - predicted.mean(1)) * scale
    return members.mean() + gain @ innovation, covariance[0, 0] - gain @ covariance[0, 1:]


def moments(members):
    return float(members.mean()), float(members.var(ddof=1))


def ring_forecasts(ensemble):
    u = ensemble["u"].values
    return np.array([u[:, 0], u[:, 2], (u[:, 7] + u[:, 0]) / 2])


def ring_weights(x):
    apart = np.abs(ring_observations()["x"].to_numpy() - x)
    return taper(np.minimum(apart, 8 - apart), 1.5)


@pytest.mark.reference
@pytest.mark.parametrize("case", ["ring", "sphere"])
def test_reference_analyses(analyze, reference, case):
    expected = xr.load_dataset(reference(f"letkf/{case}_expected.nc"))
    shutil.copyfile(reference(f"letkf/{case}_ensemble.nc"), "e.nc")
    shutil.copyfile(reference(f"letkf/{case}_observations.csv"), "o.csv")
    flags = " ".join(f"--{name} {value}" for name, value in expected.attrs.items())
    for more in ("", "--overwrite --inflation-file i.nc --inflation-floor 1e-9"):
        run = analyze(f"{FILES} {flags} {more}")
        assert run.counts == (len(pd.read_csv("o.csv")), 0, 0, 0)
        for name, field in expected.drop_vars("next_inflation").items():
            np.testing.assert_allclose(run.result[name], field, rtol=0, atol=1e-9 * field.std("member").mean())
    for factors in xr.load_dataset("i.nc").values():
        np.testing.assert_allclose(factors, expected["next_inflation"], rtol=1e-12)


def test_a_sphere_with_pressure_levels(analyze):
    ensemble, table = sphere(), sphere_observations()
    save(ensemble, table)
    run = analyze(SPHERE)
    assert run.counts == (4, 0, 0, 0)
    closed = xr.concat([ensemble, ensemble.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    closed = closed.assign_coords(plev=np.log(closed["plev"]))
    heights = np.log(table["level"].fillna(1000).to_numpy())
    predicted = np.array(
        [
            closed.interp(lon=o.lon, lat=o.lat, plev=z)[o.variable]
            for o, z in zip(table.itertuples(), heights, strict=True)
        ]
    )
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T)
    for name in ("t", "ps"):
        for index in np.ndindex(ensemble[name].shape[1:]):
            before, after = (data[name][(slice(None), *index)] for data in (ensemble, run.result))
            here_lon, here_lat = np.radians([before.lon, before.lat])
            haversine = (
                np.sin((lat - here_lat) / 2) ** 2 + np.cos(lat) * np.cos(here_lat) * np.sin((lon - here_lon) / 2) ** 2
            )
            weights = taper(2 * 6371 * np.arcsin(np.sqrt(haversine.clip(0, 1))), 3000)
            weights *= taper(np.abs(heights - np.log(float(before.coords.get("plev", 1000)))), 0.4)
            np.testing.assert_allclose(
                moments(after), kalman(before.values, predicted, table, weights, 1.1), rtol=1e-10
            )


@pytest.mark.parametrize("radius", [25.0, np.inf])
def test_a_plane_stored_with_x_first(analyze, radius):
    values = np.random.default_rng(2).normal(size=(3, 2, MEMBERS))
    ensemble = xr.Dataset(
        {"h": (("x", "y", "ens"), values)}, {"x": ("x", [0.0, 10, 30], {"units": "km"}), "y": [5.0, 0]}
    )
    table = pd.DataFrame({"variable": "h", "x (m)": [20e3, 31e3], "y": 5, "value": 1, "error_std": 0.5})
    save(ensemble, table)
    run = analyze(f"{FILES} --radius {radius}")
    assert run.counts == (1, 0, 0, 1)
    weights = taper(np.hypot([20.0], 5), radius)
    expected = kalman(values[0, 1], values[1:, 0].mean(0)[None], table[:1], weights)
    np.testing.assert_allclose(moments(run.result["h"][0, 1]), expected, rtol=1e-12)


def test_many_layers_share_a_columns_weights(analyze):
    layers = np.random.default_rng(4).normal(size=(MEMBERS, 20, 8))
    ensemble = ring().assign(s=(("member", "level", "x"), layers))
    save(ensemble, ring_observations())
    result = analyze(RING, "--inflation", 1.2).result
    for level, x in np.ndindex(20, 8):
        expected = kalman(layers[:, level, x], ring_forecasts(ensemble), ring_observations(), ring_weights(x + 1), 1.2)
        np.testing.assert_allclose(moments(result["s"][:, level, x]), expected, rtol=1e-12, atol=1e-12)


def test_single_numbers_need_no_grid(analyze):
    x, z = np.random.default_rng(3).normal(size=(2, MEMBERS))
    table = pd.DataFrame({"variable": ["001"], "value": 1, "error_std": 0.5})
    save(xr.Dataset({"001": ("member", x), "NA": ("member", z)}), table)
    np.testing.assert_allclose(moments(analyze(FILES).result["NA"]), kalman(z, x[None], table, 1.0), rtol=1e-12)


ENSEMBLES = {
    "descending": lambda e: e.isel(lat=slice(None, None, -1), plev=slice(None, None, -1)),
    "west of Greenwich": lambda e: e.assign_coords(lon=(e.lon + 180) % 360 - 180).sortby("lon"),
    "transposed": lambda e: e.transpose("lon", "plev", "member", "lat").assign(
        ps=e.ps.transpose("lat", "lon", "member")
    ),
    "one time": lambda e: e.expand_dims(time=[np.datetime64("2024-01-01", "s")]),
    **{name: lambda e, name=name: e.rename(member=name) for name in ("ens", "number", "Realization")},
    "long names": lambda e: e.rename(lon="Longitude", lat="Latitude"),
}


@pytest.mark.parametrize("form", ENSEMBLES)
def test_other_layouts_of_the_ensemble_give_the_same_analysis(analyze, form):
    save(sphere(), sphere_observations())
    expected = ENSEMBLES[form](analyze(SPHERE).result)
    ENSEMBLES[form](sphere()).to_netcdf("e.nc")
    xr.testing.assert_allclose(analyze(SPHERE, "--overwrite").result, expected, rtol=1e-12)


def _as_typed(table):
    table = table.assign(lon=(table["lon"] + 180) % 360 - 180, level=table["level"] * 100, Time="1/2/2024")
    table = table.rename(columns={"lon": "Longitude ", "level": "Pressure [Pa]", "error_std": "Error Std"})
    Path("o.csv").write_text("Données\n\n" + table.to_csv(sep=";", decimal=",", index=False), "cp1252")


def _in_other_units(table):
    table = table.assign(units=["hPa", "degC", "degC", "degC"], variable=table["variable"].str.upper())
    table.loc[0, ["value", "error_std"]] /= 100
    table.loc[1:, "value"] -= 273.15
    table.to_csv("o.csv")


def _as_dart(write):
    def convert(table):
        sequence = [
            observation(
                1 + (o.variable == "t"),
                (*np.radians([o.lon, o.lat]).tolist(), *where),
                o.value,
                o.error_std**2,
            )
            for o in table.itertuples()
            for where in [(o.level * 100, 2) if o.variable == "t" else (10.0, -1)]
        ]
        write(Path("o.csv"), {1: "LAND_SFC_PRESSURE", 2: "ACARS_TEMPERATURE"}, sequence)
        return ["--kind", "*_TEMPERATURE=t", "--kind", "LAND_SFC_PRESSURE=ps"]

    return convert


def _as_miyoshi(table):
    records = table.assign(variable=[14593, 3073, 3073, 3073]).fillna(0).to_numpy(copy=True)
    records[0, 4:] /= 100
    write_miyoshi("o.csv", records, ">")


OBSERVATIONS = {
    "typed": _as_typed,
    "units": _in_other_units,
    "netcdf": lambda table: table.astype({"variable": object}).to_xarray().to_netcdf("o.csv"),
    "obs_seq text": _as_dart(write_obs_seq_text),
    "obs_seq binary": _as_dart(write_obs_seq_binary),
    "miyoshi": _as_miyoshi,
}


@pytest.mark.parametrize("form", OBSERVATIONS)
def test_other_files_of_observations_give_the_same_analysis(analyze, form):
    save(sphere(), sphere_observations())
    expected = analyze(SPHERE).result
    flags = OBSERVATIONS[form](sphere_observations()) or []
    xr.testing.assert_allclose(analyze(SPHERE, "--overwrite", *flags).result, expected, rtol=1e-12)


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "utf-16"])
def test_a_code_page_can_be_named(analyze, encoding):
    save(ring().rename(u="ветер[1]"), ring_observations())
    ring_observations().assign(variable="ветер[1]").to_csv("o.csv", encoding=encoding)
    assert analyze(RING, "--encoding", encoding).counts == (3, 0, 0, 0)


def test_darts_ring_starts_at_the_first_point_and_its_quality_counts(analyze):
    save(ring(), ring_observations())
    expected = analyze(RING).result
    sequence = [observation(-1, ((o.x - 1) / 8,), o.value, o.error_std**2) for o in ring_observations().itertuples()]
    write_obs_seq_text(Path("o.csv"), {}, [*sequence, observation(-1, (0.5,), quality=15.0)])
    run = analyze(RING, "--overwrite", "--kind", "IDENTITY_*=u")
    assert run.counts == (3, 0, 1, 0)
    xr.testing.assert_allclose(run.result, expected, rtol=1e-12)


def test_a_file_for_each_member(analyze):
    save(ring(), ring_observations())
    expected = analyze(RING).result
    for member in range(MEMBERS):
        Path(f"run [1]/{member}").mkdir(parents=True)
        one = ring().isel(member=member).assign(edges=("edge", np.arange(9.0)), seconds=0.5 * member)
        one.to_netcdf(f"run [1]/{member}/restart.nc")
    flags = "--observations o.csv --radius 1.5 --period 8"
    analyze(flags, "--output", "by_pattern", "--ensemble", "run [1]/*/restart.nc")
    run = analyze(flags, "--output", "by_shell", "--ensemble", *sorted(Path("run [1]").glob("*/*")))
    assert "'seconds' does not lie on the grid" in run.err
    for folder in ("by_pattern", "by_shell"):
        for member in range(MEMBERS):
            one = expected.isel(member=member).assign(edges=("edge", np.arange(9.0)), seconds=0.5 * member)
            xr.testing.assert_identical(xr.load_dataset(f"{folder}/{member}/restart.nc"), one)
    ring().isel(member=0, x=slice(None, None, -1)).to_netcdf("flipped.nc")
    run = analyze(flags, "--output", "c", "--ensemble", "e.nc", "flipped.nc", status=2)
    assert "flipped.nc has other coordinates along 'x'" in run.err


def _structure(path):
    def attributes(holder):
        return [(name, repr(holder.getncattr(name))) for name in holder.ncattrs()]

    with netCDF4.Dataset(path) as file:
        variables = [(n, v.dtype, v.dimensions, v.filters(), attributes(v)) for n, v in file.variables.items()]
        return file.data_model, attributes(file), list(file.dimensions), variables


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_types_attributes_and_masks_are_kept(analyze, format):
    ensemble = sphere().assign(steps=("member", np.arange(MEMBERS, dtype="i4")))
    ensemble["t"][:, 0, 0, 2] = ensemble["ps"][:, 0, 0] = ensemble["ps"][1, 3, 3] = np.nan
    packed = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32767}
    encoding = {"t": packed, "ps": {"dtype": "f4", "_FillValue": -999.0, "zlib": format == "NETCDF4"}}
    save(ensemble, sphere_observations(), format=format, encoding=encoding)
    before, forecast = Path("e.nc").read_bytes(), xr.load_dataset("e.nc")
    run = analyze(SPHERE)
    assert Path("e.nc").read_bytes() == before
    assert _structure("a.nc") == _structure("e.nc")
    xr.testing.assert_equal(run.result.isnull(), forecast.isnull())
    xr.testing.assert_equal(run.result["ps"][:, 3, 3], forecast["ps"][:, 3, 3])
    xr.testing.assert_equal(run.result["steps"], forecast["steps"])
    forecast.astype(float).drop_encoding().to_netcdf("e.nc")
    exact = analyze(SPHERE, "--overwrite").result
    np.testing.assert_allclose(run.result["t"], exact["t"], rtol=0, atol=0.001 / 2)
    np.testing.assert_array_equal(run.result["ps"], exact["ps"].astype("f4"))


def test_an_analysis_beyond_the_packed_range_is_repacked_and_a_valid_range_holds(analyze):
    ensemble = ring()
    ensemble["F"].attrs["valid_max"] = highest = float(ensemble["F"].max())
    scale = float(abs(ensemble["u"]).max()) / 32000
    save(
        ensemble,
        ring_observations(),
        encoding={"u": {"dtype": "i2", "scale_factor": scale, "_FillValue": -32768}},
    )
    run = analyze(RING, "--inflation", 25)
    assert "new scale_factor" in run.err and "'F' went beyond its valid range" in run.err
    xr.load_dataset("e.nc").drop_encoding().drop_attrs().to_netcdf("e.nc")
    exact = analyze(RING, "--inflation", 25, "--overwrite").result
    np.testing.assert_allclose(run.result["u"], exact["u"], rtol=0, atol=run.result["u"].encoding["scale_factor"] / 2)
    np.testing.assert_array_equal(run.result["F"], exact["F"].clip(max=highest))


def test_every_row_is_accounted_for(analyze):
    ensemble = ring()
    ensemble["u"][:, 5] = np.nan
    table = ring_observations().assign(x=[1, 3, 5], time=1.0)
    save(ensemble, table)
    expected = analyze(f"{FILES} --radius 1.5").result
    rows = "u,2,,1,1 u,,1,1,1 u,2,-999,1,1 u,2,1e3,1,1 u,0.5,1,1,1 u,5.5,1,1,1 gps,2,1,1,1 u,2,1,1,2"
    Path("more.csv").write_text("\n".join([",".join(table), *rows.split()]))
    run = analyze(
        f"{FILES} --radius 1.5 --overwrite --observations more.csv --missing-value -999 --skip gps --start 1 --end 2"
    )
    assert run.counts == (3, 3, 1, 2, 2)
    assert all(f"more.csv, row {row}" in run.err for row in (3, 5, 6))
    xr.testing.assert_allclose(run.result, expected, rtol=1e-12)


@pytest.mark.parametrize("flags", ["", "--start 2024-01-01 --inflation-file i.nc"])
def test_no_observations_leave_only_the_inflation(analyze, flags):
    save(ring(), ring_observations()[:0])
    run = analyze(f"{RING} --inflation 4 {flags}")
    assert run.counts == (0, 0, 0, 0)
    xr.testing.assert_allclose(run.result, 2 * ring() - ring().mean("member"), rtol=1e-12)


@pytest.mark.parametrize("method", ["pso", "rtc"])
def test_hoope_holds_a_parameter_to_its_climatology(analyze, method):
    ensemble = ring()
    save(ensemble, ring_observations()[:1].assign(value=np.nan))
    flags = f"{RING} --parameter F --method {method} --inflation 1.2,2 --overwrite --climatology"
    result = analyze(flags, "5,0.5").result
    prior = 2 * ensemble["F"].var("member", ddof=1)
    variance = 1 / (1 / prior + 1 / 0.25)
    np.testing.assert_allclose(result["F"].var("member", ddof=1), variance, rtol=1e-12)
    np.testing.assert_allclose(
        result["F"].mean("member"), variance * (ensemble["F"].mean("member") / prior + 20), rtol=1e-12
    )
    Path("summary.json").write_text('{"format_version": 1, "climatology": {"mean": 5, "std": 0.5}}')
    xr.Dataset({"F_mean": ("x", np.full(8, 5.0)), "F_std": 0.5}).to_netcdf("c.nc")
    write_climatology(Climatology({"F": 5.0, "G": 0.0}, {"F": 0.5, "G": 1.0}), "calibrated.nc")
    for source in ("F=5,0.5", "summary.json", "F=c.nc", "calibrated.nc"):
        xr.testing.assert_identical(analyze(flags, source).result, result)


def test_a_parameter_with_one_value_sees_every_observation(analyze):
    ensemble = ring().assign(F=ring()["F"].mean("x"))
    save(ensemble, ring_observations())
    expected = kalman(ensemble["F"].values, ring_forecasts(ensemble), ring_observations(), 1.0)
    np.testing.assert_allclose(moments(analyze(RING, "--parameter", "F").result["F"]), expected, rtol=1e-12)


def test_adaptive_inflation_carries_over(analyze):
    table = ring_observations().assign(value=[3, -4, 3])
    save(ring(), table)
    flags = f"{RING} --inflation adaptive --inflation-file i.nc --overwrite"
    analyze(flags)
    first = xr.load_dataset("i.nc")
    assert first.attrs["format_version"] == 1 and first["u"].max() > 1.01
    ring().isel(x=slice(None, None, -1)).to_netcdf("e.nc")
    result = analyze(flags, "--variable", "u").result
    for x in first["x"].values:
        factor = float(first["u"].sel(x=x))
        expected = kalman(ring()["u"].sel(x=x).values, ring_forecasts(ring()), table, ring_weights(x), factor)
        np.testing.assert_allclose(moments(result["u"].sel(x=x)), expected, rtol=1e-10)
    second = xr.load_dataset("i.nc").sortby("x")
    assert second["u"].max() > first["u"].max()
    xr.testing.assert_equal(second["F"], first["F"])


def test_an_inflation_file_of_version_1_stays_readable(analyze):
    save(ring(), ring_observations()[:0])
    attributes = {"content": "adaptive inflation", "format_version": 1}
    stored = xr.Dataset({"u": ("x", np.arange(1.0, 9))}, {"x": np.arange(1.0, 9)}, attributes)
    stored.to_netcdf("i.nc")
    result = analyze(RING, "--inflation-file", "i.nc").result
    np.testing.assert_allclose(result["u"].var("member") / ring()["u"].var("member"), stored["u"], rtol=1e-12)
    for other, message in (
        (stored.assign_attrs(format_version=99), "Upgrade"),
        (stored.isel(x=[0, 1]), "another grid"),
    ):
        other.to_netcdf("i.nc")
        assert message in analyze(RING, "--overwrite", "--inflation-file", "i.nc", status=2).err


@settings(max_examples=10)
@given(order=st.permutations(range(MEMBERS)), shift=st.integers(-1000, 1000), turns=st.sampled_from([0, -2]))
def test_members_units_and_turns_round_the_ring_do_not_matter(analyze, order, shift, turns):
    table = ring_observations()
    save(ring(), table)
    expected = analyze(RING, "--overwrite").result.isel(member=order) + shift
    save(
        ring().isel(member=order) + shift,
        table.assign(x=table["x"] + 8 * turns, value=table["value"] + shift),
    )
    xr.testing.assert_allclose(analyze(RING, "--overwrite").result, expected, rtol=0, atol=1e-10)


def test_big_endian_values_groups_and_a_ring_of_longitudes(analyze):
    save(ring(), ring_observations())
    expected = analyze(RING).result
    with netCDF4.Dataset("e.nc", "w") as file:
        file.createGroup("log").createVariable("steps", "i4")[...] = 7
        for name, size in (("member", MEMBERS), ("lon", 8)):
            file.createDimension(name, size)
        file.createVariable("lon", "f4", "lon")[:] = ring()["x"].values
        for name, field in ring().items():
            file.createVariable(name, ">f8", ("member", "lon"), endian="big")[:] = field.values
    run = analyze(RING, "--overwrite")
    np.testing.assert_array_equal(run.result["u"], expected["u"])
    assert xr.load_dataset("a.nc", group="log")["steps"] == 7
    assert "groups 'log' are copied" in run.err and "in degrees, not km" in run.err
