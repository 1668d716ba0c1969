"""Pictures of calibration: histograms and the reliability diagram."""

import numpy as np
import xarray as xr

from gridemos.errors import InputError
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes
from gridemos.verification.comparisons.table import threshold_labels

_SOURCE = "verify or compare"


def pit_histogram(scores: xr.Dataset, *, ax: "Axes | None" = None) -> Axes:
    """Draw the PIT histogram of one forecast. It is flat if the forecast is calibrated.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.pit_histogram(fc.emos.calibrate(obs).emos.verify(obs))
    """
    shares = _shares(scores)
    return _bars(
        ax, (np.arange(shares.size) + 0.5) / shares.size, shares, "PIT", drawing.COLOURS[0]
    )


def rank_histogram(scores: xr.Dataset, *, ax: "Axes | None" = None) -> Axes:
    """Draw the rank histogram of one ensemble. A U means too little spread.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.rank_histogram(fc.emos.verify(obs))
    """
    shares = _shares(scores)
    if "rank_histogram" not in scores and scores.get("members", 0) != shares.size - 1:
        raise InputError(
            "These scores have no bin for each rank of an ensemble. Draw them with pit_histogram."
        )
    ax = _bars(ax, np.arange(1, shares.size + 1), shares, "Rank of the observation", "0.5")
    ax.locator_params(axis="x", integer=True, nbins=6)
    return ax


def _shares(scores: xr.Dataset) -> np.ndarray:
    shares = drawing.variable(scores, "pit_histogram", "rank_histogram", source=_SOURCE)
    return drawing.only(shares, "pit_bin", "rank").values


def _bars(
    ax: "Axes | None", centres: np.ndarray, shares: np.ndarray, label: str, colour: str
) -> Axes:
    ax, step = drawing.axes_or_new(ax), centres[1] - centres[0]
    ax.bar(centres, shares, 0.92 * step, color=colour)
    ax.axhline(1 / shares.size, **drawing.GUIDE)
    ax.set(
        xlabel=label, ylabel="Share of cases", xlim=(centres[0] - step / 2, centres[-1] + step / 2)
    )
    return ax


def reliability_diagram(
    scores: xr.Dataset,
    *,
    threshold: float | None = None,
    min_cases: int = 10,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw how often a threshold was exceeded against the probability that was forecast.

    Parameters
    ----------
    scores
        The result of ``verify`` or ``compare``.
    threshold
        One of its thresholds, to three figures. By default the lowest.
    min_cases
        Probability bins with fewer cases are not drawn.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.reliability_diagram(fc.emos.verify(obs, thresholds=[8]))
    """
    drawing.variable(scores, "observed_frequency", source=_SOURCE)
    names = ["observed_frequency", "forecast_probability", "probability_share", "cases"]
    scores = scores[names].compute()
    levels = np.atleast_1d(scores["threshold"].values)
    at = 0 if threshold is None else int(np.abs(levels - threshold).argmin())
    if threshold is not None and not np.isclose(levels[at], threshold, rtol=5e-3):
        raise InputError(f"threshold is {threshold}, but the scores are for {levels.tolist()}.")
    scores = scores.isel(dict.fromkeys(scores["threshold"].dims, at))
    drawing.only(scores["observed_frequency"], "forecast", "probability_bin")

    ax = drawing.axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color="0.8", linewidth=0.9)
    lines = []
    for name, own, look in drawing.each_forecast(scores):
        enough = (own["probability_share"] * own["cases"]).values.round() >= min_cases
        points = (
            own["forecast_probability"].values[enough],
            own["observed_frequency"].values[enough],
        )
        look.setdefault("marker", ".")
        lines.append((ax.plot(*points, **look)[0], name))
    level = threshold_labels(xr.DataArray(levels))[at]
    event = f"{level} {scores['threshold'].attrs.get('units', '')}".strip()
    ax.set(xlabel=drawing.literal(f"Forecast probability of exceeding {event}"))
    ax.set(ylabel="Observed frequency", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    drawing.legend(ax, lines, loc="upper left")
    return ax
