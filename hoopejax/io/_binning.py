"""Users find binning in `hoopejax.io`, beside the readers whose tables it takes."""

from ..screening._binning import Binned, bin_observations

__all__ = ["Binned", "bin_observations"]
