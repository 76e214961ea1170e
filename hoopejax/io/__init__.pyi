from ._observations import read_observations as read_observations
from ._stations import read_stations as read_stations
