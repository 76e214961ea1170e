"""SPEEDY, an atmosphere of intermediate complexity (Molteni 2003)."""

from ._boundary import Boundary
from ._clouds import Clouds
from ._condensation import Condensation
from ._convection import Convection
from ._damping import Damping
from ._longwave import Longwave
from ._physics import Physics
from ._shortwave import Shortwave
from ._slabs import Slabs
from ._speedy import Speedy
from ._surface_fluxes import SurfaceFluxes
from ._vertical_diffusion import VerticalDiffusion

__all__ = [
    "Boundary",
    "Clouds",
    "Condensation",
    "Convection",
    "Damping",
    "Longwave",
    "Physics",
    "Shortwave",
    "Slabs",
    "Speedy",
    "SurfaceFluxes",
    "VerticalDiffusion",
]
