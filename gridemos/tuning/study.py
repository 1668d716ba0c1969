"""The paper's whole study on one archive: tune, calibrate with each model, and compare."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.cube.time.instants import parse_duration
from gridemos.errors import InputError
from gridemos.model.options import FitOptions
from gridemos.model.specify import specify
from gridemos.tuning.archive import Archive, Period, are_apart, runs_after, runs_in, span
from gridemos.tuning.candidates import (
    Candidate,
    checked_search,
    listed,
    model_label,
    suitable_models,
)
from gridemos.tuning.result import Tuning, settings_attr
from gridemos.tuning.tune import Progress, mean_scores_of, plan, score_candidates
from gridemos.verification.cases import common_cases
from gridemos.verification.cautions import warned, with_checks
from gridemos.verification.comparisons.climatology import climatology
from gridemos.verification.comparisons.compare import SKILL_PERCENTILES, compare_cases, with_skill
from gridemos.verification.comparisons.table import Comparison
from gridemos.verification.grouping import groups_for
from gridemos.verification.rounding import Resolution, resolution_in
from gridemos.verification.score_options import (
    DEFAULT_COVERAGE,
    bins_for,
    range_coverage,
    sorted_numbers,
    thresholds_for,
)
from gridemos.verification.summaries.attributes import with_units
from gridemos.verification.summaries.case_values import CaseValues, Request, case_values
from gridemos.verification.summaries.mean_scores import mean_scores
from gridemos.verification.weights import Weights

RAW, CLIMATOLOGY, AUTO = "Ensemble", "Climatology", "Auto"

_BROKEN_DOWN = (
    "crps", "crps_difference_p_value", "bias", "bias_lower", "bias_upper", "coverage",
    "coverage_lower", "coverage_upper",
)  # fmt: skip
#: The options that say what the data are, which the preset takes over from the study.
_FOR_AUTO = ("groups", "predictors", "obs_delay")
_DAYS_TO_SPLIT = 120
#: Training cases, summed over all fits, that tuning may spend before it skips days.
_TUNING_BUDGET = 1.5e8
_LEAST_TUNING_DAYS = 90
_MOST_CLIMATOLOGY_MEMBERS = 1000
_MOST_VALUES_IN_MEMORY = 2**22


def study(
    forecast: xr.DataArray,
    observations: xr.DataArray,
    *,
    models: Sequence[str] | None = None,
    windows: Sequence[int] | None = None,
    thresholds: ArrayLike | None = None,
    search: Mapping[str, Sequence[Any]] | None = None,
    selection: Period | None = None,
    verification: Period | None = None,
    every: int | None = None,
    score_thresholds: ArrayLike | None = None,
    weights: Weights | None = None,
    obs_resolution: Resolution | None = None,
    progress: Progress | None = None,
    **options: Unpack[FitOptions],
) -> xr.Dataset:
    """Tune each model, and compare them all with the raw ensemble and climatology.

    This computes at once. ``write_report`` turns the result into a page.

    Parameters
    ----------
    forecast, observations
        An archive of the raw ensemble, and what was observed.
    models
        By default those that suit the quantity: the paper's five for a wind speed; ``gev0``,
        ``csg0`` and a censored logistic of square roots for rain; the censored logistic and
        normal for cloud and humidity; and the normal otherwise. Beside them stands
        ``preset="auto"``, which a list of your own includes by the name "auto".
    windows, thresholds, search, weights, progress, **options
        As in ``tune``. ``thresholds`` are those at which a model switches family.
    selection, verification
        The first and last issue date of the runs that choose the settings, and of those that
        judge them. By default an archive of 120 days or more is cut in half, and a shorter one
        serves for both, which the result records. Given one period, the other takes what is left.
    every
        Tune on every so many days only. By default a long archive is thinned to no fewer than 90.
    score_thresholds
        For the twCRPS. By default the observations' 90th, 95th and 99th percentiles.
    obs_resolution
        As in ``verify``.

    Returns
    -------
    xarray.Dataset
        What ``compare`` gives, with skill against the first model and differences from the
        recommended one, ``tuning_crps``, and scores by lead, season and location. The
        attributes ``recommended``, ``best_settings`` and ``selection_apart`` hold the verdict.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations(stations=4, days=60, leads=[24])
    >>> result = gridemos.study(fc, obs, models=["tn", "ln"], windows=[20, 30])
    >>> result.forecast.values.tolist()
    ['TN', 'LN', 'Ensemble', 'Climatology']
    """
    tell = progress or (lambda *_: None)
    if score_thresholds is not None:
        sorted_numbers(score_thresholds, "score_thresholds")
    archive = Archive(forecast, observations, weights)
    resolution = resolution_in(archive.description.quantity.units, obs_resolution)
    delays = checked_search(search, options).get("obs_delay", [options.get("obs_delay", "0h")])
    delay = max(archive.known_after, *(parse_duration(each, option="obs_delay") for each in delays))
    selected, verified = _periods(archive, selection, verification, delay)
    # Unasked, the preset takes part only if it can keep to all that the user holds fixed.
    with_auto = models is None and options.keys() <= set(_FOR_AUTO)
    if models is not None and "auto" in (models := listed(models, "models")):
        with_auto, models = True, [model for model in models if model != "auto"] or None
    if options.get("preset") == "auto":  # it has no window to tune
        with_auto = True
        del options["preset"]
    lists = {"model": models, "window": windows, "threshold": thresholds}
    suitable = list(suitable_models(archive.description))
    tried, candidates = plan(archive, selected, lists, suitable, search, options)
    if every is None:
        every = _default_every(archive, selected, candidates)
    tuning, ranked = score_candidates(archive, selected, tried, candidates, every, progress)

    best_of_model = {
        model_label(model): best
        for model in tried["model"]
        if (best := next((each for each in ranked if each.options["model"] == model), None))
    }
    winner = model_label(ranked[0].options["model"])
    selection_crps = {}
    if with_auto:
        best_of_model[AUTO] = auto = _auto_candidate(archive, ranked[0])
        found = mean_scores_of(archive, [auto, ranked[0]], selected, lambda *_: None)
        selection_crps = {AUTO: found.means[0], winner: found.means[1]}
        if not (np.isnan(found.means[0]) or found.means[0] > found.means[1]):
            winner, tuning.attrs["best_settings"] = AUTO, settings_attr(auto.options)
    forecasts: dict[str, Any] = {}
    for done, (label, candidate) in enumerate(best_of_model.items()):
        tell("calibrating", done, len(best_of_model))
        forecasts[label] = archive.calibrated(candidate, verified)
    tell("calibrating", len(best_of_model), len(best_of_model))
    tell("verifying", 0, 1)
    reference = _climatology_options(archive, ranked[0])
    if not archive.description.of_moments:
        raw = forecast if archive.axes.member else forecast.expand_dims(realization=[0])
        forecasts[RAW] = archive.at(raw, verified)
    past = archive.at(climatology(forecast, archive.observed, **reference), verified)
    forecasts[CLIMATOLOGY] = past.compute() if past.size <= _MOST_VALUES_IN_MEMORY else past

    case_weights = xr.DataArray(archive.at(archive.weights, verified))
    cases = common_cases(forecasts, archive.at(archive.observed, verified), case_weights)
    # The interval is the raw ensemble's range, even if the climatology has too few members for it.
    members = cases.members.get(RAW, 0)
    request = Request(
        coverage=range_coverage(members) if members > 1 else DEFAULT_COVERAGE,
        bins=bins_for(cases, None),
        thresholds=thresholds_for(cases, score_thresholds),
        curve=thresholds_for(cases, None, SKILL_PERCENTILES, "skill_"),
        resolution=resolution,
    )
    values = case_values(cases, request)
    scores = with_checks(
        with_skill(compare_cases(values, winner), next(iter(best_of_model))), values
    )
    scores = cases.labelled(scores.assign(_breakdowns(values, winner))).compute()
    if not scores["cases"]:
        raise InputError(
            f"The forecasts have no observed case in common among the runs of "
            f"{span(archive.axes, verified)}. Choose another verification period."
        )
    tell("verifying", 1, 1)
    scores = _with_tuning(scores, tuning, best_of_model)
    if selection_crps:
        scores["selection_crps"] = (
            "forecast",
            np.array([selection_crps.get(label, np.nan) for label in scores["forecast"].values]),
            {
                "long_name": "mean CRPS on the selection runs",
                **with_units(scores["crps"].attrs.get("units")),
            },
        )
    scores.attrs |= {
        "recommended": winner,
        **{
            name: tuning.attrs[name]
            for name in ("best_settings", "selection_period", "selection_every")
        },
        "selection_days": np.unique(archive.dates[selected]).size,
        "verification_period": span(archive.axes, verified),
        "selection_apart": int(are_apart(archive.axes, selected, verified)),
        "climatology": f"{reference['pooling']}, {reference['window']} days",
    }
    return Comparison.of(warned(scores))


def _auto_candidate(archive: Archive, rival: Candidate) -> Candidate:
    options: dict[str, Any] = {"preset": "auto"}
    options |= {name: rival.options[name] for name in _FOR_AUTO if name in rival.options}
    # A position that no tuned candidate has, so that it gets statistics of its own.
    return Candidate(options, {"preset": -1}, specify(archive.forecast, **options))


def _periods(
    archive: Archive, selection: Period | None, verification: Period | None, delay: np.timedelta64
) -> tuple[np.ndarray, np.ndarray]:
    """The runs to select on and the runs to verify on."""
    axes, observed = archive.axes, archive.observed_runs()
    selected = runs_in(axes, selection, "selection")
    verified = runs_in(axes, verification, "verification")
    if selection is None and verification is not None:
        earlier = axes.period_end.max(axis=1) + delay < axes.issue_time[verified].min()
        return (earlier if (earlier & observed).any() else selected), verified
    days = np.unique(archive.dates[observed])
    if selection is None and days.size >= _DAYS_TO_SPLIT:
        selected = archive.dates < days[days.size // 2]
    if verification is None:
        later = runs_after(axes, selected, delay)
        verified = later if (later & observed).any() else selected
    return selected, verified


def _default_every(archive: Archive, selected: np.ndarray, candidates: Sequence[Candidate]) -> int:
    days = np.unique(archive.dates[selected]).size
    cases = archive.observed.size * selected.mean()
    work = cases * sum(min(each.options["window"], days) for each in candidates)
    return max(1, min(math.ceil(work / _TUNING_BUDGET), days // _LEAST_TUNING_DAYS))


def _climatology_options(archive: Archive, winner: Candidate) -> dict[str, Any]:
    """The winner's training cases, or only the local ones where a region's would be too many."""
    specification, window = winner.specification, winner.options["window"]
    locations = math.prod(archive.observed.sizes[dim] for dim in archive.axes.location)
    regional = (
        specification.pooling == "regional" and locations * window <= _MOST_CLIMATOLOGY_MEMBERS
    )
    return {
        "window": window,
        "pooling": "regional" if regional else "local",
        "obs_delay": specification.obs_delay,
    }


def _breakdowns(values: CaseValues, winner: str) -> dict[str, xr.DataArray]:
    """Scores by lead, season and location, from the values that are evaluated already."""
    cases, axes = values.cases, values.cases.description.axes
    sizes, seasons = cases.observed.sizes, groups_for("season", cases)
    lead = (axes.lead,) if sizes.get(axes.lead, 1) > 1 else ()
    errors = values.only("mean", "interval", "tie_margin", "covered")
    parts = {"season": compare_cases(errors, winner, groups=seasons)}
    if lead:
        parts["lead"] = compare_cases(errors, winner, kept=lead)
        parts["lead_and_season"] = compare_cases(values.only(), winner, kept=lead, groups=seasons)
    if math.prod(sizes[dim] for dim in axes.location) > 1:
        parts["location"] = mean_scores(values.only(), cases.dimensions(axes.location))
    return {
        f"{score}_by_{name}": part[score].reset_coords(drop=True)
        for name, part in parts.items()
        for score in _BROKEN_DOWN
        if score in part
    }


def _with_tuning(
    scores: xr.Dataset, tuning: Tuning, best_of_model: Mapping[str, Candidate]
) -> xr.Dataset:
    """Add the tuning under names of its own, and the settings that each forecast was made with."""
    names = {name: f"tuning_{name}" for name in tuning.variables}
    scores = scores.assign(tuning.rename(names).data_vars)
    attrs = {
        "window": tuning["window"].attrs,
        "threshold": {
            "long_name": "switching threshold",
            **with_units(scores["crps"].attrs.get("units")),
        },
    }
    for option, described in attrs.items():
        values = [
            best_of_model[label].options.get(option, np.nan) if label in best_of_model else np.nan
            for label in scores["forecast"].values
        ]
        scores[f"chosen_{option}"] = "forecast", np.array(values, float), dict(described)
    return scores
