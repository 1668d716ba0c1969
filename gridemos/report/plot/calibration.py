"""Pictures of calibration: histograms, and the parts of a score."""

import numpy as np
import xarray as xr

from gridemos.errors import InputError
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes

_SOURCE = "verify or compare"
_PARTS = {
    "crps": ("crps_reliability", "crps_uncertainty"),
    "brier_score": ("brier_miscalibration", "brier_uncertainty"),
}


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


def decomposition(scores: xr.Dataset, score: str = "crps", *, ax: "Axes | None" = None) -> Axes:
    """Draw each forecast's score as the part that calibration could remove, and the rest.

    The dashed line is the uncertainty: the score of knowing only the observations' distribution.

    Parameters
    ----------
    scores
        The result of ``verify`` or ``compare``; for the Brier score, at one threshold.
    score
        ``"crps"`` or ``"brier_score"``.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> table = gridemos.compare({"raw": fc, "TN": fc.emos.calibrate(obs)}, obs)
    >>> ax = gridemos.plot.decomposition(table)
    """
    if score not in _PARTS:
        raise InputError(f"score is {score!r}. Choose one of {list(_PARTS)}.")
    total, removable, uncertainty = (
        drawing.only(drawing.variable(scores, name, source=_SOURCE), "forecast")
        for name in (score, *_PARTS[score])
    )
    ax, rows = drawing.axes_or_new(ax), np.arange(total.size)
    rest = (total - removable).values
    entries = [
        (ax.barh(rows, rest, 0.7, color=drawing.COLOURS[0]), "If calibrated"),
        (ax.barh(rows, removable.values, 0.7, rest, color=drawing.COLOURS[1]), "Miscalibration"),
        (ax.axvline(uncertainty.values.flat[0], **drawing.GUIDE), "Uncertainty"),
    ]
    names = total["forecast"].values.ravel() if "forecast" in total.coords else [""]
    ax.set_yticks(rows, list(map(drawing.literal, names)))
    ax.yaxis.set_inverted(True)
    ax.set_xlabel(drawing.axis_label(drawing.score_name(score), total))
    drawing.legend(
        ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1
    )
    return ax
