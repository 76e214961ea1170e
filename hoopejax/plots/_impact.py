"""The impact of the observations, by kind and place."""

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from .._errors import InputError
from ..cycle._impact import Impact
from ._style import ESTIMATE, OTHER, wrapped_panels


def impact(found: Impact) -> Figure:
    """The mean impact in one analysis: of each kind of observation in all, and of each kind at each place.

    Args:
        found: From `observation_impact`.
    """
    if not isinstance(found, Impact) or found.impact.ndim != 2:
        raise InputError("Give what one call of observation_impact returned.")
    shares, network = np.asarray(found.impact, float) / len(found.impact), found.network
    used = ~np.isnan(shares)
    labels = getattr(network, "variable", None)
    labels = np.broadcast_to("all" if labels is None else labels, shares.shape)
    coordinates = {"observation": np.arange(shares.shape[1])} if network is None else network.coordinates
    places = np.stack([np.broadcast_to(values, shares.shape) for values in coordinates.values()], -1)
    kinds = np.unique(labels).tolist()
    figure, (bars, *panels) = wrapped_panels(1 + len(kinds), (4.0, 3.0), (0.3, 0.2))
    totals = np.array([shares[used & (labels == kind)].sum() for kind in kinds])
    bars.barh(kinds, totals, color=np.where(totals < 0, OTHER, ESTIMATE))
    bars.axvline(0, color="black", linewidth=0.8)
    bars.locator_params("x", nbins=4)
    bars.set_xlabel("change in the error (below 0 helps)")
    bars.set_title("by kind", loc="left", fontsize="medium")
    for axes, kind in zip(panels, kinds, strict=True):
        chosen = used & (labels == kind)
        sites, index = np.unique(places[chosen], axis=0, return_inverse=True)
        sums = np.bincount(index.ravel(), shares[chosen], len(sites))
        if len(coordinates) == 1:
            axes.vlines(sites[:, 0], 0, sums, color=np.where(sums < 0, OTHER, ESTIMATE), linewidth=2)
            axes.axhline(0, color="black", linewidth=0.8)
        else:
            across, up = (sites[:, list(coordinates).index(name)] for name in _axis_names(coordinates))
            dots = axes.scatter(across, up, 18, sums, cmap="RdBu_r", norm=CenteredNorm(), edgecolors="grey", lw=0.3)
            figure.colorbar(dots, ax=axes, label="change in the error")
        axes.set(**dict(zip(("xlabel", "ylabel"), _axis_names(coordinates), strict=True)))
        axes.set_title(kind, loc="left", fontsize="medium")
    return figure


def _axis_names(coordinates: dict) -> list[str]:
    names = sorted(coordinates, reverse="lon" in coordinates)
    return [*names, "change in the error"][:2]
