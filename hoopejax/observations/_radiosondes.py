"""A network like the world's radiosondes, made from a land mask."""

import numpy as np
from jaxtyping import ArrayLike, Float

from ..geometry._grid import Grid, point_coordinates, point_positions

_USUAL_COUNT = 416
_AT_SEA = 0.08  # The density of islands and ships, against that of stations on land.


def radiosonde_stations(grid: Grid, land_fraction: ArrayLike) -> Float[np.ndarray, "stations 2"]:
    """The longitudes and latitudes of 416 grid points, or of a quarter of a smaller grid's.

    They are dense on northern mid-latitude land, sparser on other land, and few at sea and in the Antarctic.
    Each is the point that is farthest from those before it, in units of the local spacing. Nothing is random.
    """
    lat, lon = point_coordinates(grid).values()
    by_latitude = np.where(lat < -60, 0.2, 1 + 3 * np.exp(-(((lat - 45) / 18) ** 2)))
    density = np.where(np.ravel(land_fraction) > 0.3, 1, _AT_SEA) * by_latitude
    points = point_positions(grid)
    squared_gap, chosen = np.full(len(lat), 4.0), []
    for _ in range(min(_USUAL_COUNT, len(lat) // 4)):
        # Rounded, so that every machine breaks ties alike.
        chosen.append(int((squared_gap * density).round(9).argmax()))
        squared_gap = np.minimum(squared_gap, ((points - points[:, chosen[-1], None]) ** 2).sum(0))
    return np.stack([lon, lat], 1)[sorted(chosen)]
