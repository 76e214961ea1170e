from ._lorenz import calibrate_lorenz96 as calibrate_lorenz96
from ._lorenz import sakov2008 as sakov2008
from ._lorenz import sakov2012 as sakov2012
from ._lorenz import two_scale_lorenz96 as two_scale_lorenz96
from ._speedy import calibrate_speedy as calibrate_speedy
from ._speedy import speedy as speedy
from ._speedy import speedy_climatology as speedy_climatology
