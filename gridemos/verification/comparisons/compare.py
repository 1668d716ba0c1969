"""Several forecasts side by side, on the cases that all of them cover."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.errors import InputError, Option
from gridemos.verification.alignment import Forecast
from gridemos.verification.cases import Cases, Dimensions, common_cases, member_count
from gridemos.verification.comparisons.table import Comparison
from gridemos.verification.score_options import (
    bins_for,
    checked_share,
    coverage_for,
    thresholds_for,
)
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.mean_scores import Request, mean_scores
from gridemos.verification.summaries.totals import TESTED

SKILL_PERCENTILES = (10.0, 30.0, 50.0, 70.0, 80.0, 90.0, 95.0, 99.0)
_SKILL_SCORES = {"crps": "crpss", "twcrps": "twcrpss", "twcrps_curve": "twcrpss_curve"}


def compare(
    forecasts: Mapping[str, Forecast],
    observations: xr.DataArray,
    *,
    reference: str | None = None,
    thresholds: ArrayLike | None = None,
    skill_thresholds: ArrayLike | None = None,
    confidence: float | None = 0.95,
    keep: Dimensions = (),
    weights: xr.DataArray | None = None,
    coverage: float | None = None,
    bins: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Score forecasts on their common cases, and say which differences are real.

    Parameters
    ----------
    forecasts
        Ensembles and predictive distributions by name. They are matched by label, so they may
        cover different runs, leads and stations. Scores are in the units of the first.
    observations
        By valid time, or shaped like the first forecast.
    reference
        The forecast that skill scores and differences refer to. By default the first.
    thresholds, keep, weights, coverage, bins, seed
        As in ``verify``.
    skill_thresholds
        The thresholds of ``twcrpss_curve``. By default eight percentiles of the observations,
        from the 10th to the 99th. An empty list saves the work.
    confidence
        The level of the intervals for score differences. ``None`` leaves them out.

    Returns
    -------
    xarray.Dataset
        The variables of ``verify`` along ``forecast``, with ``crpss``, ``twcrpss``,
        ``twcrpss_curve``, ``crps_difference`` and ``twcrps_difference``. The differences have a
        ``_lower``, ``_upper`` and ``_p_value`` from a Diebold-Mariano test on daily sums, if runs
        are averaged over; they are NaN with under 12 days. Once computed, it prints as a table.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> table = gridemos.compare({"TN": fc.emos.calibrate(obs), "raw": fc}, obs, reference="raw")
    >>> bool(table.crps_difference_upper.sel(forecast="TN") < 0)
    True
    """
    if not isinstance(forecasts, Mapping) or isinstance(forecasts, xr.Dataset) or not forecasts:
        raise InputError("Give the forecasts by name, as in {'TN': calibrated, 'raw': ensemble}.")
    if not all(isinstance(name, str) for name in forecasts):
        raise InputError(f"The names of the forecasts must be strings, not {list(forecasts)}.")
    if reference is None:
        reference = next(iter(forecasts))
    if reference not in forecasts:
        raise InputError(
            Option("reference"), f" is {reference!r}. Choose one of {list(forecasts)}."
        )
    cases = common_cases(forecasts, observations, weights)
    scores = compare_cases(
        cases,
        reference=reference,
        thresholds=thresholds,
        skill_thresholds=skill_thresholds,
        confidence=confidence,
        keep=keep,
        coverage=coverage,
        bins=bins,
        seed=seed,
    )
    return Comparison.of(cases.labelled(with_skill(scores, reference)))


def compare_cases(
    cases: Cases,
    *,
    reference: str,
    thresholds: ArrayLike | None = None,
    skill_thresholds: ArrayLike | None = None,
    confidence: float | None = 0.95,
    keep: Dimensions = (),
    coverage: float | None = None,
    bins: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """The scores of ``cases`` and their differences from ``reference``, not yet labelled."""
    kept = cases.dimensions(keep)
    day = None if confidence is None else _issue_day(cases)
    request = Request(
        coverage=coverage_for(cases, coverage),
        bins=bins_for(cases, bins),
        thresholds=thresholds_for(cases, thresholds),
        curve=thresholds_for(cases, skill_thresholds, SKILL_PERCENTILES, "skill_"),
        seed=seed,
        day=None if day is None or day.dims[0] in kept else day,
        reference=reference,
        confidence=0.95 if confidence is None else checked_share(confidence, "confidence"),
    )
    scores = mean_scores(cases, kept, request)
    for score in (name for name in TESTED if name in scores):
        difference = scores[score].variable - _row(scores, score, reference)
        name = f"{score}_difference"
        scores[name] = described(name, difference, cases.units, reference=reference)
        for part in ("lower", "upper", "p_value") if request.day is not None else ():
            scores[f"{name}_{part}"].attrs.update(reference=reference, confidence=confidence)
    sizes = [member_count(forecast) or 0 for forecast in cases.forecasts.values()]
    attrs = {"long_name": "number of members, or 0 for a predictive distribution", "units": "1"}
    return scores.assign_coords(members=("forecast", np.array(sizes, np.int32), attrs))


def with_skill(scores: xr.Dataset, reference: str) -> xr.Dataset:
    """Add 1 − score / reference score. It is NaN where the reference is perfect."""
    skills = {}
    for score, skill in _SKILL_SCORES.items():
        if score in scores:
            baseline = _row(scores, score, reference)
            ratio = scores[score].variable / baseline.where(baseline > 0)
            skills[skill] = described(skill, 1 - ratio, None, reference=reference)
    return scores.assign(skills)


def _row(scores: xr.Dataset, score: str, forecast: str) -> xr.Variable:
    return scores[score].variable.isel(forecast=scores.get_index("forecast").get_loc(forecast))


def _issue_day(cases: Cases) -> xr.Variable | None:
    """The day number of each run, from 0. Runs without dates count as one a day."""
    axes = cases.description.axes
    if axes.run is None:
        return None
    if not axes.timed:
        return xr.Variable(axes.run, np.arange(len(axes.issue_time)))
    dates = axes.issue_time[:, 0].astype("datetime64[D]")
    return xr.Variable(axes.run, np.unique(dates, return_inverse=True)[1])
