"""Small files as models write them, whose fields are known functions of the place."""

from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd

from hoopejax.io.model_files._description import Reading
from hoopejax.offline._placing import place_observations
from hoopejax.offline._predicting import forecast_observations
from hoopejax.offline._window import ForecastWindow
from hoopejax.offline._workers import Threads
from hoopejax.offline.files._describe import describe_ensemble
from tests.io.fortran_files import observation, write_obs_seq_text
from tests.offline.analyze_cases import options

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
OFFSETS = np.array([-1.0, 0.25, 0.75])  # Of the members. Their mean is 0.


class ModelFile:
    """Variables on their way to a file, or to a file for each member."""

    def __init__(self, **attributes):
        self.attributes, self.variables = attributes, {}

    def add(self, name, dimensions, values, **attributes):
        """A variable. If its first dimension is `member`, each file gets its own part."""
        self.variables[name] = dimensions.split(), np.asarray(values), attributes
        return self

    def axis(self, name, values, **attributes):
        return self.add(name, name, values, **attributes)

    def field(self, name, dimensions, mean, **attributes):
        """A variable whose members lie around `mean`."""
        return self.add(name, f"member {dimensions}", np.add.outer(OFFSETS, mean), **attributes)

    def without(self, *names):
        for name in names:
            del self.variables[name]
        return self

    def turned_over(self, dimension):
        """The same file with a dimension in the other order."""
        for name, (dimensions, values, attributes) in self.variables.items():
            if dimension in dimensions:
                self.variables[name] = dimensions, np.flip(values, dimensions.index(dimension)), attributes
        return self

    def write(self, path, member=None):
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts(self.attributes)
            for name, (dimensions, values, attributes) in self.variables.items():
                if member is not None and dimensions[:1] == ["member"]:
                    dimensions, values = dimensions[1:], values[member]
                for dimension in set(dimensions) - set(file.dimensions):
                    file.createDimension(dimension, values.shape[dimensions.index(dimension)])
                others = {key: value for key, value in attributes.items() if key != "_FillValue"}
                variable = file.createVariable(name, values.dtype, dimensions, fill_value=attributes.get("_FillValue"))
                variable[...] = values
                variable.setncatts(others)
        return path

    def write_members(self, folder):
        count = next(len(values) for dimensions, values, _ in self.variables.values() if dimensions[:1] == ["member"])
        return [self.write(folder / f"member{member}.nc", member) for member in range(count)]


def plain(lon=(10.0, 11, 12, 13), lat=(40.0, 41, 42)):
    """A file with a longitude-latitude grid."""
    return ModelFile().axis("lon", lon, **EAST).axis("lat", lat, **NORTH)


def slope(lon, lat):
    """A field by which half a cell of 0.1° is 0.3 or more."""
    return 10 * np.asarray(lon) + 7 * np.asarray(lat)


def bent(rows, columns):
    """The longitudes and latitudes at some rows and columns of a grid that is turned by about 30°."""
    j, i = np.meshgrid(rows, columns, indexing="ij")
    return 10 + 0.1 * i - 0.07 * j, 45 + 0.04 * i + 0.08 * j


def at(variable, lon, lat, **columns):
    """Observations, whose values do not matter unless they are given."""
    places = dict(zip(("lon", "lat"), np.broadcast_arrays(np.ravel(lon), np.ravel(lat)), strict=True))
    given = {"variable": variable, **places, "value": 0.0, "error_std": 1.0, **columns}
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    table = pd.DataFrame({name: np.broadcast_to(values, shape) for name, values in given.items()})
    return table.rename(columns={"hPa": "pressure (hPa)"})


def write_obs_seq(path, rows):
    """DART's text, from (kind, lon, lat, level, what the level is, value, error variance)."""
    codes = {"surface": -1, "level": 1, "pressure": 2, "height": 3}
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(row[0] for row in rows), 1)}
    observations = [
        observation(numbers[kind], (*np.radians([lon % 360, lat]), level, codes[vertical]), value, variance)
        for kind, lon, lat, level, vertical, value, variance in rows
    ]
    return write_obs_seq_text(path, {number: kind for kind, number in numbers.items()}, observations)


def compare(folder, model, *observations, kind=None, winds=None, **reading):
    """The members' mean at some observations, with their fates, the notes and the ensemble. Nothing is compiled."""
    paths = model.write_members(folder) if isinstance(model, ModelFile) else model
    if isinstance(reading.get("grid_file"), ModelFile):
        reading["grid_file"] = reading["grid_file"].write(folder / "grid.nc")
    if isinstance(observations[0], pd.DataFrame):
        pd.concat(observations).to_csv(folder / "observations.csv", index=False)
        observations = [folder / "observations.csv"]
    given = options(kind=kind, winds=winds)
    ensemble, table, notes = place_observations(describe_ensemble(paths, Reading(**reading)), observations, given)
    table["slot"] = 0.0
    predicted = forecast_observations(ForecastWindow([ensemble], np.zeros(1)), table, Threads(1), "Forecasts")
    return SimpleNamespace(
        mean=predicted.mean(0),
        members=predicted,
        fates=list(table["fate"]),
        notes=" ".join(ensemble.notes + notes),
        table=table,
        ensemble=ensemble,
    )
