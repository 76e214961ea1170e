"""A sweep's scores over two settings."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .._errors import InputError
from ._style import OTHER


def heat_maps(scores: xr.DataArray, *, larger_is_better: bool = False) -> Figure:
    """One map per panel with its best cell starred, as in the paper's Figures 3-6. Diverged (NaN) cells are blank.

    If one of the two settings has a single value, each panel is a curve along the other.

    Args:
        scores: A variable of a sweep. Its last two dimensions run across and up each map. Up to two before them
            make the rows and the columns of panels.
        larger_is_better: True for a correlation. The better end of the scale is always the bright one.
    """
    if not 2 <= scores.ndim <= 4:
        raise InputError(f"heat_maps draws 2 to 4 dimensions, but the scores have {scores.dims}.")
    if scores.shape[-2] == 1:
        scores = scores.transpose(..., scores.dims[-1], scores.dims[-2])
    *outer, across, up = map(str, scores.dims)
    rows, columns = (1, 1, *scores.shape[:-2])[-2:]
    values = scores.to_numpy().astype(float)
    values[~np.isfinite(values)] = np.nan
    # A few cells on the edge of divergence would take up the whole scale.
    limits = [10, 100] if larger_is_better else [0, 90]
    low, high = np.nanpercentile(values, limits) if np.isfinite(values).any() else (0, 1)
    colours = "viridis" if larger_is_better else "viridis_r"
    figure = Figure(figsize=(1.6 + 3.1 * columns, 0.5 + 2.8 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    x, y = scores[across].to_numpy(), scores[up].to_numpy()
    label, is_curve = str(scores.name or "").replace("_", " ").replace("rmse", "RMSE"), len(y) == 1
    for axes, position in zip(panels.flat, np.ndindex(scores.shape[:-2]), strict=True):
        cells = values[position]
        if is_curve:
            axes.plot(x, cells[:, 0], ".-", color=OTHER)
        else:
            axes.pcolormesh(x, y, cells.T, vmin=low, vmax=high, cmap=colours, shading="nearest")
        if np.isfinite(cells).any():
            best = np.unravel_index((np.nanargmax if larger_is_better else np.nanargmin)(cells), cells.shape)
            height = cells[best] if is_curve else y[best[1]]
            axes.plot(x[best[0]], height, "*", color="red", markeredgecolor="white", markersize=12)
        chosen = {name: scores[name].item(at) for name, at in zip(outer, position, strict=True)}
        title = ", ".join(value if isinstance(value, str) else f"{name} {value}" for name, value in chosen.items())
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel=across.replace("_", " "), ylabel=label if is_curve else up.replace("_", " "))
        axes.label_outer()
    if not is_curve:
        extend = "min" if larger_is_better else "max"
        figure.colorbar(panels[0, 0].collections[0], ax=list(panels.flat), label=label, extend=extend, aspect=30)
    return figure
