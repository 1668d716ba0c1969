"""Scores against window, threshold, lead and group."""

import numpy as np
import xarray as xr

from gridemos.cube.cf.names import find_time_names
from gridemos.cube.time.instants import as_durations
from gridemos.errors import InputError
from gridemos.extras import require
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes
from gridemos.tuning.candidates import is_switching, model_label


def _tuned_crps(tuning: xr.Dataset, *dims: str) -> xr.DataArray:
    """The tuning's CRPS on ``dims``, at the best value of every other option."""
    crps = drawing.variable(tuning, "tuning_crps", "crps", source="tune or study")
    if crps.name == "tuning_crps":
        crps = crps.rename({name: str(name).removeprefix("tuning_") for name in crps.dims})
    if absent := [dim for dim in dims if dim not in crps.dims]:
        raise InputError(
            f"These scores were not tuned over {absent}. Give the result of tune or study."
        )
    others = [dim for dim in crps.dims if dim not in dims]
    return crps.reduce(np.fmin.reduce, others, keep_attrs=True) if others else crps


def crps_by_window(tuning: xr.Dataset, *, ax: "Axes | None" = None) -> Axes:
    """Draw each model's CRPS against the training window, at its best other settings.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations(stations=3)
    >>> ax = gridemos.plot.crps_by_window(fc.emos.tune(obs, windows=[15, 30, 60]))
    """
    crps, ax = _tuned_crps(tuning, "model", "window").sortby("window"), drawing.axes_or_new(ax)
    windows = crps["window"].values
    lines = [
        (ax.plot(windows, crps.sel(model=model), **drawing.style(number))[0], model_label(model))
        for number, model in enumerate(crps["model"].values)
    ]
    if windows[-1] > 6 * windows[0]:
        ax.set_xscale("log")
        ax.minorticks_off()
    if windows.size <= 10:
        ax.set_xticks(windows, [str(window) for window in windows])
    ax.set_xlabel(drawing.literal(crps["window"].attrs.get("long_name", "window")).capitalize())
    ax.set_ylabel(drawing.axis_label("Mean CRPS", crps))
    drawing.legend(ax, lines)
    return ax


