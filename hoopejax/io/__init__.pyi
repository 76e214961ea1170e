from ._observations import read_observations as read_observations
from ._speedy_boundary import read_speedy_boundary as read_speedy_boundary
from ._speedy_output import speedy_dataset as speedy_dataset
from ._stations import read_stations as read_stations
