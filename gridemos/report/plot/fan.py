"""The forecast for one site as a fan, with the members and the observations."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gridemos.cube.axes import find_axes, member_dim
from gridemos.cube.cf.metadata import cases_of, quantity_of
from gridemos.cube.cf.units import convert
from gridemos.cube.pairing import pair
from gridemos.cube.time.instants import DAY, STANDARD_CALENDAR
from gridemos.errors import InputError
from gridemos.extras import require
from gridemos.forecast.products import interval, median
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes
from gridemos.verification.alignment import align_forecasts

#: The position of days among the formats of matplotlib's ConciseDateFormatter.
_DAYS = 2


def fan_chart(
    forecast: xr.Dataset | xr.DataArray,
    *,
    ensemble: xr.DataArray | None = None,
    observations: xr.DataArray | None = None,
    coverages: Sequence[float] = (0.5, 0.8, 0.95),
    ax: "Axes | None" = None,
) -> Axes:
    """Draw the median and central intervals at one site against valid time.

    Parameters
    ----------
    forecast
        One site, and either one run or one lead.
    ensemble, observations
        Drawn as dots. They are matched by label, so they need not be cut to the site.
    coverages
        The intervals to shade.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> site = fc.emos.calibrate(obs).isel(station=0, forecast_period=0)
    >>> ax = gridemos.plot.fan_chart(site, ensemble=fc, observations=obs)
    """
    axes, cases = find_axes(forecast), cases_of(forecast)
    along = [dim for dim in cases.dims if cases.sizes[dim] > 1]
    if len(along) != 1 or along[0] not in (axes.run, axes.lead) or not axes.timed:
        raise InputError(
            f"A fan chart shows one site over dated runs or over leads, but the forecast has "
            f"{dict(cases.sizes)}. Select one point of each other dimension."
        )
    forecast = forecast.compute()
    times, order = _times(forecast)
    ax, colour = drawing.axes_or_new(ax), drawing.COLOURS[0]
    entries: list[tuple[object, str]] = []
    for number, coverage in enumerate(sorted(coverages, reverse=True)):
        lower, upper = interval(forecast, coverage).transpose("bound", ...).values.reshape(2, -1)
        shade = _tint(colour, 0.6 * (number + 1) / (len(coverages) + 0.5))
        band = ax.fill_between(times, lower[order], upper[order], color=shade, linewidth=0)
        entries.append((band, f"{100 * coverage:g}%"))
    entries.append(
        (ax.plot(times, median(forecast).values.ravel()[order], color=colour)[0], "Median")
    )

    quantity = quantity_of(forecast)
    if ensemble is not None:
        members = align_forecasts({"forecast": forecast, "ensemble": ensemble})["ensemble"]
        assert isinstance(members, xr.DataArray)
        members = convert(members, quantity.units).transpose(..., member_dim(members))
        own_times, own_order = _times(members)
        values = members.values.reshape(own_times.size, -1)[own_order]
        entries.append((ax.plot(own_times, values, ".", color="0.4", markersize=2)[0], "Members"))
    if observations is not None:
        observed = pair(observations, forecast, require_overlap=False).values.ravel()[order]
        dots = ax.plot(times, observed, "o", color=drawing.COLOURS[3], markersize=3.5)
        entries.append((dots[0], "Observed"))

    if axes.calendar == STANDARD_CALENDAR:
        dates = require("matplotlib.dates", extra="plot", purpose="Drawing")
        # Ticks fall on round hours for short spans only: with days, the labels of the 29th and
        # the 1st would overlap.
        hourly = bool(np.ptp(times) < 3 * DAY)
        ticks = dates.AutoDateLocator(minticks=3, maxticks=7, interval_multiples=hourly)
        labels = dates.ConciseDateFormatter(ticks)
        labels.formats[_DAYS] = labels.zero_formats[_DAYS] = "%d %b"
        labels.offset_formats[_DAYS] = "%Y"
        ax.xaxis.set(major_locator=ticks, major_formatter=labels)
        ax.set_xlabel("Valid time (UTC)")
    else:
        ax.set_xlabel(drawing.literal(f"Valid time (days since 1970, {axes.calendar} calendar)"))
    ax.set_ylabel(drawing.axis_label(quantity.label, cases))
    tight = {"ncols": len(entries), "columnspacing": 0.9, "handlelength": 1, "handletextpad": 0.4}
    drawing.legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), **tight)
    return ax


def _times(forecast: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The valid times in rising order, and where each lies in the forecast."""
    axes = find_axes(forecast)
    times = axes.valid_time.ravel()
    order = np.argsort(times)
    if axes.calendar != STANDARD_CALENDAR:
        times = (times - np.datetime64(0, "ns")) / DAY
    return times[order], order


def _tint(colour: str, strength: float) -> tuple[float, ...]:
    """An opaque tint, so that the legend shows the shades of the overlapping bands."""
    return tuple(1 - strength * (1 - channel / 255) for channel in bytes.fromhex(colour[1:]))
