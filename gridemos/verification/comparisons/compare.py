"""Several forecasts side by side, on the cases that all of them cover."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.cube.axes import find_axes
from gridemos.errors import InputError, Option
from gridemos.forecast.evaluation import Forecast
from gridemos.model.options import shows_options
from gridemos.verification.alignment import warn_of_unmatched
from gridemos.verification.cases import Cases, common_cases
from gridemos.verification.cautions import warned, with_checks
from gridemos.verification.comparisons.table import Comparison
from gridemos.verification.grouping import groups_for
from gridemos.verification.score_options import (
    SCORE_DEFAULTS,
    ScoreOptions,
    checked_share,
    thresholds_for,
    with_defaults,
    without_local_thresholds,
)
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.case_values import CaseValues, Request, case_values
from gridemos.verification.summaries.mean_scores import Test, mean_scores
from gridemos.verification.summaries.reduction import Groups
from gridemos.verification.summaries.totals import COMPARED

SKILL_PERCENTILES = (10.0, 30.0, 50.0, 70.0, 80.0, 90.0, 95.0, 99.0)
_SKILL_SCORES = {"crps": "crpss", "twcrps": "twcrpss", "twcrps_curve": "twcrpss_curve"}


@shows_options(SCORE_DEFAULTS)
def compare(
    forecasts: Mapping[str, Forecast],
    observations: xr.DataArray,
    *,
    reference: str | None = None,
    skill_thresholds: ArrayLike | None = None,
    confidence: float | None = 0.95,
    **options: Unpack[ScoreOptions],
) -> xr.Dataset:
    """Score forecasts on their common cases, and say which differences are real.

    It warns if the cases that a forecast lost could change the ranking: at once, or on Dask when
    the result is computed.

    Parameters
    ----------
    forecasts
        Ensembles and predictive distributions by name. They are matched by label, so they may
        cover different runs, leads and stations. Leads and stations that are left out give a
        warning, and ``unmatched_runs`` counts the runs. Scores are in the units of the first.
    observations
        By valid time, or shaped like the first forecast.
    reference
        The forecast that skill scores and differences refer to. By default the first.
    thresholds, keep, by, weights, coverage, bins, obs_resolution, joint, seed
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
    options = with_defaults(options)
    cases = common_cases(forecasts, observations, options["weights"])
    for name, forecast in forecasts.items():
        warn_of_unmatched(name, forecast, cases.description)
    kept = cases.dimensions(options["keep"])
    curve = thresholds_for(cases, skill_thresholds, SKILL_PERCENTILES, "skill_")
    request = replace(Request.of(cases, options, kept), curve=curve)
    level = None if confidence is None else checked_share(confidence, "confidence")
    groups, values = groups_for(options["by"], cases), case_values(cases, request)
    scores = with_checks(compare_cases(values, reference, level, kept, groups), values)
    scores = without_local_thresholds(with_skill(scores, reference))
    scores.coords["unmatched_runs"] = _unmatched_runs(forecasts, cases)
    return Comparison.of(warned(cases.labelled(scores)))


def compare_cases(
    values: CaseValues,
    reference: str,
    confidence: float | None = 0.95,
    kept: tuple[Hashable, ...] = (),
    groups: Groups | None = None,
) -> xr.Dataset:
    """The mean scores and their differences from ``reference``, not yet labelled."""
    cases, test = values.cases, None
    day = _issue_day(cases)
    if confidence is not None and day is not None and day.dims[0] not in kept:
        test = Test(day, reference, confidence)
    scores = mean_scores(values, kept, groups, test)
    differences = {}
    for score in (name for name in COMPARED if name in values.own[reference]):
        difference = scores.variables[score] - _row(scores, score, reference)
        name = f"{score}_difference"
        differences[name] = described(name, difference, cases.units, reference=reference)
        for part in ("lower", "upper", "p_value") if test else ():
            scores.variables[f"{name}_{part}"].attrs.update(
                reference=reference, confidence=confidence
            )
    attrs = {"long_name": "number of members, or 0 for a predictive distribution", "units": "1"}
    members = np.array(list(cases.members.values()), np.int32)
    return scores.assign(differences).assign_coords(members=("forecast", members, attrs))


def _unmatched_runs(forecasts: Mapping[str, Forecast], cases: Cases) -> xr.Variable:
    """How many runs of each forecast were not scored, because another does not have them."""
    common = len(cases.description.axes.issue_time)
    runs = [len(find_axes(each).issue_time) - common for each in forecasts.values()]
    attrs = {"long_name": "number of runs that another forecast lacks", "units": "1"}
    return xr.Variable("forecast", np.array(runs, np.int32), attrs)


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
