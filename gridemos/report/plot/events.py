"""Pictures of the probability of exceeding a threshold: reliability, ROC and economic value."""

import numpy as np
import xarray as xr

from gridemos.errors import InputError
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes
from gridemos.verification.comparisons.table import threshold_labels


def _at_threshold(
    scores: xr.Dataset, threshold: float | None, along: str, *names: str
) -> tuple[xr.Dataset, str]:
    """The variables ``names`` at one threshold, and that threshold in words."""
    drawing.variable(scores, names[0], source="verify or compare")
    scores = scores[list(names)].compute()
    levels = np.atleast_1d(scores["threshold"].values)
    at = 0 if threshold is None else int(np.abs(levels - threshold).argmin())
    if threshold is not None and not np.isclose(levels[at], threshold, rtol=5e-3):
        raise InputError(f"threshold is {threshold}, but the scores are for {levels.tolist()}.")
    label = (
        f"{threshold_labels(scores['threshold'])[at]} {scores['threshold'].attrs.get('units', '')}"
    )
    scores = scores.isel(dict.fromkeys(scores["threshold"].dims, at))
    shown = drawing.only(scores[names[0]], "forecast", along)
    scores = scores.squeeze([dim for dim in scores.dims if dim not in shown.dims])
    return scores, "the local threshold" if np.isnan(levels[at]) else label.strip()


def _square(ax: "Axes | None") -> Axes:
    ax = drawing.axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color="0.8", linewidth=0.9)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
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
    names = ("observed_frequency", "forecast_probability", "probability_share", "cases")
    scores, event = _at_threshold(scores, threshold, "probability_bin", *names)
    ax, lines = _square(ax), []
    for name, own, look in drawing.each_forecast(scores):
        enough = (own["probability_share"] * own["cases"]).values.round() >= min_cases
        points = (own[key].values[enough] for key in ("forecast_probability", "observed_frequency"))
        look.setdefault("marker", ".")
        lines.append((ax.plot(*points, **look)[0], name))
    ax.set_xlabel(drawing.literal(f"Forecast probability of exceeding {event}"))
    ax.set_ylabel("Observed frequency")
    drawing.legend(ax, lines, loc="upper left")
    return ax


def roc_curve(
    scores: xr.Dataset, *, threshold: float | None = None, ax: "Axes | None" = None
) -> Axes:
    """Draw the hit rate against the false alarm rate. Nearer the upper left is better.

    ``threshold`` is as in `reliability_diagram`.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.roc_curve(fc.emos.verify(obs, thresholds=[8]))
    """
    names = ("hit_rate", "false_alarm_rate", "roc_area")
    scores, event = _at_threshold(scores, threshold, "decision_probability", *names)
    ax, lines = _square(ax), []
    for name, own, look in drawing.each_forecast(scores):
        # Never warning, which no probability stands for, ends the curve at the origin.
        (line,) = ax.plot(np.r_[own["false_alarm_rate"], 0], np.r_[own["hit_rate"], 0], **look)
        lines.append((line, f"{name or 'Area'}: {float(own['roc_area']):.3f}"))
    ax.set(xlabel="False alarm rate", ylabel=drawing.literal(f"Hit rate above {event}"))
    drawing.legend(ax, lines, loc="lower right", title="ROC area" if len(lines) > 1 else None)
    return ax


def economic_value(
    scores: xr.Dataset, *, threshold: float | None = None, ax: "Axes | None" = None
) -> Axes:
    """Draw what acting on the probabilities saves: 1 as a perfect forecast, 0 as the base rate.

    ``threshold`` is as in `reliability_diagram`. The picture ends at a value of −0.25.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> ax = gridemos.plot.economic_value(fc.emos.verify(obs, thresholds=[8]))
    """
    scores, event = _at_threshold(scores, threshold, "cost_loss_ratio", "economic_value")
    ax = drawing.axes_or_new(ax)
    ax.axhline(0, **drawing.GUIDE)
    lines = [
        (ax.plot(own["cost_loss_ratio"], own["economic_value"], **look)[0], name)
        for name, own, look in drawing.each_forecast(scores)
    ]
    ax.set(xscale="log", ylim=(-0.25, 1), xlabel="Cost of acting / loss if unprotected")
    ax.set_xticks([0.001, 0.01, 0.1, 1], ["0.001", "0.01", "0.1", "1"])
    ax.set_ylabel(drawing.literal(f"Economic value above {event}"))
    drawing.legend(ax, lines, loc="upper left")
    return ax
