"""A score over a grid or at stations."""

from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.cf.names import find_latitude, find_longitude, split_space
from gridemos.errors import InputError
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes

_MOST_NAMED_STATIONS = 30


def score_map(
    score: xr.DataArray, *, label: str | None = None, ax: "Axes | None" = None, **style: Any
) -> Axes:
    """Draw one score as a map of a grid or a scatter of stations.

    Skill scores, differences and biases get colours that diverge from zero. Stations without
    latitude and longitude are drawn side by side. The highest 2% may lie beyond the scale.

    Parameters
    ----------
    score
        One value a location, such as ``verify(obs, keep="location").crps``.
    label
        For the colour bar. By default the score's name and units.
    **style
        Passed to matplotlib, such as ``cmap`` or ``vmax``.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.score_map(fc.emos.verify(obs, keep="location").crps)
    """
    if not isinstance(score, xr.DataArray):
        raise InputError("Give one score to map, such as scores.crps, not the whole Dataset.")
    others = ("forecast", "threshold", "percentile")
    dims = split_space(score, [dim for dim in score.dims if dim not in others])[1]
    if len(dims) not in (1, 2):
        raise InputError(
            f"A map needs stations or a grid, but the score has {dict(score.sizes)}. "
            "Verify with keep='location'."
        )
    score = drawing.only(score, *dims).compute()
    name = str(score.name or "score")
    text = (
        drawing.axis_label(drawing.score_name(name), score)
        if label is None
        else drawing.literal(label)
    )
    ax = drawing.axes_or_new(ax)
    latitude, longitude = find_latitude(score), find_longitude(score)
    if score.ndim == 1 and not (latitude and longitude and score[latitude].notnull().any()):
        return _side_by_side(score, text, ax)

    colours = _colours(name, score.values)
    if "norm" in style or ("vmin" in style and "vmin" not in colours):
        colours = {"cmap": colours["cmap"]}  # our limits would clash with the caller's scale
    colours |= style
    drawn: Any
    if score.ndim == 1:
        x, y = (score[each].broadcast_like(score) for each in (longitude, latitude))
        size = float(np.clip(9000 / score.size, 4, 70))
        drawn = ax.scatter(x, y, size, score.values, edgecolors="0.3", linewidths=0.2, **colours)
    else:
        y, x = (score[dim] for dim in _north_then_east(score, longitude))
        score = score.transpose(*y.dims, *x.dims).sortby([y, x])
        y, x = (score[dim] for dim in score.dims)
        drawn = ax.pcolormesh(x, y, score.values, shading="nearest", rasterized=True, **colours)
    for axis, coord in ((ax.xaxis, x), (ax.yaxis, y)):
        in_degrees = {latitude: "Latitude (°N)", longitude: "Longitude (°E)"}.get(str(coord.name))
        axis.set_label_text(in_degrees or drawing.axis_label(coord.name, coord))
    stretch = 1 / max(np.cos(np.radians(float(y.mean()))), 0.2) if y.name == latitude else 1.0
    ax.locator_params(nbins=5)
    ax.set_aspect(stretch, adjustable="datalim" if score.ndim == 1 else "box")
    ax.figure.colorbar(drawn, ax=ax, label=text, extend=_cut_ends(score.values, drawn.norm))
    return ax


def _north_then_east(score: xr.DataArray, longitude: str | None) -> tuple:
    first = score[score.dims[0]]
    is_east = (
        first.name == longitude
        or first.attrs.get("axis") == "X"
        or first.attrs.get("standard_name") in ("projection_x_coordinate", "grid_longitude")
        or first.name in ("x", "rlon")
    )
    return score.dims[::-1] if is_east else score.dims


def _colours(name: str, values: np.ndarray) -> dict[str, Any]:
    if not any(part in name for part in ("crpss", "difference", "bias")) or "p_value" in name:
        return {"cmap": "viridis"} | _without_outliers(values[np.isfinite(values)])
    sizes = np.abs(values[np.isfinite(values)])
    reach = float(np.percentile(sizes, 98)) if sizes.any() else 1.0
    return {"cmap": "RdBu" if "crpss" in name else "RdBu_r", "vmin": -reach, "vmax": reach}


def _without_outliers(values: np.ndarray) -> dict[str, float]:
    """End the colour scale at the 98th percentile, if the values above would take most of it."""
    if not values.size:
        return {}
    low, top, high = np.percentile(values, [0, 98, 100])
    return {"vmax": float(top)} if 0 < top - low < 0.7 * (high - low) else {}


def _cut_ends(values: np.ndarray, norm: Any) -> str:
    if not norm.scaled():
        return "neither"
    below, above = (values < norm.vmin).any(), (values > norm.vmax).any()
    return "both" if below and above else "min" if below else "max" if above else "neither"


def _side_by_side(score: xr.DataArray, text: str, ax: Axes) -> Axes:
    labels = score[score.dims[0]]
    ax.plot(score.values, "o", color=drawing.COLOURS[0], markersize=4)
    if score.size <= _MOST_NAMED_STATIONS:
        ax.set_xticks(range(score.size), list(map(drawing.literal, labels.values)), rotation=90)
    ax.set(xlabel=drawing.literal(labels.name), ylabel=text)
    return ax
