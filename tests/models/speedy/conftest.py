import dataclasses

import numpy as np
import pytest
import xarray as xr

from hoopejax.io import read_speedy_boundary
from hoopejax.models.speedy import Boundary


@pytest.fixture(scope="session")
def fortran(reference):
    """A function from a name such as "restart" to that output of the Fortran model."""
    return lambda name: xr.load_dataset(reference(f"speedy/{name}.nc"))


@pytest.fixture(scope="session")
def earth(reference):
    """The real boundary. Only tests on reference data use it, since it may have to be downloaded."""
    return read_speedy_boundary()


@pytest.fixture(scope="session")
def island():
    """A planet with one mountainous continent, snow, seasons and polar ice."""
    ocean = Boundary.aquaplanet()
    lat, lon = np.meshgrid(np.linspace(-87, 87, 48), np.arange(96) * 3.75, indexing="ij")
    hill = np.exp(-(((lat - 30) / 25) ** 2) - ((lon - 100) / 40) ** 2)
    summer = -np.cos(2 * np.pi * (np.arange(12)[:, None, None] + 0.5) / 12) * lat / 90
    polar = np.clip((np.abs(lat) - 60) / 25, 0, 1) + 0 * summer
    return dataclasses.replace(
        ocean,
        orography=2500 * hill**2,
        land_fraction=np.clip(3 * hill - 0.5, 0, 1),
        bare_albedo=0.15 + 0.3 * hill,
        land_temperature=ocean.sea_surface_temperature - 15 * hill**2 + 20 * summer,
        snow_depth=np.maximum(-200 * summer, 0),
        soil_wetness=0.6 + 0.3 * summer,
        sea_surface_temperature=ocean.sea_surface_temperature - polar * (15 - 8 * summer),
        sea_ice_fraction=polar,
    )