def crps_by_threshold(
    tuning: xr.Dataset, *, model: str | None = None, ax: "Axes | None" = None
) -> Axes:
    """Draw a switching model's CRPS against its threshold, one line a window.

    ``model`` is by default the first switching model that was tuned.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations(stations=3)
    >>> tuning = fc.emos.tune(obs, model="tn-ln", windows=[30, 60], thresholds=[4, 6, 8])
    >>> ax = gridemos.plot.crps_by_threshold(tuning)
    """
    crps = _tuned_crps(tuning, "model", "window", "threshold").sortby("window")
    switching = [name for name in crps["model"].values.tolist() if is_switching(name)]
    model = model or next(iter(switching), "")
    if model not in switching:
        raise InputError(f"model is {model!r}, but the switching models tuned are {switching}.")
    ax, lines, windows = drawing.axes_or_new(ax), [], crps["window"].values
    shades = require("matplotlib", extra="plot", purpose="Drawing").colormaps["viridis"]
    for window, shade in zip(windows, shades(np.linspace(0, 0.85, windows.size)), strict=True):
        own = crps.sel(model=model, window=window)
        (line,) = ax.plot(own["threshold"], own, "o-", color=shade, markersize=3.5)
        lines.append((line, window))
    ax.set_xlabel(drawing.axis_label("Switching threshold", crps["threshold"]))
    ax.set_ylabel(drawing.axis_label("Mean CRPS", crps))
    ax.set_title(drawing.literal(model_label(model)))
    drawing.legend(ax, lines, title="Window", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def skill_by_threshold(comparison: xr.Dataset, *, ax: "Axes | None" = None) -> Axes:
    """Draw each forecast's twCRPS skill score against the threshold. Above zero is better.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> comparison = gridemos.compare({"raw": fc, "TN": fc.emos.calibrate(obs)}, obs)
    >>> ax = gridemos.plot.skill_by_threshold(comparison)
    """
    skill = drawing.variable(comparison, "twcrpss_curve", "twcrpss", source="compare or study")
    levels = skill["skill_threshold" if skill.name == "twcrpss_curve" else "threshold"]
    reference = skill.attrs.get("reference", "the reference")
    ax = drawing.axes_or_new(ax)
    ax.axhline(0, **drawing.GUIDE)
    lines = [
        (ax.plot(levels, own, **look)[0], name)
        for name, own, look in drawing.each_forecast(drawing.only(skill, "forecast", *levels.dims))
        if name != reference
    ]
    ax.locator_params(axis="x", nbins=7)
    ax.set_xlabel(drawing.axis_label("Threshold", levels))
    ax.set_ylabel(drawing.literal(f"twCRPSS against {reference}"))
    drawing.legend(ax, lines)
    return ax


def spread_and_error(scores: xr.Dataset, *, ax: "Axes | None" = None) -> Axes:
    """Draw each forecast's spread against its RMSE. Below the diagonal it is overconfident.

    There is a point for each lead, location or group of cases that was kept.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.spread_and_error(fc.emos.verify(obs, keep="location"))
    """
    drawing.variable(scores, "spread", source="verify or compare")
    ax, lines = drawing.axes_or_new(ax), []
    for name, own, look in drawing.each_forecast(scores[["spread", "rmse"]].compute()):
        points = own["rmse"].values.ravel(), own["spread"].values.ravel()
        look.update(marker=look.get("marker", "x"), linestyle="")
        lines.append((ax.plot(*points, **look)[0], name))
    top = max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.axline((0, 0), slope=1, **drawing.GUIDE)
    ax.set(xlim=(0, top), xlabel=drawing.axis_label("RMSE", scores["rmse"]))
    ax.set(ylim=(0, top), ylabel=drawing.axis_label("Spread", scores["spread"]))
    drawing.legend(ax, lines, loc="upper left")
    return ax


def score_by_group(scores: xr.Dataset, score: str = "crps", *, ax: "Axes | None" = None) -> Axes:
    """Draw a score along its one dimension, such as the seasons of ``by`` or the quantile levels.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> scores = fc.emos.verify(obs, by="month")
    >>> ax = gridemos.plot.score_by_group(scores, "bias")
    >>> ax = gridemos.plot.score_by_group(scores.sel(month=2), "quantile_score")
    """
    source = "verify or compare with by='season' or the like"
    values = drawing.variable(scores, f"{score}_by_season", score, source=source)
    dims = sorted((d for d in values.dims if d != "forecast"), key=lambda d: -values.sizes[d])
    if not dims:
        raise InputError(f"{score} has no groups. Give the result of {source}.")
    values, labels = drawing.only(values, "forecast", dims[0]), values[dims[0]].values
    ax, numeric = drawing.axes_or_new(ax), labels.dtype.kind in "fiu"
    at = labels if numeric else np.arange(labels.size)
    lines = [
        (ax.plot(at, own, **look)[0], name) for name, own, look in drawing.each_forecast(values)
    ]
    if numeric:
        ax.locator_params(axis="x", integer=labels.dtype.kind != "f")
    else:
        ax.set_xticks(at, list(map(drawing.literal, labels)))
    ax.set_xlabel(drawing.literal(dims[0]).replace("_", " ").capitalize())
    ax.set_ylabel(drawing.axis_label(drawing.score_name(score), values))
    drawing.legend(ax, lines, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def score_by_lead(scores: xr.Dataset, score: str = "crps", *, ax: "Axes | None" = None) -> Axes:
    """Draw a score against the lead, one line a forecast.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.score_by_lead(fc.emos.verify(obs, keep="lead"), "mae")
    """
    source = "verify or compare with keep='lead'"
    values = drawing.variable(scores, f"{score}_by_lead", score, source=source)
    lead = find_time_names(values).lead
    if lead is None or values[lead].ndim != 1:
        raise InputError(f"{score} has no dimension of leads. Give the result of {source}.")
    values = drawing.only(values, "forecast", *values[lead].dims).sortby(lead)
    hours = as_durations(values[lead]) / np.timedelta64(1, "h")
    ax = drawing.axes_or_new(ax)
    lines = [
        (ax.plot(hours, own, **look)[0], name) for name, own, look in drawing.each_forecast(values)
    ]
    ax.locator_params(axis="x", steps=[1, 1.2, 2.4, 3, 6, 10], integer=True)
    ax.set(xlabel="Lead (h)", ylabel=drawing.axis_label(drawing.score_name(score), values))
    drawing.legend(ax, lines, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
