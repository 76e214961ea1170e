from ._diagnostics import diagnostics as diagnostics
from ._diagnostics import rank_histogram as rank_histogram
from ._estimates import hovmoller as hovmoller
from ._estimates import posterior as posterior
from ._estimates import time_series as time_series
from ._heat_maps import heat_maps as heat_maps
from ._maps import maps as maps
